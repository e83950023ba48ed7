"""Rows, responses, contrasts, rank, and the errors and warnings of building a design."""

import pickle

import numpy as np
import pandas as pd
import pytest
import rdata
from merkit.errors import DataError, DataWarning, FormulaError, RankDeficiencyWarning
from merkit.formula import build_design, limits
from numpy.testing import assert_allclose, assert_array_equal

DATA = pd.DataFrame(
    {
        "y": [1.0, 0, 2, 5, 3, 1, 4, 2],
        "dose": [0.5, 1.5, 7, 2, 0, 4, 3, 1],
        "m": [1, np.nan, 3, 4, 2, 6, np.nan, 9],
        "w": [1, 2, np.nan, 1, 0, 3, 1, 1],
        "a": list("pqrpqrpq"),
        "g": list("uuvvwwuv"),
        "keep": [True] * 6 + [False] * 2,
    },
    index=list("ABCDEFGH"),
)


def test_one_mask_for_all_parts():
    design = build_design("y ~ dose + offset(dose) + (m | g)", DATA, weights="w", offset=np.arange(8))
    assert_array_equal(design.rows, [0, 3, 4, 5, 7])
    assert_array_equal(design.weights, [1, 1, 0, 3, 1])
    assert_array_equal(design.offset, [0.5, 5, 4, 9, 8])
    assert_array_equal(design.random[0].values[:, 1], [1, 4, 2, 6, 9])
    frame = pickle.loads(pickle.dumps(design)).frame()
    assert list(frame) == ["y", "dose", "m", "offset(dose)", "g", "(weights)", "(offset)"]
    assert list(frame.index) == list("ADEFH")
    assert list(frame["g"]) == list("uvwwv")


def test_rows_is_none_when_all_are_used():
    assert build_design("y ~ dose", DATA).rows is None


@pytest.mark.parametrize("subset", ["keep", DATA["keep"], range(6), [True] * 6 + [None, False]])
def test_exclude_pads_only_the_missing_rows_of_the_subset(subset):
    design = build_design("y ~ m", DATA, subset=subset, na_action="exclude")
    expected = pd.Series([0, np.nan, 1, 2, 3, 4], index=list("ABCDEF"), name="r")
    pd.testing.assert_series_equal(design.label_rows(np.arange(5), "r"), expected)
    assert design.label_rows(np.ones((5, 2)), ["fit", "se"]).loc["B"].isna().all()
    assert list(build_design("y ~ m", DATA, subset=subset).label_rows(np.arange(5)).index) == list("ACDEF")


def test_positions_may_repeat_and_levels_follow_the_subset():
    design = build_design("y ~ a + (1 | g)", DATA, subset=[5, 1, 1])
    assert_array_equal(design.response.values, [1, 0, 0])
    assert design.x_names == ("(Intercept)", "ar")
    assert list(design.random[0].levels) == ["u", "w"]


def test_an_infinite_value_outside_the_subset_is_harmless():
    assert build_design("y ~ log(dose)", DATA, subset=DATA["dose"] > 0).n == 7


@pytest.mark.parametrize(
    ("left", "values", "levels"),
    [
        ("y > 2", [0, 0, 0, 1, 1, 0, 1, 0], None),
        ("y > -1", [1] * 8, None),
        ("a", [0, 1, 2, 0, 1, 2, 0, 1], ("p", "q", "r")),
        ("y/2", DATA["y"] / 2, None),
        ("cbind(y, 5 - y)", np.column_stack([DATA["y"], 5 - DATA["y"]]), None),
    ],
)
def test_response(left, values, levels):
    response = build_design(f"{left} ~ dose", DATA).response
    assert (response.name, response.levels, response.values.dtype) == (left, levels, np.float64)
    assert_array_equal(response.values, values)


def test_dot_is_expanded():
    design = build_design("cbind(y, w) ~ . - g - keep - m + (1 | g)", DATA)
    assert str(design.formula) == "cbind(y, w) ~ dose + a + (1 | g)"


def test_the_expanded_formula_gives_the_same_columns_again():
    data = DATA[["y", "dose", "m"]]
    design = build_design("y ~ m:dose + .", data)
    assert design.x_names == build_design(str(design.formula), data).x_names
    assert design.x_names == ("(Intercept)", "dose", "m", "m:dose")


@pytest.mark.parametrize(
    ("contrast", "suffixes", "rows"),
    [
        ("contr.sum", ["1", "2"], [[1, 0], [0, 1], [-1, -1]]),
        ("helmert", ["1", "2"], [[-1, -1], [1, -1], [0, 2]]),
        ("SAS", ["p", "q"], [[1, 0], [0, 1], [0, 0]]),
        ("poly", [".L", ".Q"], np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6])),
        ([[1, 2], [3, 5], [0, 0]], ["1", "2"], [[1, 2], [3, 5], [0, 0]]),
        ([-1, 0, 1], ["1"], [[-1], [0], [1]]),
        (pd.DataFrame({"trend": [3, 9, 1, 2]}, index=list("rzpq")), ["trend"], [[1], [2], [3]]),
    ],
)
@pytest.mark.parametrize("variable", ["a", "factor(a)"])
def test_contrasts_reach_only_the_fixed_part(variable, contrast, suffixes, rows):
    design = build_design(f"y ~ {variable} + (a | g)", DATA, contrasts={"a": contrast, "keep": "sum"})
    assert design.x_names[1:] == tuple(variable + suffix for suffix in suffixes)
    assert_allclose(design.X[:3, 1:], rows, atol=1e-15)
    assert design.random[0].names == ("(Intercept)", "aq", "ar")


def test_nested_terms_of_pastes():
    inner, outer = build_design("strength ~ (1 | batch/cask)", rdata.load("Pastes")).random
    assert (inner.group, inner.n_levels, outer.group, outer.n_levels) == ("cask:batch", 30, "batch", 10)
    assert list(inner.levels[:2]) == ["a:A", "a:B"]


def test_six_nested_factors_never_form_their_product():
    data = {
        name: np.arange(20_000) // size for name, size in zip("abcdef", (32, 16, 8, 4, 2, 1), strict=True)
    }
    counts = [term.n_levels for term in build_design("~ (1 | a/b/c/d/e/f)", data).random]
    assert counts == [20_000, 10_000, 5_000, 2_500, 1_250, 625]


def test_combinations_with_one_label_stay_apart():
    data = {"a": ["x:y", "x"], "b": ["z", "y:z"]}
    design = build_design("~ (1 | a:b)", data)
    assert_array_equal(design.random[0].codes, [1, 0])
    assert_array_equal(design.spec.evaluate(data).random[0].codes, [1, 0])


def test_grouping_by_an_expression():
    terms = build_design("y ~ (1 | factor(dose > 2)) + (1 | interaction(a, keep))", DATA).random
    assert list(terms[0].levels) == ["p.FALSE", "q.FALSE", "p.TRUE", "q.TRUE", "r.TRUE"]
    assert (terms[1].group, list(terms[1].levels)) == ("factor(dose > 2)", ["FALSE", "TRUE"])


@pytest.fixture
def years():
    rng = np.random.default_rng(0)
    return {"year": rng.integers(2018, 2022, 300), "x": rng.normal(size=300), "z": rng.normal(size=300)}


@pytest.mark.parametrize(
    "side",
    [
        "year + I(year^2)",
        "x*year + x*I(year^2)",
        "I(x*1e-8) + I(z*1e6)",
        "I(x*1e-170) + I(z*1e170)",
        "I(x + 1.7e9) + z",
    ],
)
def test_awkward_scales_are_of_full_rank(years, side):
    assert build_design(f"~ {side}", years).dropped == ()


@pytest.mark.parametrize(
    ("side", "dropped"),
    [
        ("year + I(year^2) + I((year - 2019.3)^2) + x", "I((year - 2019.3)^2)"),
        ("I(x * 1e-08) + I(z * 1e+06) + I(x + z) + year", "I(x + z)"),
        ("I(year + 1.7e+09) + year + x", "year"),
        ("I(0 * x + 0.1) + z", "I(0 * x + 0.1)"),
        ("I(x/x * 0.3 + x - x) + z", "I(x/x * 0.3 + x - x)"),
        ("0 + I(0 * x)", "I(0 * x)"),
    ],
)
def test_aliased_column_is_dropped_by_name(years, side, dropped):
    with pytest.warns(RankDeficiencyWarning) as caught:
        design = build_design(f"~ {side}", years)
    assert design.dropped == (dropped,)
    assert dropped in str(caught[0].message)
    assert caught[0].filename == __file__


def test_rank_of_a_tall_matrix():
    x, z = np.random.default_rng(1).normal(size=(2, 100_000))
    data = {"x": x, "z": z, "rare": np.arange(len(x)) == 1}
    assert build_design("~ x + z", data).dropped == build_design("~ x + rare", data).dropped == ()
    with pytest.warns(RankDeficiencyWarning):
        assert build_design("~ x + z + I(x - z) + rare", data).dropped == ("I(x - z)",)


@pytest.mark.parametrize("levels", [3, 60])
def test_rank_is_judged_on_rows_of_positive_weight(years, levels):
    data = {**years, "f": pd.Categorical(np.arange(300) % levels)}
    assert build_design("~ x + f + z", data).dropped == ()
    with pytest.warns(RankDeficiencyWarning):
        design = build_design("~ x + f + z", data, weights=np.arange(300) % levels != 1)
    assert (design.dropped, design.n) == (("f1",), 300)
    with pytest.warns(RankDeficiencyWarning):
        assert build_design("~ x + f + as.numeric(f)", data).dropped == ("as.numeric(f)",)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ log(dose)", {}, r"'log\(dose\)' is infinite \(-inf\) in row 'E'"),
        ("y ~ dose", {"weights": np.full(8, np.inf)}, "'weights' is infinite"),
        ("y ~ dose", {"weights": DATA["y"] - 1}, r"negative \(-1\) in row 'B'"),
        ("y ~ dose", {"weights": np.zeros(8)}, "all weights are 0"),
        ("y ~ dose", {"weights": [1, 2]}, "weights has 2 values, but the data have 8 rows"),
        ("y ~ dose", {"weights": "a"}, "In weights: Expected numbers"),
        ("y ~ dose", {"weights": DATA["y"][::-1]}, "another order"),
        ("y ~ dose", {"offset": "does"}, "In offset.*Did you mean 'dose'"),
        ("y ~ dose", {"subset": [8]}, "from 0 to 7"),
        ("y ~ dose", {"subset": [0, 1] * 4}, "Convert it to bool"),
        ("y ~ dose", {"subset": "dose"}, "true or false"),
        ("y ~ dose", {"subset": []}, "No rows are left"),
        ("y ~ m", {"subset": [1, 6]}, "No rows are left.*'m' in 2"),
        ("y ~ m", {"na_action": "fail"}, "'m' is missing in 2 rows, first in row 'B'"),
        ("y ~ m", {"na_action": "drop"}, "not 'drop'"),
        ("y ~ a", {"subset": [0, 3]}, "'a' has only the level 'p'"),
        ("y ~ (1 | g)", {"subset": [0, 1]}, "grouping factor 'g' has only the level 'u'"),
        ("y ~ I(1e200 * dose):I(1e200 * m)", {}, "overflows"),
        ("y ~ a", {"contrasts": {"a": "summ"}}, "no contrasts called 'summ'"),
        ("y ~ a", {"contrasts": {"a": np.eye(2)}}, r"shape \(2, 2\).*3 levels"),
        ("y ~ a", {"contrasts": {"a": pd.DataFrame({"c": [1, 2]}, index=["p", "q"])}}, "level 'r'"),
        ("y ~ a", {"contrasts": {"A": "sum"}}, "Did you mean 'a'"),
        ("y ~ dose", {"contrasts": {"dose": "sum"}}, "numeric"),
        ("y ~ a", {"contrasts": ["sum"]}, "must be a dict"),
    ],
)
def test_data_errors(formula, options, message):
    with pytest.raises(DataError, match=message):
        build_design(formula, DATA, **options)


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("y ~ a + log(‸Does)", "no column 'Does'. Did you mean 'dose'"),
        ("y ~ dose + (1 | ‸gg)", "Did you mean 'g'"),
        ("y ~ dose - ‸kep", "Did you mean 'keep'"),
        ("y ~ . - ‸kep", "Did you mean 'keep'"),
        ("y ~ dose + (‸. | g)", "only among the fixed terms"),
        ("y ~ ‸np.lgo(dose)", "Did you mean 'np.log'"),
        ("y ~ ‸eval('1')", "no function eval"),
        ("y ~ ‸log(a)", "Expected numbers, but found the categories 'p'"),
        ("y ~ ‸poly(dose, 9)", "more than 9 distinct values"),
        ("y ~ ‸poly(dose, degre = 2, rank = 1)", "no argument 'rank'"),
        ("y ~ ‸relevel(a, 'z')", "'z' is not one of the levels"),
        ("y ~ ‸ns(dose, knots = 99)", "knot 99"),
        ("y ~ ‸scale(0 * y + 0.1)", "constant"),
        ("y ~ ‸I(2)", "is a constant"),
        ("y ~ dose + ‸y", "cannot also be a predictor"),
        ("‸cbind(y, y, y) ~ dose", "3 columns"),
    ],
)
def test_formula_errors_that_need_the_data(marked, message):
    with pytest.raises(FormulaError, match=message) as caught:
        build_design(marked.replace("‸", ""), DATA)
    assert str(caught.value).splitlines()[-1] == " " * (4 + marked.index("‸")) + "^"


def test_too_many_columns():
    ids = pd.Categorical(np.arange(5000))
    with pytest.raises(DataError, match=r"25,000,001 columns.*widest term is a:b"):
        build_design("~ a:b", {"a": ids, "b": ids})


@pytest.mark.parametrize(("formula", "what"), [("~ f", "fixed-effects matrix"), ("~ (f | f)", r"\(f \| f\)")])
def test_a_matrix_larger_than_memory(monkeypatch, formula, what):
    monkeypatch.setattr(limits, "memory_size", lambda: 1e9)
    with pytest.raises(DataError, match=what + " would take 4.0 GB"):
        build_design(formula, {"f": pd.Categorical(np.arange(100_000) % 5000)})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,25", "3"], "look like numbers.*'1,5'"),
        (["1", "2", "n/a"], "apart from 'n/a'"),
        (["0.5", "1.5", "<LOD"], "apart from '<LOD'"),
        ([0.5, 1.5, "n/a"], "apart from 'n/a'"),
        (["Male", "male", "female"], "'Male' and 'male'"),
        (pd.Categorical(["New York", "NewYork ", "Boston"]), "case or spaces"),
    ],
)
def test_text_that_looks_wrong(values, message):
    with pytest.warns(DataWarning, match=message):
        build_design("~ s", {"s": values})


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("~ s", ["1", "2", "3"]),
        ("~ s", ["0", "1", "3+"]),
        ("~ factor(s)", ["1.5", "2.5"]),
        ("~ (1 | s)", ["1.1", "1.2"]),
    ],
)
def test_labels_that_are_numbers_on_purpose_give_no_warning(formula, values):
    assert build_design(formula, {"s": values}).n == len(values)


def test_rows_that_an_expression_loses_are_reported():
    with pytest.warns(DataWarning, match=r"sqrt\(m - 2\) is undefined in row 'A'"):
        assert build_design("y ~ sqrt(m - 2)", DATA).n == 5
