"""Penalized fits, against dense calculations."""

import merkit as mk
import numpy as np
import pytest
from component_data import DATA
from scipy import optimize, special, stats

SEPARATED = DATA.assign(event=(DATA["hits"] > 6) & (DATA["f"] != "c"), noise=DATA["z"])
X = np.column_stack([np.ones(len(DATA)), DATA["f"] == "b", DATA["f"] == "c"])
SAME_GROUP = DATA["g"].to_numpy()[:, None] == DATA["g"].to_numpy()


def test_a_logistic_regression_s_posterior_mode():
    y, precisions = SEPARATED["event"].to_numpy(), np.array([0, 0.25, 0.25])

    def log_likelihood(beta):
        return y @ X @ beta - np.logaddexp(0, X @ beta).sum()

    beta = optimize.minimize(lambda beta: precisions @ beta**2 / 2 - log_likelihood(beta), np.zeros(3)).x
    mu = special.expit(X @ beta)
    fit = mk.glm("event ~ f", SEPARATED, "binomial", priors=mk.priors(fixef_sd=2))
    assert fit.fixef().to_numpy() == pytest.approx(beta, abs=1e-3)
    assert fit.logLik() == pytest.approx(log_likelihood(beta), abs=1e-3)
    hessian = X.T * (mu * (1 - mu)) @ X + np.diag(precisions)
    assert fit.vcov().to_numpy() == pytest.approx(np.linalg.inv(hessian), rel=2e-3)


def test_an_lmm_with_priors_on_its_coefficients():
    fit = mk.lmer("y ~ f + (1 | g)", DATA, REML=False, priors=mk.priors(0.2, 5))
    sd, sigma = fit._record.reported[:2]
    V = sd**2 * SAME_GROUP + sigma**2 * np.eye(len(DATA))
    covariance = np.linalg.inv(X.T @ np.linalg.solve(V, X) + np.diag([0.04, 25, 25]))
    beta = covariance @ X.T @ np.linalg.solve(V, DATA["y"])
    assert fit.fixef().to_numpy() == pytest.approx(beta)
    assert fit.vcov().to_numpy() == pytest.approx(covariance)
    assert fit.logLik() == pytest.approx(stats.multivariate_normal.logpdf(DATA["y"], X @ beta, V))
    assert fit.refit(DATA["y"]).logLik() == pytest.approx(fit.logLik())


def test_the_warning_s_remedy_cures_separation():
    with pytest.warns(mk.SeparationWarning, match=r"priors=merkit\.priors\(fixef_sd=3\)"):
        fit = mk.glmer("event ~ f + (1 | g)", SEPARATED, "binomial")
    for sd in (3, 1000):
        cured = fit.update(priors=mk.priors(fixef_sd=sd))
        assert cured.converged and not cured.optinfo.separated
    with pytest.warns(mk.SeparationWarning, match="no finite estimate of fc"):
        cured.update(priors=mk.priors(intercept_sd=3))
    with pytest.warns(mk.SeparationWarning):
        cured.update(priors=None)


def test_the_warning_s_remedy_cures_a_singular_fit():
    data = DATA.assign(y=DATA["y"] - DATA.groupby("g")["y"].transform("mean"))
    with pytest.warns(mk.SingularFitWarning, match=r"priors=merkit\.priors\(cov='wishart'\)"):
        fit = mk.lmer("y ~ 1 + (1 | g)", data, REML=False)
    # With equal group means the deviance is 24 log(1 + 15 t) - 1.5 log t, for the variance ratio t.
    ratio = 1.5 / (15 * (24 - 1.5))
    cured = fit.update(priors=mk.priors(cov="wishart"))
    assert cured._record.estimates.theta**2 == pytest.approx(ratio, rel=1e-3)
    assert cured.logLik() == pytest.approx(fit.logLik() - 12 * np.log1p(15 * ratio), abs=1e-3)


@pytest.mark.parametrize("formula", ["y ~ x + (1 | I(g < 9))", "y ~ I(f == 'a') + (1 | f)"])
def test_too_few_groups_to_hold_the_wishart_prior(formula):
    with pytest.warns(mk.ConvergenceWarning, match="taking their variance to infinity"):
        fit = mk.lmer(formula, DATA, priors=mk.priors(cov="wishart"))
    assert not fit.converged and fit.update("y ~ x + (1 | f)").converged


def test_priors_reach_zi_but_not_disp():
    parsed = mk.glFormula(
        "count ~ x + (1 | g)", DATA, "nbinom1", ziformula="~z", dispformula="~z", priors=mk.priors(2, 10)
    )
    assert mk.mkGlmerDevfun(parsed)._problem.prior_precisions == pytest.approx([0.01, 0.25, 0.01, 0.25, 0, 0])


def test_priors_that_touch_nothing_leave_the_fit_plain():
    fit = mk.lmer("y ~ 1 + (1 | g)", DATA, priors=mk.priors(fixef_sd=1))
    assert not fit._record.is_penalized and fit.logLik() == mk.lmer("y ~ 1 + (1 | g)", DATA).logLik()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mk.priors(fixef_sd=0), "fixef_sd must be a positive number"),
        (lambda: mk.priors(intercept_sd=1e-200), "out of range"),
        (lambda: mk.priors(cov="gamma"), "wishart"),
        (lambda: mk.lmer("y ~ x + (1 | g)", DATA, priors={"fixef_sd": 1}), "must come from merkit.priors"),
        (lambda: mk.lmer("y ~ x + (1 | g)", DATA, priors=mk.priors(1)), "Pass REML=False"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mk.DataError, match=message):
        call()
