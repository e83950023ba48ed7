import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from fit_kinds import DATA
from lme4_fits import HERDS, LME4
from numpy.testing import assert_allclose
from own_families import Geometric, LogisticExposure, Logit, LogitWithSlope, OwnGamma
from scipy import special, stats

COUNTS = "count ~ x + (1 | g)"


def assert_same_fit(found, expected):
    assert found.logLik() == pytest.approx(expected.logLik(), abs=1e-6)
    assert_allclose(found.fixef(), expected.fixef(), atol=1e-5)
    assert_allclose(found.vcov(), expected.vcov(), rtol=1e-3, atol=1e-7)
    for kind in ("deviance", "pearson", "working"):
        assert_allclose(found.residuals(kind), expected.residuals(kind), atol=1e-4)


@pytest.mark.parametrize("link", [Logit, LogitWithSlope()])
@pytest.mark.parametrize("nAGQ", [0, 1, 9])
def test_a_hand_made_logit_is_the_built_in_one(link, nAGQ):
    own, built_in = (mk.glmer(HERDS, rdata.load("cbpp"), mk.binomial(k), nAGQ=nAGQ) for k in (link, "logit"))
    assert_same_fit(own, built_in)
    assert nAGQ != 1 or own.logLik() == pytest.approx(LME4["cbpp"]["logLik"], abs=1e-6)


def test_a_logistic_exposure_link_against_direct_integration():
    rng, site = np.random.default_rng(3), np.arange(300) % 20
    nests = pd.DataFrame({"site": site, "x": rng.normal(size=300), "days": rng.integers(1, 9, 300)})
    daily = special.expit(2 + 0.5 * nests["x"] + rng.normal(0, 0.8, 20)[site])
    nests["alive"] = rng.random(300) < daily ** nests["days"]
    nests.loc[4, "x"] = np.nan
    fit = mk.glmer("alive ~ x + (1 | site)", nests, mk.binomial(LogisticExposure), nAGQ=25)
    used, z = nests.dropna(), np.linspace(-8, 8, 161)[:, None]

    def log_likelihood(sd, intercept, slope):
        p = special.expit(intercept + slope * used["x"].to_numpy() + sd * z) ** used["days"].to_numpy()
        by_site = np.log(np.where(used["alive"], p, 1 - p)) @ np.eye(20)[used["site"]]
        return special.logsumexp(by_site, b=0.1 * stats.norm.pdf(z), axis=0).sum()

    par = np.r_[fit.getME("theta"), fit.fixef()]
    assert fit.logLik() == pytest.approx(log_likelihood(*par), abs=1e-6)
    assert all(log_likelihood(*(par + step)) < fit.logLik() for step in 0.005 * np.r_[np.eye(3), -np.eye(3)])
    predicted = fit.predict({"x": 0, "days": [1, 5, None]}, "response", "~0")
    assert_allclose(predicted, special.expit(par[1]) ** np.array([1, 5, np.nan]))
    with pytest.raises(mk.DataError, match="no column 'days'"):
        fit.predict({"x": [0]}, "response", "~0")
    with pytest.raises(mk.DataError, match=r"'days' is nan in row 7"):
        fit.update(data=nests.assign(days=nests["days"].mask(nests.index == 7)))


@pytest.mark.parametrize("nAGQ", [1, 5])
def test_families_from_scratch(nAGQ):
    own, built_in = (mk.glmer(COUNTS, DATA, k, nAGQ=nAGQ) for k in (Geometric, mk.negative_binomial(1)))
    assert_same_fit(own, built_in)
    assert own.simulate(200, 1, None).mean(axis=None) == pytest.approx(own.fitted().mean(), rel=0.05)
    assert "Geometric  ( log )" in str(own)
    formula = "positive ~ x + (1 | g)"
    own, built_in = (mk.glmer(formula, DATA, k, weights="w", nAGQ=nAGQ) for k in (OwnGamma, mk.Gamma("log")))
    assert_same_fit(own, built_in)
    assert own.sigma() == pytest.approx(built_in.sigma(), rel=1e-5)
    with pytest.raises(mk.FitError, match="must define simulate"):
        own.simulate()


def test_a_subclass_of_a_built_in_family_is_obeyed():
    class Shifted(mk.poisson):
        def log_density(self, y, mu, weights, dispersion):
            return super().log_density(y, mu, weights, dispersion) - 1

    shifted, plain = (mk.glmer(COUNTS, DATA, family) for family in (Shifted, "poisson"))
    assert shifted.logLik() == pytest.approx(plain.logLik() - len(DATA), abs=1e-6)


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"log_density": mk.Family.log_density}, mk.DataError, "must define log_density"),
        ({"variance": lambda self, mu: mu}, mk.DataError, "not an exponential dispersion family"),
        ({"variance": lambda self, mu: mu[:-1]}, mk.DataError, "each element alone"),
        ({"variance": lambda self, mu: 1 / 0}, ZeroDivisionError, "division"),
        ({"__init__": lambda self: None}, mk.DataError, "must call super"),
    ],
)
def test_faulty_families(methods, error, message):
    with pytest.raises(error, match=message):
        mk.glmer(COUNTS, DATA, type("Faulty", (Geometric,), methods))


@pytest.mark.parametrize("method", ["linkfun", "mu_eta"])
def test_a_link_that_contradicts_itself(method):
    link = type("Faulty", (Logit,), {method: lambda self, values: values})
    with pytest.raises(mk.DataError, match="Faulty"):
        mk.glmer(HERDS, rdata.load("cbpp"), mk.binomial(link))
