"""``sigma=`` and ``dispformula="~ 0"``."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_models import SERIES, VISITS, apart, best_log_likelihood, estimates, gls, same

STUDIES = VISITS.assign(row=np.arange(len(VISITS)), v=0.2 + VISITS.across)
MMRM = "y ~ x + us(0 + visit | g)"


@pytest.mark.parametrize("REML", [True, False])
@pytest.mark.parametrize(("sigma", "weights"), [(1, "1 / v"), (0.5, None)])
def test_a_known_sigma_leaves_room_for_a_term_with_a_level_for_each_row(REML, sigma, weights):
    fit = mk.lmer("y ~ x + (1 | g) + (1 | row)", STUDIES, REML=REML, weights=weights, sigma=sigma)
    known = sigma**2 * (STUDIES.v.to_numpy() if weights else np.ones(len(STUDIES)))
    best = best_log_likelihood(
        STUDIES, lambda a, b: a**2 * same(STUDIES.g) + np.diag(b**2 + known), [1, 1], REML
    )
    assert fit.logLik() == pytest.approx(best, abs=1e-5)
    assert (fit.sigma(), fit.npar()) == (sigma, 4)
    assert fit.update(start=fit).logLik() == pytest.approx(best, abs=1e-5)


def test_a_common_effect_is_the_weighted_mean():
    fit = mk.glm("y ~ 1", STUDIES, weights="1 / v", sigma=1)
    assert_allclose(fit.fixef(), np.average(STUDIES.y, weights=1 / STUDIES.v))
    assert_allclose(fit.vcov(), 1 / (1 / STUDIES.v).sum())


def test_the_residual_term_is_left_out_of_the_fitted_values():
    fit = mk.lmer(MMRM, VISITS, dispformula="~ 0")
    V = np.asarray(fit.VarCorr()["g"])[np.ix_(VISITS.t, VISITS.t)] * same(VISITS.g)
    expected, beta, _ = gls(VISITS, V)
    assert fit.logLik() == pytest.approx(expected, abs=1e-7)
    assert (fit.sigma(), fit.npar()) == (0, 12)
    assert_allclose(fit.fitted(), beta[0] + beta[1] * VISITS.x, atol=1e-8)
    assert_allclose(fit.residuals("pearson"), (VISITS.y - fit.fitted()) / np.sqrt(V.diagonal()))


def test_other_terms_stand_beside_a_residual_series():
    fit = mk.lmer(
        "y ~ x + (1 | t) + ou(time | g)", SERIES.assign(y=SERIES.y + SERIES.t % 3), dispformula="~0"
    )
    rows, found = SERIES.assign(y=SERIES.y + SERIES.t % 3), estimates(fit)
    shared = found["sd_(Intercept)|t"] ** 2 * same(rows.t)
    V = shared + found["sd|g"] ** 2 * same(rows.g) * np.exp(-found["rate|g"] * apart(rows.time))
    expected, beta, scaled = gls(rows, V)
    assert fit.logLik() == pytest.approx(expected, abs=1e-7)
    assert_allclose(fit.fitted(), beta[0] + beta[1] * rows.x + shared @ scaled, atol=1e-7)


def test_an_independent_term_is_the_residual_before_a_correlated_one():
    rows = SERIES.assign(row=np.arange(len(SERIES)))
    usual = mk.lmer("y ~ x + ou(time | g)", rows)
    fit = usual.update(". ~ . + (1 | row)", dispformula="~ 0")
    assert fit.logLik() == pytest.approx(usual.logLik(), abs=1e-5)
    assert_allclose(fit.fitted(), usual.fitted(), atol=2e-3)


@pytest.mark.parametrize("formula", [MMRM, "y ~ x + ou(time | g)"])
def test_rows_of_weight_zero_are_missed_visits(formula):
    fit = mk.lmer(formula, VISITS, weights=(VISITS.across > 0.3) * 1, dispformula="~ 0")
    assert fit.logLik() == pytest.approx(fit.update(weights=None, subset="across > 0.3").logLik(), abs=1e-5)


TWICE = pd.concat([VISITS, VISITS.query("g == 7 and t == 1")], ignore_index=True)


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        (MMRM, TWICE, {}, "g '7' is repeated at visitv1: 2 rows"),
        ("y ~ x + ou(time | g)", TWICE, {}, "g '7' is repeated at one time"),
        (MMRM, VISITS, {"weights": "across"}, "can only be 0 or 1"),
        ("y ~ x + (1 | g)", VISITS, {}, "each row an effect of its own.*has 4 rows"),
        ("y ~ x + (visit | g)", VISITS, {}, "Write 0 . before a factor"),
        ("y ~ x + rr(0 + visit | g)", VISITS, {}, "singular"),
        (MMRM + " + (1 | g)", VISITS, {}, r"\(1 \| g\) cannot be told from us"),
        (MMRM + " + (0 + t | g)", VISITS, {}, "cannot be told from us"),
        ("y ~ x + cs(0 + visit | g, hom = TRUE) + (1 | g)", VISITS, {}, "cannot be told from cs"),
        (MMRM, VISITS, {"sigma": 1}, "both set the residual SD"),
        (MMRM, VISITS, {"sigma": 0, "dispformula": None}, "pass dispformula='~ 0'"),
        (MMRM, VISITS, {"sigma": VISITS.across, "dispformula": None}, "must be one number"),
        (MMRM, VISITS, {"dispformula": None}, "To make it the residual, pass dispformula"),
        ("y ~ x + (1 | row)", STUDIES, {"dispformula": None}, "pass sigma=1"),
    ],
)
def test_refusals_name_the_cause(formula, rows, options, message):
    with pytest.raises(mk.DataError, match=message):
        mk.lmer(formula, rows, **{"dispformula": "~ 0", **options})


def test_only_a_linear_model_has_a_residual_to_set():
    with pytest.raises(mk.DataError, match="this model's family is poisson"):
        mk.glmer("count ~ us(0 + visit | g)", VISITS, "poisson", dispformula="~ 0")
    with pytest.raises(mk.DataError, match="this model's family is poisson"):
        mk.lmer("count ~ (1 | g)", VISITS, sigma=1).update(family="poisson")
    with pytest.raises(mk.DataError, match="start from lFormula"):
        mk.mkGlmerDevfun(mk.glFormula(MMRM, VISITS, dispformula="~ 0"))


@pytest.mark.parametrize(("structure", "gap"), [("us", "both visitv0 and visitv3"), ("toep", "a lag of 3")])
def test_visits_that_no_subject_has_together_are_named(structure, gap):
    rows = VISITS[VISITS.t != 3 * (VISITS.g % 2)]
    with pytest.warns(mk.DataWarning, match=f"No level of g has rows at {gap}"):
        mk.mkLmerDevfun(mk.lFormula(f"y ~ x + {structure}(0 + visit | g)", rows, dispformula="~ 0"))


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@pytest.mark.parametrize(
    ("rows", "cause"),
    [(VISITS.assign(y=VISITS.y * (VISITS.t > 0)), "runs to 0 at visitv0"), (VISITS[VISITS.g < 4], "too few")],
)
def test_a_residual_covariance_that_loses_rank_has_no_maximum(rows, cause):
    with pytest.warns(mk.ConvergenceWarning, match=f"found no maximum.*{cause}"):
        mk.lmer("y ~ visit + us(0 + visit | g)", rows, dispformula="~ 0")
