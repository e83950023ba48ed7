"""Small fits of every kind, and the fixture that closes figures, for the tests of the diagnostics."""

import warnings
from functools import cache

import matplotlib
import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from matplotlib import pyplot

matplotlib.use("Agg")

CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@cache
def cbpp():
    return mk.glmer(CBPP, rdata.load("cbpp"), "binomial")


@cache
def sleep():
    return mk.lmer("Reaction ~ Days + (Days | Subject)", rdata.load("sleepstudy"))


def simulated_data():
    rng = np.random.default_rng(3)
    g, n = np.repeat(np.arange(12), 8), 96
    data = pd.DataFrame({"g": g, "h": np.tile(np.arange(8), 12), "x": rng.normal(size=n)})
    data.index = [f"r{row}" for row in range(n)]
    data["f"], data["t"], data["sub"] = rng.choice(list("abc"), n), (data.h % 4).astype(str), data.h // 4
    eta = 0.8 + 0.3 * data.x + rng.normal(0, 0.6, 12)[g] + rng.normal(0, 0.3, 12)[g] * data.x
    mu = np.exp(eta)
    return data.assign(
        count=rng.poisson(mu),
        wild=rng.poisson(rng.gamma(2, mu / 2)),
        binary=rng.random(n) < 1 / (1 + np.exp(0.8 - eta)),
        wins=rng.binomial(7, 1 / (1 + np.exp(1 - eta))),
        positive=rng.gamma(20, mu / 20),
        normal=eta + rng.normal(0, 0.5, n),
        flat=np.tile([0, 1, 2, 3, 1, 2, 1, 5], 12),
        twice=2 * data.x,
        gappy=data.x.mask(np.arange(n) % 9 == 0),
        exposure=rng.uniform(0.5, 2, n),
        keep=np.where((g == 0) | (np.arange(n) % 10 == 0), 0.0, 1.0),
        trials=7,
    )


class Exposure(mk.Link):
    covariate = "exposure"

    def linkfun(self, mu, exposure):
        return np.log(mu / exposure)

    def linkinv(self, eta, exposure):
        return exposure * np.exp(eta)


KINDS = {
    "poisson": ("count ~ x + f + (1 | g)", "poisson", {}),
    "binary": ("binary ~ x + (1 | g)", "binomial", {}),
    "probit": ("cbind(wins, trials - wins) ~ x + (1 | g)", mk.binomial("probit"), {}),
    "proportion": ("wins / trials ~ x + (1 | g)", "binomial", {"weights": "trials"}),
    "observed": (
        "binary ~ x + (1 | g)",
        mk.binomial("cloglog"),
        {"control": mk.glmerControl(curvature="observed")},
    ),
    "negative_binomial": ("wild ~ x + (1 | g)", mk.negative_binomial(), {}),
    "gamma": ("positive ~ x + (1 | g)", mk.Gamma("log"), {}),
    "inverse_gaussian": ("positive ~ x + (1 | g)", mk.inverse_gaussian("log"), {"weights": "exposure"}),
    "gaussian_log": ("positive ~ x + (1 | g)", mk.gaussian("log"), {}),
    "gamma_inverse": ("positive ~ x + (1 | g)", "Gamma", {}),
    "poisson_limit": ("flat ~ x + (1 | h)", mk.negative_binomial(), {}),
    "sqrt": ("I(count + 3) ~ x + (1 | g)", mk.poisson("sqrt"), {}),
    "own_link": ("count ~ x + (1 | g)", mk.poisson(Exposure()), {}),
    "quadrature": ("count ~ x + (1 | g)", "poisson", {"nAGQ": 7}),
    "profiled": ("count ~ x + (1 | g)", "poisson", {"nAGQ": 0}),
    "slopes": ("wins / trials ~ x + (x | g)", "binomial", {"weights": "trials"}),
    "ar1": ("wild ~ x + ar1(0 + t | g)", "poisson", {}),
    "crossed": ("wild ~ x + (1 | g) + (1 | h)", "poisson", {}),
    "nested": ("wild ~ x + (1 | g/sub)", "poisson", {}),
    "lmm": ("normal ~ x + f + (x || g)", "gaussian", {"weights": "exposure"}),
    "dropped_column": ("count ~ x + twice + f + (1 | g)", "poisson", {}),
    "omitted_rows": ("count ~ x + I(gappy^2) + (1 | g)", "poisson", {}),
    "excluded_rows": ("count ~ x + I(gappy^2) + (1 | g)", "poisson", {"na_action": "exclude"}),
    "offsets": (
        "count ~ x + offset(log(exposure)) + (1 | g)",
        "poisson",
        {"offset": np.linspace(0, 0.2, 96)},
    ),
    "zero_weights": ("positive ~ x + (1 | g)", mk.Gamma("log"), {"weights": "keep"}),
    "singular": ("flat ~ x + (1 | g)", "poisson", {}),
    "no_fixed": ("count ~ 0 + (1 | g)", "poisson", {}),
    "separated": ("I(count * (f != 'c')) ~ x + f + (1 | g)", "poisson", {}),
}


@cache
def of_kind(kind):
    formula, family, options = KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        if family == "gaussian":
            return mk.lmer(formula, simulated_data(), **options)
        return mk.glmer(formula, simulated_data(), family, **options)
