"""How the cumulative family reads its response and its formula."""

from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from component_data import DATA

WORDS = np.array(["poor", "fair", "good", "best"])
RATED = DATA.assign(
    text=WORDS[DATA["rating"] - 1],
    word=pd.Categorical(WORDS[DATA["rating"] - 1], ["awful", "poor", "fair", "so-so", "good", "best"], True),
    tens=10 * DATA["rating"] - 20,
)


def ordinal(formula, data=RATED, **options):
    return mk.glmer(formula, data, "cumulative", **options)


@cache
def numbered():
    return ordinal("rating ~ x + f + (1 | g)")


@pytest.mark.parametrize(("link", "sign"), [("logit", 1), ("probit", 1), ("cloglog", -1)])
def test_two_categories_are_a_binomial_model(link, sign):
    fit = mk.glmer("I(rating > 2) ~ x + (1 | g)", DATA, mk.cumulative(link), nAGQ=15)
    event = "rating > 2" if sign > 0 else "rating <= 2"
    same = mk.glmer(f"I({event}) ~ x + (1 | g)", DATA, mk.binomial(link), nAGQ=15)
    assert fit.logLik() == pytest.approx(same.logLik(), abs=1e-4)
    assert [-fit.family.thresholds[0], *fit.fixef()] == pytest.approx(
        sign * same.fixef().to_numpy(), abs=1e-3
    )


@pytest.mark.parametrize(
    ("response", "names", "scores"),
    [
        ("word", ["poor|fair", "fair|good", "good|best"], (1, 2, 3, 4)),
        ("tens", ["-10|0", "0|10", "10|20"], (-10, 0, 10, 20)),
        ("factor(tens)", ["-10|0", "0|10", "10|20"], (-10, 0, 10, 20)),
    ],
)
def test_only_the_order_of_the_categories_matters(response, names, scores):
    fit = ordinal(f"{response} ~ x + f + (1 | g)")
    assert fit.logLik() == numbered().logLik()
    assert (list(fit._record.family_params.index), fit.family.scores) == (names, scores)


@pytest.mark.parametrize("fixed", ["0 + x + f", "x + f - 1"])
def test_the_thresholds_are_the_intercept_whatever_the_formula_says(fixed):
    fit = ordinal(f"rating ~ {fixed} + (1 | g)")
    assert list(fit.fixef().index) == ["x", "fb", "fc"] and fit.logLik() == numbered().logLik()


def test_a_constant_column_is_aliased_with_the_thresholds():
    with pytest.warns(mk.RankDeficiencyWarning, match="'one'"):
        fit = ordinal("rating ~ one + x + f + (1 | g)", RATED.assign(one=1.0))
    assert fit.logLik() == pytest.approx(numbered().logLik())


def test_a_scale_model_has_no_intercept_either():
    assert ordinal("rating ~ (1 | g)", dispformula="~ 0 + f")._record.problem.further[0].x_names == (
        "fb",
        "fc",
    )


def test_a_category_with_no_weight_is_left_out():
    with pytest.warns(mk.DataWarning, match="'fair' only in rows of weight zero"):
        fit = ordinal("word ~ x + (1 | g)", weights=(RATED["word"] != "fair") * 1.0)
    assert fit.family.categories == ("poor", "good", "best")
    assert fit.logLik() == pytest.approx(ordinal("word ~ x + (1 | g)", subset="rating != 2").logLik())


def test_refit_takes_labels_or_scores_and_keeps_the_labels():
    fit, other = ordinal("word ~ x + (1 | g)"), np.roll(DATA["rating"], 24)
    expected = ordinal("rating ~ x + (1 | g)", DATA.assign(rating=other)).logLik()
    for y in (other, WORDS[other - 1]):
        assert fit.refit(y).logLik() == pytest.approx(expected, abs=1e-5)
    assert fit.refit(other).update(". ~ . + z").family.categories == tuple(WORDS)
    with pytest.raises(mk.DataError, match="never 'best'"):
        fit.refit(other.clip(max=3))
    with pytest.raises(mk.DataError, match="one of the model's scores"):
        fit.refit(other - 1)


def test_thresholds_as_a_start():
    assert numbered().update(start={"thresholds": [-1, 0, 1]}).logLik() == pytest.approx(numbered().logLik())
    with pytest.raises(mk.DataError, match="must increase"):
        numbered().update(start={"1|2": 1, "2|3": 0})


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("text", "no declared order.*ordered=True"),
        ("factor(text)", "no declared order"),
        ("share", r"in row 0.*whole number.*ordered\(share\)"),
        ("cbind(hits, 12 - hits)", "2 columns"),
    ],
)
def test_responses_with_no_order(response, message):
    with pytest.raises(mk.DataError, match=message):
        ordinal(f"{response} ~ x + (1 | g)")
