"""Seeded property tests: what must not change a fit."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

pytestmark = pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)

seeds = st.integers(0, 2**32 - 1)
families = st.sampled_from(
    [mk.gaussian(), mk.binomial(), mk.binomial("probit"), mk.poisson(), mk.Gamma("log")]
)
random_parts = st.sampled_from(
    [
        ["(1 | g)"],
        ["(1 + x | g)"],
        ["(1 | g)", "(1 | h)"],
        ["(1 | g)", "(0 + x | g)", "(1 | g:h)"],
        ["(1 + x | h)", "(1 | g)"],
    ]
)


def simulate(seed, family, n=240):
    rng = np.random.default_rng(seed)
    g, h, f = rng.integers(16, size=n), rng.integers(9, size=n), rng.integers(3, size=n)
    x = rng.normal(size=n)
    eta = (
        0.2
        + (0.3 + rng.normal(0, 0.3, 16)[g]) * x
        + 0.2 * f
        + rng.normal(0, 0.6, 16)[g]
        + rng.normal(0, 0.4, 9)[h]
    )
    y = {
        "gaussian": rng.normal(eta),
        "binomial": (rng.random(n) < special.expit(eta)).astype(float),
        "poisson": rng.poisson(np.exp(eta)),
        "Gamma": rng.gamma(3, np.exp(eta) / 3),
    }[family.name]
    return rng, pd.DataFrame(
        {"y": y, "x": x, "f": pd.Categorical(f), "g": pd.Categorical(g), "h": pd.Categorical(h)}
    )


def fit(terms, data, family, **options):
    return mk.glmer("y ~ " + " + ".join(terms), data, family, **options)


def assert_same(first, second, slope_scale=1.0):
    assert first.converged and second.converged
    assert first.isSingular() == second.isSingular()
    assert second.logLik() == pytest.approx(first.logLik(), abs=1e-6)
    rows = second.fitted().index
    assert second.fitted().to_numpy() == pytest.approx(first.fitted()[rows].to_numpy(), rel=1e-3, abs=1e-4)
    assert second.vcov().loc["x", "x"] * slope_scale**2 == pytest.approx(first.vcov().loc["x", "x"], rel=2e-3)


@seeded
@given(seeds, families, random_parts, st.randoms(use_true_random=False))
def test_order_of_terms_rows_and_levels(seed, family, random, shuffler):
    rng, data = simulate(seed, family)
    terms = ["x", "f", *random]
    shuffled = data.sample(frac=1, random_state=rng)
    for name in "fgh":
        shuffled[name] = shuffled[name].cat.reorder_categories(rng.permutation(shuffled[name].cat.categories))
    reordered = [term.replace("g:h", "h:g") for term in shuffler.sample(terms, len(terms))]
    assert_same(fit(terms, data, family), fit(reordered, shuffled, family))


@seeded
@given(
    seeds,
    families,
    random_parts,
    st.integers(-8, 8),
    st.sampled_from([0, 3, -2000]),
    st.sampled_from([1, -1]),
)
def test_units_and_origin_of_a_predictor(seed, family, random, power, origin, sign):
    _, data = simulate(seed, family)
    origin *= "(0 + x | g)" not in random  # an uncorrelated slope does depend on the origin
    terms, scale = ["x", *random], sign * 10.0**power
    assert_same(
        fit(terms, data, family), fit(terms, data.assign(x=scale * (data["x"] + origin)), family), scale
    )


@seeded
@given(seeds, families, random_parts)
def test_rows_of_weight_zero_and_rows_with_missing_values(seed, family, random):
    rng, data = simulate(seed, family)
    kept = (rng.random(len(data)) < 0.85) & (data["g"] != 0)
    terms, expected = ["x", *random], fit(["x", *random], data[kept], family)
    assert_same(fit(terms, data, family, weights=kept.astype(float)), expected)
    assert_same(fit(terms, data.assign(x=data["x"].where(kept)), family), expected)


def test_rows_too_many_for_the_cache_are_sorted_and_put_back_alike():
    rng, n = np.random.default_rng(0), 300_000
    data = pd.DataFrame({"g": rng.integers(5000, size=n), "x": rng.normal(size=n), "w": rng.uniform(1, 2, n)})
    data["y"] = rng.normal(rng.normal(size=5000)[data["g"]] * (1 + data["x"]))
    model = mk.lmer("y ~ x + (1 + x || g)", data, weights="w")
    coefficients = model.coef()["g"].to_numpy()[data["g"]]
    np.testing.assert_allclose(
        model.fitted(), coefficients[:, 0] + coefficients[:, 1] * data["x"], atol=1e-10
    )
    assert np.average(data["y"] - model.fitted(), weights=data["w"]) == pytest.approx(0, abs=1e-9)
