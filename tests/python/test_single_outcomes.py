"""A random intercept with one categorical outcome in each level, whose variance the data cannot tell."""

import warnings

import merkit as mk
import numpy as np
import pandas as pd
import pytest

N = 120


def data():
    rng, row = np.random.default_rng(0), np.arange(N)
    x = rng.normal(size=N)
    latent = x + rng.logistic(size=N)
    return pd.DataFrame({"x": x, "y": (latent > 0) * 1, "rating": np.digitize(latent, [-1, 1])}).assign(
        row=row, pair=row // 2, count=rng.poisson(2, N) * (latent > -1), first=1 - row % 2
    )


def said(formula, family="binomial", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mk.glmer(formula, data(), family, **options)
    return [str(own.message) for own in caught if own.category is mk.DataWarning]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | row)", {}),
        ("y ~ x + (1 | row)", {"nAGQ": 9, "family": mk.binomial("probit")}),
        ("cbind(y, 1 - y) ~ x + (1 | pair) + (1 | row)", {}),
        ("y ~ x + (1 + x | row)", {}),
        ("y ~ x + (1 | pair)", {"weights": "first"}),
        ("rating ~ x + (1 | row)", {"family": "cumulative"}),
        ("count ~ x", {"family": "poisson", "ziformula": "~ (1 | row)"}),
    ],
)
def test_the_user_is_told_once(formula, options):
    assert sum("has only one outcome" in message for message in said(formula, **options)) == 1


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | pair)", {}),
        ("y ~ x + (0 + x | row)", {}),
        ("cbind(rating, 2 - rating) ~ x + (1 | row)", {}),
        ("count ~ x + (1 | row)", {"family": "poisson", "ziformula": "~ 1"}),
        ("y ~ x + (1 | row)", {"relmat": {"row": pd.DataFrame(np.kron(np.eye(30), 1 + np.eye(4)) / 2)}}),
        ("y ~ x + ar1(0 + factor(row) | 1)", {}),
        ("y ~ x + ou(row | 1)", {}),
        ("y ~ x + exp(x + row | 1)", {}),
        ("y ~ s(x)", {}),
    ],
)
def test_terms_that_the_data_do_speak_of_pass(formula, options):
    assert said(formula, **options) == []
