"""The score tests of proportional odds: against dense ones, and their size and power."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from answer_models import WINE, hessian, jacobian, model
from numpy.testing import assert_allclose
from scipy import special, stats

CUTS = np.array([-1.2, 0.0, 1.2])


def ratings(rng, groups, size, sd, departure=0.0):
    """The effect of x differs between thresholds by `departure`. z is constant within a group."""
    g = np.arange(groups * size) // size
    x, z = rng.integers(2, size=len(g)), rng.normal(size=groups)[g]
    latent = x + 0.5 * z + sd * rng.normal(size=groups)[g] + rng.logistic(size=len(g))
    y = (latent[:, None] > CUTS + departure * np.outer(x, [-1, 0, 1])).sum(axis=1)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_with_no_random_term_it_is_the_classical_score_test(link):
    rng = np.random.default_rng(1)
    data = ratings(rng, 100, 3, 0, 0.3).assign(w=rng.integers(1, 4, 300))
    fit = mk.glm("y ~ x + z", data, mk.cumulative(link), dispformula="~ z", weights="w")
    cdf = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}[link]
    X, w = data[["x", "z"]].to_numpy(), data.w.to_numpy()

    def chances(par):
        cuts = par[:3] + X @ np.column_stack([np.zeros(2), par[6:].reshape(2, 2)])
        return np.diff(
            cdf((cuts - (X @ par[3:5])[:, None]) / np.exp(par[5] * X[:, 1:])), prepend=0, append=1
        ).ravel()

    at = np.r_[fit.family_params(), fit.fixef(), fit.fixef(component="disp"), np.zeros(4)]
    J, weights = jacobian(chances, at), w.repeat(4) / chances(at)
    score, information = (weights * np.eye(4)[data.y].ravel()) @ J, J.T @ (weights[:, None] * J)
    places = [np.r_[:6, extra] for extra in ([6, 7], [8, 9], [6, 7, 8, 9])]
    expected = [score[own] @ np.linalg.solve(information[np.ix_(own, own)], score[own]) for own in places]
    table = fit.proportional_odds()
    assert list(table.index) == ["x", "z", "<all>"] and list(table["Df"]) == [2, 2, 4]
    assert_allclose(table["Chisq"], expected, rtol=1e-4)


def test_it_is_close_to_the_score_test_of_the_exact_likelihood():
    data = ratings(np.random.default_rng(2), 400, 4, 1.5, 0.25)
    fit = mk.glmer("y ~ x + z + (1 | g)", data, "cumulative", nAGQ=15)
    X, y, rows = data[["x", "z"]].to_numpy(), data.y.to_numpy(), np.arange(len(data))
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def log_likelihood(par):
        cuts = np.r_[-np.inf, par[3:6], np.inf] + np.outer(X[:, 0], np.r_[0, 0, par[6:], 0])
        eta = X @ par[1:3] + par[0] * nodes[:, None]
        chances = special.expit(cuts[rows, y + 1] - eta) - special.expit(cuts[rows, y] - eta)
        return np.log(weights @ chances.reshape(30, 400, 4).prod(axis=2)).sum(keepdims=True)

    at = np.r_[fit._record.estimates.par, 0, 0]
    score = jacobian(log_likelihood, at)[0]
    expected = score @ np.linalg.solve(-hessian(log_likelihood, at)[..., 0], score)
    assert_allclose(fit.proportional_odds().loc["x", "Chisq"], expected, rtol=0.1)


def test_size_and_power():
    def p_values(departure, count):
        rng = np.random.default_rng(3)
        fits = (
            mk.glmer("y ~ x + z + (1 | g)", ratings(rng, 100, 5, 1.5, departure), "cumulative")
            for _ in range(count)
        )
        return np.array([fit.proportional_odds()["Pr(>Chisq)"] for fit in fits])

    for column in p_values(0, 150).T:
        assert stats.kstest(column, "uniform").pvalue > 0.01
    found = (p_values(0.6, 30) < 0.05).mean(axis=0)
    assert found[0] > 0.8 and found[1] < 0.25


def test_what_cannot_be_tested_is_refused():
    fit = model("additive")
    for other, message in [
        (model("poisson"), "Only an ordinal model"),
        (fit.update("rating ~ (1 | judge)"), "no fixed term"),
        (fit.update(priors=mk.priors(fixef_sd=1)), "priors=None"),
        (
            mk.glm("rating ~ temp", WINE.assign(rating=1 * (WINE.rating > "2")), "cumulative"),
            "two categories",
        ),
    ]:
        with pytest.raises(mk.FitError, match=message):
            other.proportional_odds()
    assert "p-values are rough" in repr(fit.proportional_odds())
