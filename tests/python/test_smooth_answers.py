"""A smooth is part of the mean in every answer."""

from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from correlated_cases import by_visit, rows, unstructured
from merkit.inference.weighted_chi_squared import weighted_tail
from numpy.testing import assert_allclose
from scipy import linalg, stats
from textbook_answers import Textbook

PLACES = pd.DataFrame({"east": [0.1, 0.45, 0.8], "arm": 1})


@cache
def data():
    own, rng = rows(), np.random.default_rng(4)
    eta = np.sin(6 * own.east) + 0.4 * own.arm + 0.6 * rng.normal(size=60)[own.id]
    own = own.assign(y=eta + rng.normal(size=len(own)) * (0.4 + 0.1 * own.visit))
    is_kept = rng.uniform(size=len(own)) > 0.6 * np.sin(np.pi * own.north) ** 2
    return own.assign(count=rng.poisson(np.exp(1.5 + eta)) * is_kept)


@cache
def fitted(name):
    mean = "~ arm + s(east, k = 7)"
    if name == "mmrm":
        return mk.lmer(f"y {mean} + us(0 + factor(visit) | id)", data(), dispformula="~ 0")
    if name == "lmm":
        return mk.lmer(f"y {mean} + (1 | id)", data())
    return mk.glmer(f"count {mean} + (1 | id)", data(), "poisson", ziformula="~ s(north, k = 5)")


def test_a_trial_with_a_smooth_has_the_errors_of_least_squares_with_rows_for_the_penalty():
    fit = fitted("mmrm")
    record = fit._record
    (smooth,), values = record.problem.design.spec.smooths, record.labelled.to_numpy()
    X, Z = record.problem.X, record.problem.random.designs[smooth.number].values
    penalty = np.hstack([np.zeros((5, 3)), np.eye(5)])

    def covariance(p):
        return linalg.block_diag(by_visit(unstructured(p, 4), data(), data()), values[10] ** 2 * np.eye(5))

    book = Textbook(
        np.vstack([np.hstack([X, Z]), penalty]), np.r_[data().y, np.zeros(5)], covariance, values[:10]
    )
    L = np.column_stack([np.ones((3, 2)), *smooth.basis(PLACES.east)])

    def means(**method):
        return fit.emmeans("east", at={"east": list(PLACES.east), "arm": 1}, **method).to_frame()

    plain = means()
    assert_allclose(
        plain[["emmean", "SE"]].T, [L @ book.beta, np.sqrt(np.diag(L @ book.vcov @ L.T))], rtol=1e-6
    )
    assert_allclose(
        plain["df"], book.satterthwaite(L), rtol=0.02
    )  # which takes the penalty as known throughout
    assert_allclose(means(ddf="Kenward-Roger")[["SE", "df"]].T, book.kenward_roger(L), rtol=1e-5)
    # The penalty's rows add their known variance in the place of their squared residuals.
    influence, n = book.W @ book.X @ book.vcov @ L.T, len(X)
    scores = pd.DataFrame(influence[:n] * book.residuals[:n, None]).groupby(data().id.to_numpy()).sum()
    variances = np.square(scores).sum() + np.square(values[10] * influence[n:]).sum(axis=0)
    for ddf in ("Satterthwaite", None):
        assert_allclose(means(vcov="CR0", ddf=ddf)["SE"], np.sqrt(variances), rtol=1e-6)


@pytest.mark.parametrize("name", ["lmm", "counts"])
def test_means_slopes_and_effects_agree_with_predictions(name):
    fit = fitted(name)
    predicted = fit.predict(PLACES, re_form="~0", se_fit=True)
    means = fit.emmeans("east", at={"east": list(PLACES.east), "arm": 1})
    assert_allclose(means.to_frame()[["emmean", "SE"]], predicted)
    # A row with a known group beside them sends all through the modes.
    mixed = fit.predict(pd.concat([PLACES.assign(id=-1), data()[:1]]), se_fit=True, allow_new_levels=True)[:3]
    assert_allclose(mixed.se**2 - fit.VarCorr()["id"].iloc[0, 0], predicted.se**2)

    close = fit.emmeans("east", at={"east": [0.3001, 0.2999]}).pairs()
    trend = fit.emtrends("1", var="east", at={"east": 0.3}).to_frame()
    assert_allclose(trend[["east.trend", "SE"]], close[["estimate", "SE"]] / 2e-4, rtol=1e-4)
    slopes = fit.emtrends("east", var="east", at={"east": list(data().east)})
    average = slopes.contrast({"all": np.full(len(data()), 1 / len(data()))})
    effect = fit.marginal_effects("east", type="link")
    assert_allclose(effect[["estimate", "SE"]], average[["estimate", "SE"]], rtol=1e-3)


def test_a_smooth_of_the_zeros_reaches_its_own_means_and_the_whole_mean():
    fit, new = fitted("counts"), PLACES.assign(north=0.5)
    at = {"east": list(new.east), "arm": 1, "north": 0.5}
    whole = fit.emmeans("east", at=at, component="response").to_frame()
    assert_allclose(whole[["emmean", "SE"]], fit.predict(new, "response", "~0", se_fit=True), rtol=1e-5)
    zeros = fit.emmeans("1", at={"north": 0.5}, component="zi").to_frame()
    assert_allclose(zeros[["emmean", "SE"]], fit.predict(new[:1], "zlink", se_fit=True), rtol=1e-5)


def test_draws_keep_the_curve():
    fit = fitted("lmm")
    quiet = {"sd": {"id": 0}, "sigma": 1e-6}
    assert_allclose(fit.simulate(newparams=quiet).sim_1, fit.predict(re_form="~0"), atol=1e-5)
    straight = fit.simulate(newparams={"sd": {"id": 0, "s(east)": 0}, "sigma": 1e-6})
    assert_allclose(straight.sim_1, fit.getME("X") @ fit.fixef(), atol=1e-5)
    boot = mk.bootMer(fit, lambda own: own.predict(PLACES, re_form="~0"), nsim=30, seed=1).to_frame()
    assert (boot["bias"].abs() < boot["std. error"]).all()
    assert (boot["std. error"] < 1.3 * fit.predict(PLACES, re_form="~0", se_fit=True).se).all()
    assert mk.power(fit, term="s(east)", nsim=5, seed=1).to_frame().power.item() == 1


def test_drop1_removes_all_of_a_smooth_and_ranova_its_bends():
    fit = fitted("lmm")
    without = mk.anova(fit, mk.lmer("y ~ arm + (1 | id)", data())).iloc[1]
    assert_allclose(fit.drop1().iloc[2][["LRT", "npar"]], without[["Chisq", "Df"]], atol=1e-5)
    line = mk.lmer("y ~ arm + east + (1 | id)", data(), REML=False)
    full = fit.refitML()
    assert_allclose(full.ranova().loc["s(east)", "LRT"], 2 * (full.logLik() - line.logLik()), atol=1e-5)


def test_what_a_smooth_cannot_do_is_refused():
    with pytest.raises(mk.FitError, match="shared by all clusters"):
        fitted("counts").vcov(type="CR1")
    with pytest.raises(mk.FormulaError, match="takes its shape from data"):
        mk.simulate("~ s(east) + (1 | id)", data(), newparams={})


@pytest.mark.parametrize("statistic", [1e-3, 2.0, 15.0, 300.0])
def test_the_tail_of_a_weighted_sum(statistic):
    assert_allclose(weighted_tail(statistic, np.full(3, 0.5), 7.5), stats.f.sf(statistic / 1.5, 3, 7.5))
    # Two pairs of equal weights make a sum of two exponentials.
    expected = (2 * np.exp(-statistic / 4) - 0.3 * np.exp(-statistic / 0.6)) / 1.7
    assert_allclose(weighted_tail(statistic, np.array([2, 2, 0.3, 0.3]), np.inf), expected)


@pytest.mark.parametrize("name", ["lmm", "mmrm"])
def test_the_degrees_of_freedom_of_a_smooths_test_do_not_hang_on_rounding(name):
    fit = fitted(name)
    shuffled = fit.update(data=data().sample(frac=1, random_state=0))
    assert_allclose(shuffled.anova()["DenDF"], fit.anova()["DenDF"], rtol=1e-4)
