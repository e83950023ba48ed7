"""Data that are probably not what was meant get a warning, and ordinary data get none."""

import numpy as np
import pandas as pd
import pytest
from merkit.errors import DataWarning, FormulaError
from merkit.formula import build_design, looks_like_numbers, update_formula

MARKERS = [
    "",
    " ",
    "\u00a0",
    ".",
    "NA",
    " NA",
    ".a",
    "NaN",
    "nan",
    "<NA>",
    "#N/A",
    "#NULL!",
    "N/A",
    "NULL",
    "-",
]


@pytest.mark.parametrize("store", [list, pd.Categorical])
@pytest.mark.parametrize("marker", MARKERS)
def test_missing_markers(marker, store):
    data = {"s": store(["yes", "no", marker] * 2), "x": np.arange(6.0), "h": list("aabbab")}
    for formula in ("~ s", "~ (1 | s)", "s ~ x", "s == 'yes' ~ x", "~ (1 | interaction(s, h))", "~ C(s)"):
        with pytest.warns(DataWarning, match="'s' has the level .* missing values") as caught:
            build_design(formula, data)
        assert len(caught) == 1


def test_a_marker_that_is_dealt_with_gives_no_warning():
    data = {"s": ["a", "b", "NA"] * 2}
    build_design("~ s", data, subset="s != 'NA'")
    build_design("~ ifelse(s == 'NA', 'a', s)", data)
    build_design("~ factor(s, levels = c('NA', 'a', 'b'))", data)


@pytest.mark.parametrize("labels", [["M", "F", "NA"], ["YES", "NO", "NA"], ["AA", "AG", "GG", "NA"]])
def test_na_among_other_capitals(labels):
    with pytest.warns(DataWarning, match="'NA'"):
        build_design("~ s", {"s": labels})


TEN = range(10)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ([*map(str, TEN), "<1"], "limits, as in '<1'"),
        ([*map(str, TEN), "n.d."], "apart from 'n.d.'"),
        ([*map(str, range(30)), "1O"], "apart from '1O'"),
        ([f"{n}%" for n in TEN], "percent"),
        ([f"${n}.50" for n in TEN], "currency"),
        ([f"{n},50 €" for n in TEN], "currency"),
        (["\u22122", "\u22121", "0", "1"], "minus"),
        *(([f"{n + 1}{space}000" for n in TEN], "thousands") for space in " \u00a0\u202f\u2009'"),
        (["1,234.5", "987.1", "2,000"], "thousands separators"),
        (["249,56", "258,705", "250,801"], "decimal commas, as in '249,56'"),
        ([f"{n}.5 kg" for n in range(20)], "units"),
        *(
            (list(pd.date_range("2021-01-28", periods=9).strftime(form)), "dates")
            for form in (
                "%Y-%m-%d",
                "%Y-%m-%dT%H:%M:%SZ",
                "%d/%m/%Y",
                "%m/%d/%y",
                "%d.%m.%Y",
                "%d%b%Y",
                "%B %d, %Y",
            )
        ),
    ],
)
def test_numbers_and_dates_as_text(labels, cause):
    assert cause in looks_like_numbers(labels)
    with pytest.warns(DataWarning, match=cause) as caught:
        build_design("~ s", {"s": labels})
    assert len(caught) == 1
    build_design("~ factor(s)", {"s": labels})


@pytest.mark.parametrize(
    "labels",
    [
        *(
            ["None", "low", "high"],
            ["none", "5", "10"],
            ["control", "0.5", "1.5"],
            ["5 mg", "10 mg", "20 mg"],
        ),
        *(["NA", "EU", "AS"], ["NA", "EMEA", "APAC"], ["Na", "K", "Ca"], ["ba", "na", "ka"], ["+", "-"]),
        *(
            list("1234"),
            ["<18", "18-25", "26-64", "65+"],
            ["<5", ">=5"],
            ["0", "1", "2", ">2"],
            ["0-5%", "5-10%"],
        ),
        *(["2018-19", "2019-20"], ["10-10-10", "20-20-20"], ["1:10", "1:100"], ["missing", "yes", "no"]),
        [f"S{n:03}" for n in range(200)],
        [f"{n}A" for n in range(50)],
    ],
)
def test_ordinary_labels(labels):
    assert looks_like_numbers(labels) is None
    build_design("~ s + (1 | g)", {"s": labels, "g": pd.Categorical(labels)})


def test_ordinary_identifiers():
    for labels in (["1.1", "1.10", "1.0"], [f"{n:03}" for n in range(200)], list(map(str, range(200)))):
        build_design("~ (1 | g)", {"g": labels})


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (["Jos\u00e9", "Jose\u0301"], r"'Jose\\u0301'.*invisibly"),
        *((["S1", f"S{mark}1"], "invisibly") for mark in "\u200b\ufeff\u00ad\u200e\u2060\0"),
        (["a-b", "a\u2013b"], "invisibly"),
        (["308", "308.0"], "how the number is written"),
        (["7", "007"], "how the number is written"),
        (["ID1", "id1"], "case or spaces"),
    ],
)
def test_lookalikes_among_many_labels(pair, message):
    labels = pd.Categorical([*pair, *(f"x{n}" for n in range(20_000))])
    with pytest.warns(DataWarning, match=message):
        build_design("~ (1 | g)", {"g": labels})


POWERS = pd.DataFrame({"y": np.arange(8.0) % 3, "x": np.arange(1.0, 9), "g": list("ab") * 4})


@pytest.mark.parametrize(
    "side", ["x + x**2", "log(x)^2", "(x - 1)^2", ". + x^3", "(x^2 || g)", "cs(x + x^2 | g)"]
)
def test_a_power_that_vanishes_warns_every_time(side):
    for _ in range(2):
        with pytest.warns(DataWarning, match=r"write I\("):
            build_design(f"y ~ {side}", POWERS)


def test_a_power_in_an_update():
    with pytest.warns(DataWarning, match=r"I\(x\^2\)"):
        assert str(update_formula("y ~ x", ". ~ . + x**2")) == "y ~ x"
    update_formula("y ~ x", ". ~ .^2")


def test_real_powers():
    build_design("y^2 ~ (x + g)^2 + I(x**2)", POWERS)


def serial(times, side="factor(t)"):
    data = pd.DataFrame({"t": times})
    return build_design(f"~ ar1(0 + {side} | g)", pd.concat([data.assign(g=1), data.assign(g=2)]))


WORDS = ["base", "early", "mid", "late"]


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 2, 6],
        [0.5, 1, 2],
        ["week 1", "week 2", "week 4"],
        pd.Categorical([0, 1, 2, 6], range(10)),
        pd.Categorical(["base", "early", "late"], WORDS),
        pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-16"]),
        pd.to_datetime(["2024-01-01", "2024-02-01", "2024-04-01"]),
        pd.PeriodIndex(["2024-01", "2024-02", "2024-04"], freq="M"),
        pd.to_timedelta([1, 2, 4], "h"),
    ],
)
def test_gaps_in_times(times):
    with pytest.warns(DataWarning, match="gap or uneven steps"):
        serial(times)


def test_times_out_of_order():
    with pytest.warns(DataWarning, match="not that of time"):
        serial(pd.Categorical([1, 2, 3], [2, 1, 3]), "t")
    with pytest.warns(DataWarning, match="order of text: 't10h', 't8h'"):
        serial(["8h", "9h", "10h"], "t")


VISITS = ["Baseline", "Week 4", "Week 8", "Week 12"]


@pytest.mark.parametrize("times", [VISITS, pd.Categorical(VISITS), ["Jan", "Feb", "Mar"]])
def test_words_that_only_the_alphabet_orders(times):
    with pytest.warns(DataWarning, match="order of text"):
        serial(times, "t")


def test_arithmetic_on_text_names_the_cause():
    with pytest.raises(FormulaError, match="decimal commas"):
        build_design("~ log(s)", {"s": ["1,5", "2,25"]})


@pytest.mark.parametrize(
    "times",
    [
        [0, 7, 14, 21],
        [0, 0.33, 0.67, 1],
        ["day-1", "day-2", "day-3"],
        ["visit A", "visit B", "visit C"],
        pd.Categorical(VISITS, VISITS),
        pd.Categorical(["early", "late", "past"]),
        pd.Categorical([0, 2, 4], range(10)),
        pd.Categorical([1, 2, 3], [3, 2, 1]),
        pd.Categorical(WORDS[1:], WORDS),
        pd.date_range("2023-11-01", periods=7, freq="MS"),
        pd.date_range("2023-11-01", periods=7, freq="MS") - pd.Timedelta(days=1),
        pd.date_range("2023-11-01", periods=14, freq="MS", tz="Europe/London"),
        pd.date_range("2024-03-01", periods=40, freq="7D", tz="Europe/Paris"),
        pd.date_range("2020-06-15", periods=6, freq=pd.DateOffset(years=1)),
        pd.to_timedelta([12, 24, 36], "h"),
    ],
)
def test_even_times(times):
    serial(times)
