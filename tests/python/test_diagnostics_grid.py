"""Every diagnostic, on every kind of model, either works or gives its reason."""

import merkit as mk
import numpy as np
import pytest
from diagnostic_models import KINDS, close_figures, of_kind  # noqa: F401
from matplotlib.figure import Figure


def but_nb_theta(table):
    """Leave out the one estimate that may rightly be infinite."""
    return table.drop(columns="nb_theta", errors="ignore")


DISPERSED = ("gamma", "gamma_inverse", "inverse_gaussian", "gaussian_log", "lmm", "zero_weights")
CALLS = {
    "hatvalues": lambda fit: fit.hatvalues().dropna(),
    "cooks_distance": lambda fit: fit.cooks_distance().dropna(),
    "influence": lambda fit: but_nb_theta(fit.influence("g").to_frame()),
    "overdispersion": lambda fit: fit.overdispersion().ratio,
    "r2": lambda fit: [fit.r2().marginal, fit.icc().adjusted],
    "vif": lambda fit: fit.vif(),
    "drawn": lambda fit: fit.quantile_residuals(20).tests,
    "modes": lambda fit: fit.quantile_residuals(20, effects="modes").tests,
    "new": lambda fit: fit.quantile_residuals(20, effects="new").tests,
    "check_laplace": lambda fit: fit.check_laplace().to_frame().drop(columns="level"),
    "climb_nAGQ": lambda fit: but_nb_theta(fit.climb_nAGQ(tol=0.1).to_frame()[1:]),
    "fitted": lambda fit: fit.plot(as_frame=True),
    "scale_location": lambda fit: fit.plot("scale_location", as_frame=True),
    "qq": lambda fit: fit.plot("qq", type="deviance", as_frame=True),
    "box": lambda fit: fit.plot(by="f", as_frame=True)["residual"],
    "binned": lambda fit: fit.plot("binned", as_frame=True),
    "leverage": lambda fit: fit.plot("leverage", as_frame=True),
    "ranef": lambda fit: fit.plot_ranef(as_frame=True).select_dtypes("number"),
    "predictions": lambda fit: fit.plot_predictions("x", at={"x": [-1, 0]}, as_frame=True)["fit"],
    "check_model": lambda fit: fit.check_model(20, as_frame=True)["predictive"],
}
REFUSALS = {
    **{("overdispersion", kind): "estimates its dispersion" for kind in DISPERSED},
    **{("overdispersion", kind): "binary" for kind in ("binary", "observed")},
    **{("check_laplace", kind): "single scalar" for kind in ("slopes", "ar1", "crossed", "nested")},
    **{(call, "lmm"): "exact" for call in ("check_laplace", "climb_nAGQ")},
    **{(call, "no_fixed"): "has none" for call in ("cooks_distance", "leverage")},
    **{(call, "separated"): "Separation" for call in ("influence", "climb_nAGQ")},
    ("new", "gamma_inverse"): "effects='drawn'",
    ("check_model", "gamma_inverse"): "effects='modes'",
    ("predictions", "no_fixed"): "no predictor",
    ("climb_nAGQ", "crossed"): "crossed terms",
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", CALLS)
def test_it_gives_finite_numbers_or_its_reason(call, kind):
    fit = of_kind(kind)
    if (call, kind) in REFUSALS:
        with pytest.raises(mk.MerkitError, match=REFUSALS[call, kind]):
            CALLS[call](fit)
    else:
        assert np.isfinite(np.asarray(CALLS[call](fit), dtype=float)).all()


@pytest.mark.parametrize(
    "kind", ["binary", "lmm", "ar1", "zero_weights", "singular", "no_fixed", "separated"]
)
def test_the_overview_is_drawn(kind):
    assert isinstance(of_kind(kind).check_model(20), Figure)


@pytest.mark.parametrize("kind", ["omitted_rows", "excluded_rows", "zero_weights"])
def test_values_by_row_are_labelled_as_the_residuals_are(kind):
    fit = of_kind(kind)
    expected = fit.residuals()
    for values in (fit.hatvalues(), fit.cooks_distance()):
        assert values.isna().equals(expected.isna())
    assert fit.quantile_residuals(20).residuals.isna().equals(expected.isna() | (fit.weights() == 0))
    assert fit.plot(as_frame=True).index.equals(expected.index[fit.weights() > 0])


def test_a_model_with_its_own_matrices():
    parsed = mk.glFormula("count ~ x + f + (1 | g)", of_kind("poisson").model_frame(), family="poisson")
    parsed.X = parsed.X.assign(x=2 * parsed.X["x"])
    parsed.reTrms.Zt = 2 * parsed.reTrms.Zt
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))
    fit, plain = mk.mkMerMod(devfun, mk.optimizeGlmer(devfun)), of_kind("poisson")
    np.testing.assert_allclose(fit.hatvalues(), plain.hatvalues(), rtol=1e-3)
    assert fit.r2().conditional == pytest.approx(plain.r2().conditional, rel=1e-3)
    np.testing.assert_allclose(
        fit.influence("g").cooks_distance(), plain.influence("g").cooks_distance(), atol=1e-3
    )
    assert "vif" in fit.check_model(20, as_frame=True)
    with pytest.raises(mk.FitError, match="replaced"):
        fit.plot_predictions("x")
    with pytest.raises(mk.FitError, match="from the formula"):
        fit.check_laplace()
