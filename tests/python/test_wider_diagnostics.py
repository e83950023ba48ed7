"""Diagnostics of models with further components, priors or other families, against dense calculations."""

import importlib
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from diagnostic_models import close_figures  # noqa: F401
from fit_kinds import WIDER_DATA, fit_of
from merkit.diagnostics.conditional_draw import draw_predictors
from numpy.testing import assert_allclose
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "examples")
    return importlib.import_module("wider_residual_tests")


def fixed_part(fit, component="cond"):
    return (fit.model_matrix(component=component) @ fit.fixef(component=component)).to_numpy()


def sd_of(fit, component="cond"):
    return fit.VarCorr(component=component).terms[0].sd.iloc[0]


def test_quantile_residuals_are_uniform_under_each_true_model(study):
    true = [name for name in study.SCENARIOS if not name.startswith("false")]
    p_values = pd.DataFrame(
        [study.p_values(name, np.random.default_rng(seed)) for seed, name in enumerate(true)]
    )
    assert p_values["uniformity"].min() > 0.05 / len(true)
    assert (p_values <= 0.05).to_numpy().sum() <= 5  # of about 50 tests


def test_they_reject_an_inflated_poisson_for_an_overdispersed_hurdle(study):
    assert study.rejection_rates("false: inflated Poisson for a hurdle", 5)["dispersion"] >= 0.4


def test_the_draw_of_random_zeros_follows_their_distribution_given_the_data():
    fit = mk.glmer("patchy ~ 0 + offset(1.2 + 0.4 * x)", WIDER_DATA, "poisson", ziformula="~ 1 + (1 | g)")
    grid, y = np.linspace(-7, 7, 281), WIDER_DATA["patchy"].to_numpy()[:, None]
    zero, counts = special.expit(grid), stats.poisson.pmf(y, np.exp(1.2 + 0.4 * WIDER_DATA[["x"]].to_numpy()))
    density = (zero * (y == 0) + (1 - zero) * counts).reshape(20, 12, -1).prod(axis=1)
    below = (density * stats.norm.pdf(grid, fit.fixef(component="zi").iloc[0], sd_of(fit, "zi"))).cumsum(
        axis=1
    )
    rng = np.random.default_rng(0)
    draws = np.array([draw_predictors(fit._record, rng)["zi"][::12] for _ in range(25)]).T
    quantiles = [np.interp(own, grid + 0.025, cdf / cdf[-1]) for own, cdf in zip(draws, below, strict=True)]
    assert stats.kstest(np.ravel(quantiles), "uniform").pvalue > 0.01


def test_failed_checks_name_the_argument_that_would_fit():
    fit = mk.glmer("patchy ~ x + (1 | g)", WIDER_DATA, "poisson")
    assert "Try ziformula=" in str(fit.quantile_residuals()) and "nbinom2" in str(fit.overdispersion())
    assert fit_of("inflated").quantile_residuals().advice == []
    assert "hurdle" in str(mk.glmer("least ~ x + (1 | g)", WIDER_DATA, "poisson").quantile_residuals())


@pytest.mark.parametrize(("kind", "name"), [("three components", "wild"), ("tweedie", "rain")])
def test_the_predictive_check_counts_zeros_apart(kind, name):
    first = fit_of(kind).check_model(40, as_frame=True)["predictive"].iloc[0]
    assert first["response"] == 0
    assert first["lower"] <= first["observed"] == (WIDER_DATA[name] == 0).sum() <= first["upper"]


def test_tabulated_rows():
    table = WIDER_DATA.groupby(["rating", "f"], observed=True).size().reset_index(name="n")
    fit, whole = (
        mk.glm("rating ~ f", table, "cumulative", weights="n"),
        mk.glm("rating ~ f", WIDER_DATA, "cumulative"),
    )
    with pytest.warns(mk.DataWarning, match="count each row once"):
        fit.quantile_residuals(20)
    assert_allclose(
        *(each.plot("binned", as_frame=True).drop(columns="n") for each in (fit, whole)), atol=1e-5
    )


@pytest.mark.parametrize(
    "kind", ["unequal variances", "Gamma shape", "location and scale", "penalized LMM", "penalized"]
)
def test_hat_values_are_those_of_the_dense_regression(kind):
    fit = fit_of(kind)
    if kind == "penalized":
        weights = fit.fitted() * (1 - fit.fitted())
    else:  # under the log link a Gamma's weights are its shapes
        weights = fit.weights() / fit.predict(type="disp") ** 2
    prior_sd = {"penalized": 2.5, "penalized LMM": 0.5}.get(kind, np.inf)
    A = np.sqrt(weights.to_numpy())[:, None] * np.hstack([fit.getME("Z").toarray(), fit.model_matrix()])
    penalty = np.diag([sd_of(fit) ** -2] * 20 + [0] + [prior_sd**-2] * 3)
    assert_allclose(fit.hatvalues(), np.diag(A @ np.linalg.solve(A.T @ A + penalty, A.T)), atol=1e-9)


@pytest.mark.parametrize("kind", ["three components", "ordinal", "unequal variances"])
def test_influence_is_that_of_a_fit_to_the_other_rows(kind):
    fit = fit_of(kind)
    without = fit.update(data=WIDER_DATA.query("h != 2"))
    expected = mk.model_table(without).to_frame().set_index("term")["estimate"]
    found = fit.influence("h").to_frame().loc[2].drop(["cooks_distance", "converged"])
    assert len(found) == fit.npar()
    assert_allclose(found.astype(float), expected[found.index], atol=2e-3)


def test_a_deletion_may_lose_a_category_or_a_coefficient_of_zi():
    data = WIDER_DATA.assign(top=WIDER_DATA["rating"] == "best", first=WIDER_DATA["h"] == 0)
    with pytest.warns(mk.ConvergenceWarning, match="did not converge"):
        messages = fit_of("ordinal").update(data=data).influence("top").messages
    assert "lack a category" in messages[True]
    result = fit_of("inflated").update(data=data, ziformula="~ z + first").influence("h")
    assert list(result.fixef.columns[result.fixef.loc[0].isna()]) == ["zi~firstTRUE"]
    result = fit_of("ordinal").update(". ~ x + I(!first) + (1 | g)", data=data).influence("h")
    assert list(result.fixef.loc[0].isna()) == [False, True]


def test_residual_variances():
    def residual(kind):
        return fit_of(kind).r2().variances["residual"]

    assert residual("ordinal") == residual("betabinomial") == pytest.approx(np.pi**2 / 3)
    assert residual("ordinal scale") == pytest.approx(
        np.exp(2 * fixed_part(fit_of("ordinal scale"), "disp")).mean()
    )
    fit = fit_of("t")
    assert residual("t") == pytest.approx(stats.t.var(fit.family_params()["df"], scale=fit.sigma()))
    fit, w = fit_of("unequal variances"), WIDER_DATA["w"]
    assert residual("unequal variances") == pytest.approx(
        (np.exp(2 * fixed_part(fit, "disp")) / w)[w > 0].mean()
    )
    fit = fit_of("location and scale")
    expected = np.exp(2 * fixed_part(fit, "disp") + 2 * sd_of(fit, "disp") ** 2).mean()
    assert residual("location and scale") == pytest.approx(expected)
    fit, mean = fit_of("beta"), WIDER_DATA["share"].mean()
    assert residual("beta") == pytest.approx(
        np.mean(1 / (1 + np.exp(fixed_part(fit, "disp")))) / mean / (1 - mean)
    )
    fit = fit_of("nbinom1")
    null = fit.update(". ~ 1 + (1 | g)")
    mean = np.exp(null.fixef().iloc[0] + sd_of(null) ** 2 / 2)
    assert residual("nbinom1") == pytest.approx(np.log1p((1 + fit.sigma()) / mean), rel=1e-4)
    fit = fit_of("penalized LMM")
    assert fit.icc().adjusted == pytest.approx(sd_of(fit) ** 2 / (sd_of(fit) ** 2 + fit.sigma() ** 2))


@pytest.mark.parametrize("kind", ["inflated", "random zeros alone"])
def test_the_laplace_errors_make_up_the_exact_likelihood(kind):
    fit, owner = fit_of(kind), "cond" if kind == "inflated" else "zi"
    z, y = np.linspace(-8, 8, 801), WIDER_DATA[["patchy"]].to_numpy()
    etas = {name: fixed_part(fit, name)[:, None] for name in ("cond", "zi")}
    etas[owner] = etas[owner] + sd_of(fit, owner) * z
    zero = special.expit(etas["zi"])
    chances = (zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, np.exp(etas["cond"]))).reshape(20, 12, -1)
    exact = np.log(chances.prod(axis=1) @ stats.norm.pdf(z) * 0.02).sum()
    assert fit.logLik() + fit.check_laplace().errors.sum() == pytest.approx(exact, abs=1e-6)


def test_curves_show_the_whole_mean_of_the_population_and_of_each_group():
    fit = fit_of("three components")
    curves = fit.plot_predictions("z", at={"z": [-1, 2], "x": 0.5, "f": "b"}, as_frame=True)
    etas = {}
    for name, row in {"cond": [1, 0.5, 1, 0], "zi": [1, 0]}.items():
        modes = fit.ranef(component=name)["g"]["(Intercept)"]
        etas[name] = fit.fixef(component=name) @ row + curves["group"].map(modes).fillna(0.0)
    zero = special.expit(etas["zi"] + fit.fixef(component="zi")["z"] * curves["z"])
    assert len(curves) == 42
    assert_allclose(curves["fit"], (1 - zero) * np.exp(etas["cond"]))
    chances = fit.plot_predictions("z", at={"z": [-1, 2]}, type="zprob", as_frame=True)
    assert_allclose(chances["fit"], zero)


def test_curves_of_an_ordinal_response():
    fit, at = fit_of("ordinal"), {"x": [-1, 1], "f": "a"}
    below = special.expit(fit.family_params().to_numpy()[:, None] - fit.fixef()["x"] * np.array(at["x"]))
    chances = np.diff(below, axis=0, prepend=0, append=1)
    curves = fit.plot_predictions("x", at=at, type="prob", as_frame=True)
    assert list(curves["rating"][::2]) == ["poor", "fair", "good", "best"]
    assert_allclose(curves["fit"], chances.ravel())
    assert_allclose(fit.plot_predictions("x", at=at, as_frame=True)["fit"][:2], [1, 2, 3, 4] @ chances)
    assert len(fit.plot_predictions("x", by="f", type="prob").axes) == 4
