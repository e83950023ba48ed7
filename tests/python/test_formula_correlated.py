"""Series, fields and reduced ranks as a formula describes them, on fitted and on new data."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from merkit.errors import DataError, DataWarning, FormulaError
from merkit.formula import Levels, Table, as_table, build_design, parse_formula, update_formula
from numpy.testing import assert_allclose, assert_array_equal

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=60),
        "x": RNG.random(60).round(3),
        "z": RNG.random(60).round(3),
        "t": np.tile(np.arange(20), 3),
        "g": np.repeat(list("abc"), 20),
        "f": np.tile(list("pqrs"), 15),
        "one": "only",
    }
).assign(a=lambda frame: frame.x > 0.5, b=lambda frame: frame.z > 0.5)


def term_of(text, frame=DATA):
    return build_design(f"y ~ {text}", frame).random[0]


def series(times, term="ar1(0 + factor(t) | 1)"):
    return build_design(f"~ {term}", pd.DataFrame({"t": times})).spec


def steps(spec, times):
    return list(spec.evaluate(pd.DataFrame({"t": times})).random[0].times.steps)


def test_a_long_ar1_has_each_rows_time_and_no_columns():
    term = term_of("ar1(0 + factor(t) | g)")
    assert term.has_points and term.values is None and term.names == ("(Intercept)",)
    assert_array_equal(term.times.steps, DATA.t)
    assert list(term.times.names) == [f"factor(t){time}" for time in range(20)]
    assert_array_equal(term.times.indicators(), np.eye(20)[DATA.t])


@pytest.mark.parametrize(
    ("text", "expected"),
    [("ar1(0 + factor(t) | g, hom = FALSE)", np.eye(20)[DATA.t]), ("ar1(0 + f | g)", np.eye(4)[DATA.t % 4])],
)
def test_a_short_or_heterogeneous_ar1_keeps_its_columns(text, expected):
    term = term_of(text)
    assert not term.has_points and term.names == tuple(term.times.names)
    assert_array_equal(term.values, expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda count: np.arange(count),
        lambda count: 0.1 * np.arange(count),
        lambda count: pd.Categorical(np.arange(count)),
        lambda count: pd.date_range("2001-01-01", periods=count, freq="h"),
    ],
)
def test_no_label_is_written_for_a_long_series_or_its_forecast(make, monkeypatch):
    write, written = Levels._write_labels, []
    monkeypatch.setattr(Levels, "_write_labels", lambda levels: written.append(len(levels)) or write(levels))
    times = make(200_003)
    assert steps(series(times[:200_000]), times[[5, 200_000, 200_002]]) == [5, 200_000, 200_002]
    assert max(written, default=0) < 10


def test_many_levels_match_as_their_labels_do():
    ours = Levels(0.1 * np.arange(2_000)[::-1])
    assert list(ours.locate(Levels(np.array([0.3, 0.35, 199.9, -1, 500])))) == [1996, -1, 0, -1, -1]
    assert list(ours.locate(Levels(np.array([7, 200])))) == [1929, -1]
    assert list(ours.locate(Levels(np.array([0.3], dtype=np.float32)))) == [1996]
    assert list(Levels(2**60 + np.arange(2_000)).locate(Levels(np.array([2**60 + 1, 3])))) == [1, -1]


VISITS = ["screen", "first", "middle", "last", "follow-up", "exit"]


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        ([10, 20, 30], [30, 50, -10, 20], [2, 4, -2, 1]),
        (range(40), [45, 3], [45, 3]),
        ([1, 2, 3], ["5", "2"], [4, 1]),
        ([0.33, 0.67, 1.0, 1.33], [2.0], [5]),
        (["week 1", "week 2", "week 3"], ["week 12"], [11]),
        (pd.Categorical([3, 2, 1], [3, 2, 1]), [0, 5], [3, -2]),
        (pd.Categorical([1, 2, 3], [1, 2, 3, 10]), [10], [9]),
        (pd.Categorical(VISITS[1:4], VISITS), ["exit", "screen", "middle"], [4, -1, 1]),
        (
            pd.date_range("2023-01-31", periods=4, freq=pd.offsets.MonthEnd()),
            pd.to_datetime(["2024-02-29"]),
            [13],
        ),
        (pd.date_range("2023-01-02", periods=4, freq="7D"), ["2023-02-06"], [5]),
        (pd.date_range("2023-01-01", periods=4, tz="CET"), [pd.Timestamp("2023-07-01", tz="CET")], [181]),
        (pd.to_timedelta([0, 6, 12], "h"), pd.to_timedelta([30], "h"), [5]),
    ],
)
def test_new_times_are_placed(fitted, new, expected):
    assert steps(series(fitted), new) == expected


def test_levels_in_the_formula_declare_times_to_come():
    spec = series(["b", "c"], 'ar1(0 + factor(t, levels = c("a", "b", "c", "d")) | 1)')
    assert steps(spec, ["d", "a"]) == [2, -1]


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([1, 2, 3], 2.5),
        ([1, 2, 3], 4.02),
        ([1, 2, 3], np.inf),
        ([0, 1, 2, 6], 7),
        (["a", "b", "c"], "d"),
        (pd.Categorical(["screen", "first", "last"], VISITS), "middle"),
        (pd.date_range("2023-01-01", periods=4, freq="MS"), pd.Timestamp("2023-06-15")),
    ],
)
def test_a_time_with_no_place_is_refused(fitted, new):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        spec = series(fitted)
    with pytest.raises(DataError, match="cannot place the time"):
        steps(spec, [new])


def test_a_short_ar1_marks_its_new_times_and_missing_ones():
    new = series([1, 2, 3]).evaluate({"t": [2, 4, np.nan]})
    assert list(new.random[0].times.is_new) == [False, True, False] and list(new.missing) == [0, 0, 1]
    assert_array_equal(new.random[0].values, [[0, 1, 0], [0, 0, 0], [0, 0, 0]])


def test_new_times_need_a_variance_and_no_fixed_effect():
    with pytest.raises(DataError, match="a variance for each fitted time"):
        steps(series([1, 2, 3], "ar1(0 + factor(t) | 1, hom = FALSE)"), [4])
    with pytest.raises(DataError, match="level '4'"):
        steps(series([1, 2, 3], "factor(t) + ar1(0 + factor(t) | 1)"), [4])
    assert steps(series([1, 2, 3], "t + ar1(0 + factor(t) | 1)"), [4]) == [3]


def test_a_saved_table_keeps_the_times_to_come_and_no_other_unused_label():
    formula = "~ ar1(0 + t | g)"
    frame = pd.DataFrame(
        {"t": pd.Categorical(VISITS[:4], VISITS), "g": pd.Categorical(list("abab"), list("abc"))}
    )
    table = Table.from_state(*as_table(frame).to_state([formula]))
    assert list(table.column("t").levels) == VISITS and "c" not in table.column("g").levels


def test_toep_warns_of_uneven_times():
    with pytest.warns(DataWarning, match=r"times of toep\(.*gap"):
        term_of("toep(0 + factor(t) | g)", DATA[DATA.t != 4])


@pytest.mark.parametrize(
    "text",
    [
        "exp(x + z | g)",
        "mat(0 + x + z | g)",
        "exp(0 + numFactor(x, z) | g)",
        "mat(glmmTMB::numFactor(x, z) + 0 | g)",
        "exp(cbind(x, z) | g)",
        "exp(place + 0 | g)",
    ],
)
def test_spellings_of_coordinates(text):
    frame = DATA.assign(place=[f"({x},{z})" for x, z in zip(DATA.x, DATA.z, strict=True)])
    design = build_design(f"y ~ {text}", frame)
    (term,) = design.random
    assert term.has_points and term.values is None and design.x_names == ("(Intercept)",)
    assert_array_equal(term.coordinates.values, DATA[["x", "z"]])
    new = design.spec.evaluate({"x": [7, np.nan], "z": [-1, 0], "place": ["(7,-1)", None], "g": ["b", "a"]})
    assert_array_equal(new.random[0].coordinates.values, [[7, -1], [0, 0]])
    assert list(new.missing) == [False, True] and new.random[0].codes[0] == 1


@pytest.mark.parametrize("time", ["day", "0 + factor(day)"])
def test_dates_are_days(time):
    frame = DATA.assign(day=pd.Timestamp("1970-01-11") + pd.to_timedelta(12 * DATA.t, "h"))
    design = build_design(f"y ~ ou({time} | g)", frame)
    assert design.random[0].coordinates.are_dates == (True,)
    assert_allclose(design.random[0].coordinates.values[:, 0], 10 + DATA.t / 2)
    new = design.spec.evaluate({"day": ["1970-03-01", "1970-01-11"], "g": ["a", "b"]})
    assert_allclose(new.random[0].coordinates.values[:, 0], [59, 10])


def test_a_row_with_no_coordinate_is_dropped_and_new_groups_need_leave():
    design = build_design("y ~ ou(x | g)", DATA.assign(x=DATA.x.mask(DATA.t == 0)))
    assert design.n == len(design.random[0].coordinates.values) == 57
    with pytest.raises(DataError, match="allow_new_levels"):
        design.spec.evaluate({"x": [1.0], "g": ["new"]})


@pytest.mark.parametrize("text", ["ou(x | {})", "exp(x + z | {})", "mat(x | {})", "ar1(0 + factor(t) | {})"])
@pytest.mark.parametrize("group", ["1", "one"])
def test_a_single_series_or_field(text, group):
    design = build_design(f"y ~ {text.format(group)} + (1 | g)", DATA)
    for term in (design.random[1], design.spec.evaluate(DATA[:3]).random[1]):
        assert (term.group, term.n_levels, term.codes.any()) == (group, 1, False)


@pytest.mark.parametrize(("arguments", "rank"), [("", 2), (", d = 1", 1), (", 4", 4)])
def test_rank(arguments, rank):
    term = term_of(f"rr(0 + f | g{arguments})")
    assert (term.structure, term.rank, term.values.shape) == ("rr", rank, (60, 4))


@pytest.mark.parametrize(
    "text",
    ["(x | g)", "rr(0 + f | g, d = 3)", "toep(0 + f | g, hom = TRUE)", "exp(x + z | 1)", "ou(t | g:f)"],
)
def test_a_term_is_written_back_and_can_be_removed(text):
    assert parse_formula(f"y ~ {text}").random[0].source == text
    assert str(update_formula(f"y ~ x + {text}", f". ~ . - {text}")) == "y ~ x"


@pytest.mark.parametrize(
    ("re_form", "labels"),
    [
        ("~0", set()),
        ("~(1 | g)", {"1 | g"}),
        ("~ou(x | g)", {"x | g"}),
        ("~ou(0 + numFactor(x) | g) + exp(z + x | 1)", {"x | g", "x + z | 1"}),
        ("~(0 + factor(t) | g)", {"0 + factor(t) | g"}),
        ("~ar1(factor(t) - 1 | g)", {"0 + factor(t) | g"}),
    ],
)
def test_re_form_names_whole_series_and_fields(re_form, labels):
    design = build_design("y ~ (1 | g) + ou(x | g) + exp(x + z | 1) + ar1(0 + factor(t) | g)", DATA)
    masks = design.spec.match_effects(re_form)
    assert {design.random[number].label for number in masks} == labels
    assert all(list(mask) == [True] for mask in masks.values())


@pytest.mark.parametrize(
    ("text", "re_form"),
    [
        ("ou(x | g)", "(1 | g)"),
        ("ou(x | g)", "ou(z | g)"),
        ("ar1(0 + factor(t) | g)", "(1 | g)"),
        ("(x | g)", "ou(x | g)"),
    ],
)
def test_a_series_is_no_random_intercept(text, re_form):
    with pytest.raises(FormulaError, match="no random term"):
        build_design(f"y ~ {text}", DATA).spec.match_effects(f"~{re_form}")


@pytest.mark.parametrize(
    "text",
    [
        "exp(x > 0.5 | z > 0.5)",
        "exp(a | b)",
        "exp(as.numeric(a) | b)",
        "exp((a | b))",
        "I(exp(a | b))",
        "exp(I(a | b))",
        "exp(a | z > 0.5)",
    ],
)
def test_the_exponential_of_a_condition_stays_a_fixed_term(text):
    design = build_design(f"y ~ {text}", DATA)
    assert not design.random
    assert design.x_names[1] == design.term_labels[0] == text
    assert_allclose(design.X[:, 1], np.exp((DATA.a | DATA.b) * 1.0))


def test_the_new_names_may_be_columns_and_ar1_of_a_number_is_a_slope():
    frame = DATA.assign(ou=DATA.x, mat=DATA.z, rr=DATA.g, d=DATA.t)
    design = build_design("y ~ ou + exp(mat) + ar1(d | rr)", frame)
    assert design.x_names == ("(Intercept)", "ou", "exp(mat)")
    assert design.random[0].names == ("(Intercept)", "d") and design.random[0].times is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ou(x + z | g)", "use exp() or mat()"),
        ("ou(1 | g)", "needs coordinates"),
        ("exp(x:z | g)", "a sum of coordinates"),
        ("exp(x - z | g)", "inside I()"),
        ("mat(x^2 | g)", "inside I()"),
        ("exp(x | g, hom = FALSE)", "takes only its term"),
        ("ou(x || g)", "Write '|'"),
        ("ou(f | g)", "holds 'p'"),
        ("ou(a | g)", "true or false"),
        ("exp(a | g)", "true or false"),
        ("mat(I(0 * x) | g)", "no distances"),
        ("x:exp(x + z | g)", "interaction"),
        ("(1 | 1)", "can have '| 1'"),
        ("toep(0 + f | 1)", "can have '| 1'"),
        ("toep(0 + f | one)", "two or more"),
        ("ar1(t | 1)", "ar1(0 + factor(time) | 1)"),
        ("ar1(0 + numFactor(t) | g)", "use factor()"),
        ("rr(0 + f | g, d = 5)", "Write d = 4 or less"),
        ("rr(1 | g)", "Write d = 1 or less"),
        ("rr(0 + f | g, d = 1.5)", "whole number"),
        ("rr(0 + f | g, hom = TRUE)", "its rank"),
    ],
)
def test_misuse_is_explained(text, message):
    with pytest.raises((FormulaError, DataError), match=re.escape(message)):
        term_of(text)
