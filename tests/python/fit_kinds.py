"""One small fit of each kind of model, for the tests that every method must pass."""

import warnings
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd


def _simulated():
    rng, n = np.random.default_rng(11), 144
    g, time, x = np.arange(n) // 6, np.arange(n) % 3, rng.normal(size=n)
    effects = rng.normal(size=(24, 4))
    eta = 1 + 0.3 * x + 0.6 * effects[g, 0] + 0.5 * effects[g, 1 + time]
    size = rng.integers(5, 20, n)
    columns = {
        "x": x,
        "gappy": np.where(np.arange(n) % 13 == 5, np.nan, x),
        "f": np.array(["a", "b", "c"])[time],
        "g": [f"g{level}" for level in g],
        "h": g // 3,
        "crossing": np.arange(n) % 2,
        "size": size,
        "w": np.where((g == 2) | (np.arange(n) % 11 == 0), 0, rng.uniform(0.5, 2, n)),
        "exposure": rng.normal(0, 0.2, n),
        "hits": rng.binomial(size, 1 / (1 + np.exp(1 - eta))),
        "count": rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "even": rng.binomial(8, 1 / (1 + np.exp(1 - eta))) + 10 * (g % 3),
        "positive": rng.gamma(8, np.exp(eta) / 8),
        "y": rng.normal(eta, 0.4),
        "answer": np.where(rng.logistic(size=n) < 3 * (eta - 1), "yes", "no"),
    }
    return pd.DataFrame(columns, index=[f"row{number}" for number in range(n)])


DATA = _simulated()
SUCCESSES = "cbind(hits, size - hits)"
KINDS = {
    "REML": ("y ~ x + (1 | g)", None, {}),
    "ML, nested": ("y ~ x + (1 | h/g)", None, {"REML": False}),
    "LMM, zero weights": ("y ~ x + (1 | g)", None, {"weights": "w", "offset": "exposure"}),
    "LMM, ar1": ("y ~ x + ar1(0 + f | g)", None, {}),
    "no fixed effects": ("y ~ 0 + (1 | g)", None, {}),
    "singular": ("y ~ x + factor(crossing) + (1 | g) + (1 | crossing)", None, {"REML": False}),
    "cbind": (f"{SUCCESSES} ~ x + (1 | g)", mk.binomial(), {}),
    "proportion": ("hits/size ~ x + (1 | g)", mk.binomial("cloglog"), {"weights": "size"}),
    "text response": ("answer ~ x + (1 | g)", mk.binomial(), {}),
    "cs": (f"{SUCCESSES} ~ x + cs(0 + f | g)", mk.binomial(), {}),
    "diag": ("count ~ x + diag(0 + f | g, hom = TRUE)", mk.poisson(), {}),
    "crossed": ("count ~ x + (1 | g) + (1 | f)", mk.poisson(), {}),
    "nAGQ = 0": (f"{SUCCESSES} ~ x + (1 | g)", mk.binomial(), {"nAGQ": 0}),
    "quadrature": ("count ~ x + (1 | g)", mk.poisson(), {"nAGQ": 7}),
    "vector quadrature": ("count ~ x + (x | g)", mk.poisson(), {"nAGQ": 3}),
    "nested quadrature": ("count ~ x + (1 | g/f)", mk.poisson(), {"nAGQ": 3}),
    "Gamma": ("positive ~ x + (1 | g)", mk.Gamma("log"), {}),
    "inverse Gaussian": ("positive ~ x + (1 | g)", mk.inverse_gaussian("log"), {"nAGQ": 0}),
    "log Gaussian": (
        "positive ~ x + (1 | g)",
        mk.gaussian("log"),
        {"control": mk.glmerControl(curvature="observed")},
    ),
    "negative binomial": ("count ~ x + (1 | g)", mk.negative_binomial(), {}),
    "known theta": ("count ~ x + (1 | g)", mk.negative_binomial(2.5), {}),
    "unbounded theta": ("even ~ x + (1 | g)", mk.negative_binomial(), {}),
    "dropped column": ("count ~ x + I(2 * x) + f + (1 | g)", mk.poisson(), {}),
    "missing rows": ("count ~ gappy + (1 | g)", mk.poisson(), {}),
    "excluded rows": (
        f"{SUCCESSES} ~ gappy + (1 | g)",
        mk.binomial(),
        {"na_action": "exclude", "subset": DATA["h"] > 0},
    ),
    "offsets": ("count ~ x + offset(log(size)) + (1 | g)", mk.poisson(), {"offset": "exposure"}),
    "no random term": ("count ~ x + f", mk.negative_binomial(), {}),
    "linear, no random term": ("y ~ x + f", mk.gaussian(), {}),
    "zero weights": ("positive ~ x + (1 | g)", mk.Gamma("log"), {"weights": "w"}),
}


def fit_to(data, kind):
    formula, family, options = KINDS[kind]
    if "|" not in formula:
        return mk.glm(formula, data, family, **options)
    return mk.glmer(formula, data, family, **options) if family else mk.lmer(formula, data, **options)


@cache
def fit_of(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        return fit_to(DATA, kind)


def assert_identical(found, expected):
    """Two fits hold the same model and the same estimates."""
    assert str(found.summary(ddf=None)) == str(expected.summary(ddf=None))
    assert found.VarCorr() == expected.VarCorr()
    assert (found.optinfo, found.logLik()) == (expected.optinfo, expected.logLik())
    pd.testing.assert_frame_equal(found.ranef().to_frame(), expected.ranef().to_frame())
    pd.testing.assert_frame_equal(found.predict(se_fit=True), expected.predict(se_fit=True))
    pd.testing.assert_frame_equal(found.simulate(seed=1), expected.simulate(seed=1))
    pd.testing.assert_frame_equal(found.model_frame(), expected.model_frame())
    assert abs(found.refit().logLik() - expected.logLik()) < 1e-6
