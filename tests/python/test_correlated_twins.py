"""Generalized models with a relation, against the same model written without one."""

from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

SERIES = "ar1(0 + factor(t) | g)"


@cache
def panel():
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"g": np.repeat(np.arange(40), 10), "t": np.tile([0, 1, 2, 3, 4] * 2, 40)})
    data["x"], data["half"] = rng.normal(size=400), 2 * data.g + (data.t > 1)
    effects = rng.multivariate_normal(np.zeros(5), 0.6 * 0.7 ** np.abs(np.arange(5)[:, None] - range(5)), 40)
    eta = 1 + 0.3 * data.x + effects[data.g, data.t]
    data["count"] = rng.poisson(np.exp(eta))
    data["inflated"] = data["count"] * (rng.uniform(size=400) > 0.25)
    data["rating"] = np.digitize(2 * eta + rng.logistic(size=400), [0.5, 2, 3.5]) + 1
    return data[rng.uniform(size=400) > 0.15]


def siblings():
    """A singular matrix that makes the two halves of each group the same."""
    return {"relmat": {"half": pd.DataFrame(np.kron(np.eye(40), np.ones((2, 2))))}}


RESPONSES = {
    "count": {"family": "poisson"},
    "inflated": {"family": "poisson", "ziformula": "~ x"},
    "rating": {"family": "cumulative"},
}
TWINS = {"ou(t | g)": SERIES, "exp(t | g)": SERIES, "(1 | half)": "(1 | g)"}


@cache
def fitted(response, term):
    options = RESPONSES[response] | (siblings() if "half" in term else {})
    return mk.glmer(f"{response} ~ x + {term}", panel(), **options)


@pytest.mark.parametrize("term", TWINS)
@pytest.mark.parametrize("response", RESPONSES)
def test_a_relation_gives_the_answers_of_its_twin(response, term):
    fit, twin = fitted(response, term), fitted(response, TWINS[term])
    new = pd.DataFrame({"g": [0, 0, 7, 7, 39, 50], "t": [2, 6, -1, 4, 5, 1], "x": np.linspace(-1, 1, 6)})
    new["half"] = 2 * new.g
    kind = "prob" if response == "rating" else "response"
    questions = [
        lambda own: own.predict(type=kind, se_fit=True),
        lambda own: own.predict(new, type=kind, se_fit=True, allow_new_levels=True),
        lambda own: own.predict(pd.concat([new] * 20), type=kind, se_fit=True, allow_new_levels=True),
        lambda own: own.predict(new, type=kind, population_average=True),
        lambda own: own.marginal_effects("x", type=kind)[["estimate", "SE"]],
        lambda own: own.vcov(type="CR1", cluster="g"),
    ]
    if response == "rating":
        questions.append(lambda own: own.proportional_odds())
    for ask in questions:
        assert_allclose(ask(fit), ask(twin), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("response", ["count", "inflated"])
def test_a_time_between_two_fitted_ones_is_as_if_it_had_a_row_of_no_weight(response):
    new = pd.DataFrame({"g": np.arange(120) % 40, "t": np.linspace(0.01, 3.99, 120), "x": 0.5})
    data = pd.concat([panel().assign(w=1), new.assign(w=0, **{response: 1})], ignore_index=True)
    wider = mk.glmer(f"{response} ~ x + ou(t | g)", data, weights="w", **RESPONSES[response])
    got = fitted(response, "ou(t | g)").predict(new, type="response", se_fit=True)
    assert_allclose(got, wider.predict(type="response", se_fit=True)[-120:], rtol=1e-3)


def test_profile_limits_of_a_rate_are_those_of_the_correlation():
    rates = fitted("count", "ou(t | g)").confint(parm="rate|g").to_numpy()
    assert_allclose(np.exp(-rates[:, ::-1]), fitted("count", SERIES).confint(parm="cor|g"), atol=2e-3)
