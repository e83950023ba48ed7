"""A small design, matrices of responses for it, and the table that separate fits give."""

import warnings

import merkit as mk
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

N, GROUPS = 96, 12


def design():
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "g": np.repeat([f"g{k:02}" for k in range(GROUPS)], N // GROUPS),
            "h": rng.integers(6, size=N),
            "time": np.tile(np.arange(N // GROUPS), GROUPS),
            "x": rng.normal(size=N),
            "f": rng.permutation(np.tile(["a", "b", "c"], N // 3)),
            "size": rng.integers(5, 20, N),
            "w": rng.uniform(0.5, 2, N),
        }
    )


DATA = design()


def responses(kind, count=3, seed=2):
    rng = np.random.default_rng(seed)
    effects = np.repeat(rng.normal(0, 0.7, (GROUPS, count)), N // GROUPS, axis=0)
    eta = 0.3 * DATA[["x"]].to_numpy() + 0.3 * (DATA[["f"]] == "b").to_numpy() + effects
    noisy, mean = eta + rng.normal(0, 0.6, eta.shape), np.exp(1.2 + eta)
    draws = {
        "real": lambda: noisy,
        "heavy": lambda: eta + 0.5 * rng.standard_t(3, eta.shape),
        "counts": lambda: rng.negative_binomial(2, 2 / (2 + mean)),
        "zeros": lambda: rng.poisson(2 * mean) * (rng.random(eta.shape) < 0.7),
        "positive": lambda: rng.gamma(4, mean / 4),
        "amounts": lambda: rng.gamma(2.0 * rng.poisson(mean / 2), 1),
        "binary": lambda: rng.random(eta.shape) < 1 / (1 + np.exp(-eta)),
        "successes": lambda: rng.binomial(DATA[["size"]], 1 / (1 + np.exp(-noisy))),
        "unit": lambda: 1 / (1 + np.exp(-noisy)),
        "closed": lambda: (0.5 + noisy / 3).clip(0, 1),
        "ratings": lambda: np.digitize(noisy, [-0.6, 0.1, 0.8]),
    }
    return draws[kind]().astype(float)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        return function(*arguments, **options)


def alone(formula, y, family="gaussian", data=DATA, **options):
    """Fit one response by the function that a user would call."""
    data = data.assign(y=y)
    if "|" not in formula:
        return quietly(mk.glm, formula, data, family, **{"REML": family == "gaussian", **options})
    if family == "gaussian":
        return quietly(mk.lmer, formula, data, **options)
    return quietly(mk.glmer, formula, data, family, **options)


def assert_same(rows, fit, rtol=1e-6, **options):
    """Hold one response's Wald tests, verdicts and variance parameters to those of its own fit."""
    tidy = quietly(fit.tidy, effects="fixed", **options)
    tidy = tidy[tidy.component == "cond"] if "component" in tidy else tidy
    tidy = tidy[~tidy.term.str.contains("Fx")]
    assert list(rows.term) == list(tidy.term)
    for column in tidy.columns.intersection(["estimate", "std.error", "statistic", "df", "p.value"]):
        # Degrees of freedom come from differences, which the two take along other directions.
        own = max(50 * rtol, 1e-5 if column in ("df", "p.value") else 0)
        assert_allclose(rows[column], tidy[column].astype(float), rtol=own, atol=1e-9, err_msg=column)
    first = rows.iloc[0]
    assert (first.converged, first.singular, first.nobs) == (fit.converged, fit.isSingular(), fit.nobs())
    assert_allclose(first.logLik, fit.logLik(), rtol=rtol / 100)
    parameters = fit._record.labelled.iloc[fit._record.problem.layout.variance_parameters]
    names = [f"{name}.1" if name == "df" else name for name in parameters.index]
    assert_allclose(first[names].astype(float), parameters, rtol=50 * rtol, atol=rtol)
