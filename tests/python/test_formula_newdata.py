"""Coding new data as the training data were, and what a design says of its variables."""

import numpy as np
import pandas as pd
import pytest
import rdata
from merkit.errors import DataError, FormulaError
from merkit.formula import build_design
from numpy.testing import assert_array_equal

SLEEP = rdata.load("sleepstudy")
CAKE = rdata.load("cake")


@pytest.mark.parametrize("stored", ["category", str, int, float])
@pytest.mark.parametrize("given", [309, 309.0, "309"])
@pytest.mark.parametrize("group", ["Subject", "factor(Subject)"])
def test_a_level_matches_however_it_is_stored(stored, given, group):
    spec = build_design(f"Reaction ~ Days + (Days | {group})", SLEEP.astype({"Subject": stored})).spec
    new = spec.evaluate({"Days": [3], "Subject": [given]})
    assert (new.X.tolist(), new.random[0].values.tolist()) == ([[1, 3]], [[1, 3]])
    assert_array_equal(new.random[0].codes, [1])


def test_a_number_matches_padded_text_but_other_text_does_not():
    spec = build_design("~ (1 | g)", {"g": ["01", "02"]}).spec
    assert_array_equal(spec.evaluate({"g": [2]}).random[0].codes, [1])
    with pytest.raises(DataError, match="'2'"):
        spec.evaluate({"g": ["2"]})


@pytest.mark.parametrize("stored", ["category", int])
def test_new_levels(stored):
    spec = build_design("Reaction ~ (1 | Subject)", SLEEP.astype({"Subject": stored})).spec
    newdata = {"Subject": ["new", "310", "other", "new"]}
    with pytest.raises(DataError, match=r"'Subject' has the levels 'new', 'other'.*allow_new_levels"):
        spec.evaluate(newdata)
    term = spec.evaluate(newdata, allow_new_levels=True).random[0]
    assert (term.codes.tolist(), term.n_levels) == ([18, 2, 19, 18], 18)


def test_a_new_combination_of_old_levels_is_new():
    spec = build_design("~ (1 | a/b)", {"a": list("xxy"), "b": [1, 2, 1]}).spec
    inner, outer = spec.evaluate({"a": list("yyz"), "b": ["2", "1", "1"]}, allow_new_levels=True).random
    assert (inner.codes >= inner.n_levels).tolist() == [True, False, True]
    assert inner.codes[0] != inner.codes[2]
    assert outer.codes.tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    "side", ["recipe", "factor(recipe)", "relevel(recipe, 'B')", "C(recipe, sum)", "as.numeric(recipe)"]
)
def test_an_unseen_fixed_level_is_named(side):
    with pytest.raises(DataError, match="level 'Z'"):
        build_design(f"angle ~ {side}", CAKE).spec.evaluate({"recipe": ["A", "Z"]}, allow_new_levels=True)


def test_a_level_outside_the_subset_is_unseen():
    spec = build_design("angle ~ recipe", CAKE, subset=CAKE["recipe"] != "B").spec
    assert spec.evaluate({"recipe": ["C"]}).X.tolist() == [[1, 1]]
    with pytest.raises(DataError, match="level 'B'"):
        spec.evaluate({"recipe": ["B"]})


def test_only_the_needed_columns_are_required():
    spec = build_design("angle ~ temp + (1 | replicate) + (1 | recipe)", CAKE).spec
    assert spec.evaluate({"temp": [200]}, random=[]).random == []
    assert spec.evaluate({"temp": [200], "recipe": ["C"]}, random=[1]).random[0].codes.tolist() == [2]
    with pytest.raises(DataError, match="no column 'replicate'"):
        spec.evaluate({"temp": [200], "recipe": ["C"]})


def test_missing_rows_hold_zeros():
    spec = build_design("angle ~ recipe + offset(temp) + (temp | replicate)", CAKE).spec
    newdata = pd.DataFrame(
        {"recipe": ["B", None, "C", "C"], "temp": [1, 2, np.nan, 4], "replicate": [2, 2, 2, None]},
        index=list("wxyz"),
    )
    new = spec.evaluate(newdata)
    assert (new.missing.tolist(), list(new.index)) == ([False, True, True, True], list("wxyz"))
    assert new.X.tolist() == [[1, 1, 0]] + [[0, 0, 0]] * 3
    assert new.offset.tolist() == [1, 0, 0, 0]
    assert new.random[0].codes.tolist() == [1, 0, 0, 0]
    assert new.random[0].values.tolist() == [[1, 1]] + [[0, 0]] * 3
    assert spec.evaluate(dict.fromkeys(newdata, (None,))).missing.all()
    assert spec.evaluate(newdata.iloc[:0]).X.shape == (0, 3)


@pytest.mark.parametrize(("value", "message"), [("hot", "numeric.*'hot'"), (np.inf, "infinite")])
def test_bad_numbers(value, message):
    with pytest.raises(DataError, match=message):
        build_design("angle ~ temp", CAKE).spec.evaluate({"temp": [value]})


def test_description_of_the_variables():
    data = CAKE.assign(hot=CAKE["temp"] > 200, w=1.0, k=np.arange(270) % 4)
    spec = build_design(
        "angle ~ relevel(recipe, 'C') * log(pi * temp) + factor(k) + hot + offset(w) + (1 | replicate)",
        data,
        subset=data["k"] != 1,
    ).spec
    assert spec.variables == ("recipe", "temp", "k", "hot", "w")
    assert spec.factor_levels == {"recipe": ["C", "A", "B"], "k": [0, 2, 3], "hot": [False, True]}
    assert spec.term_variables[-1] == {'relevel(recipe, "C")', "log(pi * temp)"}
    assert spec.formula.terms.intercept


@pytest.mark.parametrize(
    ("re_form", "numbers"),
    [
        (None, [0, 1, 2, 3]),
        ("~0", []),
        ("~(1 | recipe)", [2]),
        ("~1 | recipe:replicate", [0]),
        ("~(1 | recipe/replicate)", [0, 2]),
        ("~(1 + temp | replicate)", [1]),
        ("~(temp || recipe)", [2, 3]),
    ],
)
def test_re_form_finds_whole_terms(re_form, numbers):
    formula = "angle ~ (1 | replicate:recipe) + cs(temp | replicate) + (temp || recipe)"
    assert list(build_design(formula, CAKE).spec.match_effects(re_form)) == numbers


@pytest.mark.parametrize("re_form", ["~(1 | Days)", "~Subject"])
def test_re_form_lists_the_terms_there_are(re_form):
    with pytest.raises(FormulaError, match=r"\(Days \| Subject\)"):
        build_design("Reaction ~ (Days | Subject)", SLEEP).spec.match_effects(re_form)


@pytest.mark.parametrize("group", ["Subject", "factor(Subject)", "Subject:half"])
def test_each_missing_group_is_a_new_level(group):
    spec = build_design(f"Reaction ~ (Days | {group})", SLEEP.assign(half=1)).spec
    newdata = {"Subject": [None, "309", "new", None], "Days": [1, 2, 3, 4], "half": [1] * 4}
    new = spec.evaluate(newdata, allow_new_levels=True)
    assert not new.missing.any()
    assert new.random[0].codes.tolist() == [19, 1, 18, 20]
    assert new.random[0].values[:, 1].tolist() == [1, 2, 3, 4]
    assert (
        spec.evaluate({**newdata, "Subject": [None] * 4}, allow_new_levels=True).random[0].codes.min() == 18
    )


PARTS = "angle ~ (temp + recipe | replicate) + (temp || recipe)"


@pytest.mark.parametrize(
    ("re_form", "masks"),
    [
        (None, {0: [1, 1, 1, 1], 1: [1], 2: [1]}),
        ("~0", {}),
        ("~(1 | replicate)", {0: [1, 0, 0, 0]}),
        ("~(0 + temp | replicate) + (1 | recipe)", {0: [0, 1, 0, 0], 1: [1]}),
        ("~(recipe | replicate)", {0: [1, 0, 1, 1]}),
        ("~(temp || replicate)", {0: [1, 1, 0, 0]}),
        ("~(temp | recipe)", {1: [1], 2: [1]}),
    ],
)
def test_match_effects(re_form, masks):
    found = build_design(PARTS, CAKE).spec.match_effects(re_form)
    assert {number: mask.tolist() for number, mask in found.items()} == masks


@pytest.mark.parametrize(
    ("re_form", "message"),
    [("~(0 + recipe | replicate)", "other columns"), ("~(angle | recipe)", "no random term"), (3, "string")],
)
def test_effects_that_the_model_lacks(re_form, message):
    with pytest.raises(FormulaError, match=message):
        build_design(PARTS, CAKE).spec.match_effects(re_form)


DAYS = pd.to_datetime(["2024-03-09", None, "2024-03-02", "2024-03-09"])


@pytest.mark.parametrize("group", ["g", "factor(g)"])
@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([9, None, 2, 9], "i"),
        (pd.array([9, None, 2, 9], dtype="Int16"), "i"),
        (pd.array([2**60 + 1, None, 2**60, 2**60 + 1], dtype="Int64"), "i"),
        (np.array([9, None, 2, 9]), "i"),
        (pd.Categorical([9, 2, 9], [2, 5, 9]), "i"),
        ([9.5, None, 2, 9.5], "f"),
        (["9", None, "2", "9"], "O"),
        ([True, None, False, True], "b"),
        (DAYS, "M"),
        (DAYS.tz_localize("Asia/Tokyo"), "M"),
        (DAYS.date, "O"),
        (DAYS.to_period("D"), "O"),
    ],
)
def test_own_labels_merge_with_the_data(values, kind, group):
    data = pd.DataFrame({"g": values})
    labels = build_design(f"~ (1 | {group})", data).random[0].levels.own_labels()
    assert labels.dtype.kind == kind
    merged = data.reset_index().merge(pd.DataFrame({"g": labels, "mode": [10, 20]}), on="g")
    assert merged.sort_values("index")["mode"].tolist() == [20, 10, 20]


def test_own_labels_of_combinations():
    data = {"a": list("xxy"), "b": [1, 2, 1], "c": [0.5] * 3}
    inner, outer = build_design("~ (1 | a/b)", data).random
    assert inner.levels.own_labels().tolist() == [(1, "x"), (1, "y"), (2, "x")]
    assert outer.levels.own_labels().tolist() == ["x", "y"]
    assert build_design("~ (1 | interaction(a, b):c)", data).random[0].levels.own_labels()[0] == ("x", 1, 0.5)
