"""Series, fields, toep, rr, smooths and known residuals through the stages, starts and files."""

import functools
import json
import pickle

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from related_models import HERD, PANEL, PEDIGREE, SERIES, VISITS, A, apart, estimates, gls, same
from test_saving import npy, rewrite

LONG_AR1 = "y ~ x + ar1(0 + factor(t) | g)"
STAGGERED = PANEL.assign(t=PANEL.t + 20 * PANEL.g, g=PANEL.g * 2 + PANEL.t // 10)
STAGGERED["t"] = STAGGERED.t.rank().astype(int)
NO_RESIDUAL = {"dispformula": "~ 0"}
MODELS = {
    "ar1": (LONG_AR1, SERIES, {}),
    "staggered": (LONG_AR1, STAGGERED, {}),
    "ou": ("y ~ x + ou(time | g)", SERIES, {}),
    "one series": ("y ~ x + ou(I(time + 20 * g) | 1)", SERIES, {}),
    "exp": ("y ~ x + exp(time + across | g)", SERIES, {}),
    "mat": ("y ~ x + mat(time + across | g)", SERIES, NO_RESIDUAL),
    "toep": ("y ~ x + toep(0 + visit | g)", VISITS, NO_RESIDUAL),
    "rr": ("y ~ x + rr(0 + visit | g, d = 1)", VISITS, {}),
    "smooth": ("y ~ s(x) + (1 | g)", SERIES, {}),
    "sigma": ("y ~ x + (1 | g)", VISITS, {"sigma": 2, "weights": "across"}),
    "pedigree": ("y ~ x + (x | animal)", HERD, {"relmat": {"animal": PEDIGREE}}),
    "covariance": ("y ~ x + (1 | animal)", HERD, {"relmat": {"animal": A.rename(index=str, columns=str)}}),
    "precision": ("y ~ x + (1 | animal)", HERD, {"relmat": {"animal": np.linalg.inv(A)}}),
}


def arguments(name):
    formula, rows, options = MODELS[name]
    if name == "pedigree":
        options = {"relmat": {"animal": mk.pedigree(*PEDIGREE.to_numpy().T)}}
    if name == "precision":
        options = {"relmat": {"animal": mk.precision(options["relmat"]["animal"], A.index)}}
    return formula, rows, options


@functools.cache
def fit_of(name):
    formula, rows, options = arguments(name)
    return mk.lmer(formula, rows, **options)


@pytest.mark.parametrize("name", ["ar1", "staggered", "ou", "exp"])
def test_the_reported_parameters_give_the_dense_likelihood(name):
    fit, rows = fit_of(name), MODELS[name][1]
    found = estimates(fit)
    if "cor|g" in found:
        correlations = found["cor|g"] ** apart(rows.t)
    else:
        correlations = np.exp(
            -found["rate|g"] * np.hypot(apart(rows.time), apart(rows.across) * (name == "exp"))
        )
    V = found["sd|g"] ** 2 * same(rows.g) * correlations + found["sigma"] ** 2 * np.eye(len(rows))
    assert fit.logLik() == pytest.approx(gls(rows, V)[0], abs=1e-6)
    assert dict(fit.ngrps()) == {"g": rows.g.nunique()}


def test_a_sparse_panel_has_levels_only_where_it_has_rows():
    assert len(fit_of("staggered").getME("u")) == len(STAGGERED)
    assert len(fit_of("ar1").getME("u")) == 8 * 20


def test_times_that_differ_by_rounding_are_one():
    rows = pd.concat([SERIES.assign(t=SERIES.t * 0.1), SERIES.assign(t=SERIES.t / 10)])
    assert mk.lFormula("y ~ ou(t | g)", rows).reTrms.Zt.shape[0] == len(SERIES)


def test_too_large_a_field_is_refused():
    rows = pd.DataFrame(np.random.default_rng(0).random((5001, 3)), columns=["y", "a", "b"])
    with pytest.raises(mk.DataError, match="5,001 places, and the limit is 5,000"):
        mk.lmer("y ~ exp(a + b | 1)", rows)


@pytest.mark.parametrize("name", MODELS)
def test_the_stages_refit_and_update_reach_the_same_fit(name):
    (formula, rows, options), fit = arguments(name), fit_of(name)
    devfun = mk.mkLmerDevfun(mk.lFormula(formula, rows, **options))
    staged = mk.mkMerMod(devfun, mk.optimizeLmer(devfun))
    assert len(devfun.names) == len(devfun.lower)
    for again in (staged, fit.refit(rows.y + rows.x), fit.update(start=fit)):
        assert again.logLik() == pytest.approx(fit.logLik(), abs=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_start_by_name_means_what_is_reported(name):
    fit, start = fit_of(name), {}
    for label, value in estimates(fit).items():
        if "|" in label:
            kind = next(
                own for own in ("sd", "cor", "rate", "smoothness", "loading") if label.startswith(own)
            )
            start.setdefault(kind, {})[label] = value
        elif label == "sigma":
            start[label] = value
    for given in (start, {"theta": fit.getME("theta")}):
        stayed = fit.update(start=given, control=mk.lmerControl(optimizer=lambda fn, par: par))
        assert_allclose(estimates(stayed), estimates(fit), atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_files_and_pickles_hold_the_whole_model(name, tmp_path):
    fit, path = fit_of(name), tmp_path / "fit.merkit"
    fit.save(path)
    with np.load(path) as file:
        assert json.loads(file["fit.json"])["version"] == (1 if name == "ar1" else 3)
    for again in (mk.load(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(estimates(again), estimates(fit))
        assert_allclose(again.predict(MODELS[name][1]), fit.fitted(), atol=1e-9)
        assert again.update().logLik() == pytest.approx(fit.logLik(), abs=1e-6)


def test_a_file_opens_where_the_relation_has_another_root(tmp_path):
    def turn(_, members):
        members["u.npy"] = npy(fit.getME("u")[::-1])

    fit = fit_of("covariance")
    fit.save(tmp_path / "fit.merkit")
    rewrite(tmp_path / "fit.merkit", tmp_path / "other.merkit", turn)
    assert_allclose(mk.load(tmp_path / "other.merkit").ranef()["animal"], fit.ranef()["animal"], atol=1e-8)


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@pytest.mark.parametrize(("name", "cor"), [("series", 0.7709921), ("series_plus", 1), ("series_minus", -1)])
def test_version_1_files_with_a_long_ar1_keep_their_meaning(name, cor):
    path = rdata.FOLDER / "saved_v1" / f"{name}.merkit"
    fit = mk.load(path)
    with np.load(path) as file:
        assert_allclose(fit.ranef()["g"], file["b"].reshape(6, 18), atol=1e-10)
    assert estimates(fit)["cor|g"] == pytest.approx(cor)
    assert fit.isSingular() == (abs(cor) == 1)
    for again in (fit.refit(), fit.update()):
        assert again.logLik() == pytest.approx(fit.logLik(), abs=1e-5)


def test_a_straight_smooth_is_not_singular():
    x = np.repeat(np.linspace(0, 1, 20), 2)
    fit = mk.lmer("y ~ s(x)", {"x": x, "y": x + np.tile([-1, 1], 20)})
    assert estimates(fit)["sd|s(x)"] == pytest.approx(0, abs=1e-6)
    assert not fit.isSingular()


def test_a_long_ar1_shows_lme4s_matrices():
    terms = mk.lFormula(LONG_AR1, SERIES).reTrms
    assert len(terms.cnms["g"]) == 20
    assert_allclose(terms.Zt.argmax(axis=0).A1, 20 * SERIES.g + SERIES.t)
    assert (terms.Lambdat.shape, terms.Lind.max()) == ((160, 160), 209)


def test_a_replaced_z_keeps_the_relation(tmp_path):
    formula, rows, options = arguments("covariance")
    parsed = mk.lFormula(formula, rows, **options)
    with pytest.raises(mk.DataError, match="are related, so Lambdat"):
        _ = parsed.reTrms.Lambdat
    parsed.reTrms.Zt = 2 * parsed.reTrms.Zt
    devfun = mk.mkLmerDevfun(parsed)
    mk.mkMerMod(devfun, mk.optimizeLmer(devfun)).save(tmp_path / "fit.merkit")
    halved = estimates(mk.load(tmp_path / "fit.merkit")).iloc[0]
    assert 2 * halved == pytest.approx(estimates(fit_of("covariance")).iloc[0], rel=1e-3)


@pytest.mark.parametrize("name", ["ar1", "staggered", "exp", "pedigree", "precision"])
def test_lambda_is_the_same_formed_or_applied(name):
    record = fit_of(name)._record
    random, theta, pp = record.problem.random, record.estimates.theta, record.new_predictor()
    columns = np.random.default_rng(0).normal(size=(random.q, 2))
    assert_allclose(random.Lambda(theta) @ columns, pp.timesLambda(columns), atol=1e-10)
    for transposed in (False, True):
        assert_allclose(
            random.times_Lambda(theta, columns, transposed), pp.timesLambda(columns, transposed), atol=1e-10
        )


def test_a_rate_that_the_data_cannot_give_is_explained():
    with pytest.raises(mk.DataError, match="No level of t has two different times"):
        mk.lmer("y ~ ou(t | t)", SERIES)
    with pytest.warns(mk.SingularFitWarning, match="uncorrelated even at the nearest positions"):
        mk.lmer("I(y + 5 * (-1)^t) ~ ou(t | g)", SERIES, **NO_RESIDUAL)
    with pytest.warns(mk.SingularFitWarning, match="has a rate of zero.*boundary.$"):
        mk.lmer("I(g + (-1)^t) ~ ou(time | g)", SERIES)


@pytest.mark.parametrize(
    ("formula", "rows", "relmat"),
    [
        ("I(abs(x) > 1) ~ s(x)", SERIES, None),
        ("I(y > 3) ~ ar1(0 + visit | g)", VISITS, None),
        ("I(y > 1) ~ x + (1 | animal)", HERD[HERD.visit == 0], {"animal": A}),
    ],
)
def test_effects_that_give_every_binary_outcome_are_reported(formula, rows, relmat):
    with pytest.warns(mk.SeparationWarning, match="divide successes from failures perfectly"):
        mk.glmer(formula, rows, "binomial", relmat=relmat)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [("ou(time | g)", "correlates"), ("rr(0 + visit | g)", "reduced rank"), ("s(x) + (1 | g)", "a smooth")],
)
def test_quadrature_is_refused_with_the_term_that_rules_it_out(terms, cause):
    with pytest.raises(mk.DataError, match=f"nAGQ = 3 .*{cause}"):
        mk.glmer(f"count ~ {terms}", VISITS, "poisson", nAGQ=3)


def test_a_linear_variogram_is_not_called_a_constant():
    with pytest.warns(mk.SingularFitWarning, match="grows without limit as it nears a rate of zero"):
        mk.lmer("yield ~ Block + exp(latitude + longitude | 1)", mk.datasets.load("Wheat2"))


def test_an_outlier_does_not_hide_a_smooths_curve():
    rng = np.random.default_rng(0)
    x = rng.random(200)
    rows = pd.DataFrame({"x": np.append(x[1:], 1e6), "y": np.append(np.sin(6 * x[1:]), 0)})
    fit = mk.lmer('I(y + e) ~ s(x, bs = "cr")', rows.assign(e=rng.normal(0, 0.3, 200)))
    assert np.abs(fit.fitted() - rows.y)[:-1].mean() < 0.1


def test_a_smooths_matrices_cannot_be_replaced():
    parsed = mk.lFormula("y ~ s(x) + (1 | g)", SERIES)
    parsed.X = parsed.X.assign(t=SERIES.t)
    with pytest.raises(mk.DataError, match="neither can be replaced"):
        mk.mkLmerDevfun(parsed)


def test_a_version_1_file_keeps_the_exponential_of_a_disjunction(tmp_path):
    fit = mk.load(rdata.FOLDER / "saved_v1" / "disjunction.merkit")
    fit.save(tmp_path / "again.merkit")
    new = {"a": [0, 2], "b": [0, 0], "c": [True, False], "x": [1.0, 2.0]}
    for again in (fit, fit.update(), mk.load(tmp_path / "again.merkit")):
        assert list(again.fixef().index) == ["(Intercept)", "exp(a | b)", "x:exp(c | b)"]
        assert again.logLik() == pytest.approx(fit.logLik(), abs=1e-6)
        assert_allclose(
            again.predict(new, re_form="~0"), [[1, 1, np.e], [1, np.e, 2]] @ again.fixef().to_numpy()
        )
