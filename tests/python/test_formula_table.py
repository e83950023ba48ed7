"""A table owns its data, saves any column, and saves no label that was filtered out."""

import datetime
import decimal
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from merkit.errors import DataError
from merkit.formula import Table, as_table, build_design
from numpy.testing import assert_array_equal


def saved_and_loaded(table, *mentioned):
    description, arrays = table.to_state(mentioned)
    return Table.from_state(json.loads(json.dumps(description, allow_nan=False)), arrays)


VIEWS = {
    "pandas": lambda x: pd.DataFrame({"x": x}, copy=False),
    "pandas block": lambda x: pd.DataFrame(x[:, None], columns=["x"], copy=False),
    "Arrow-backed": lambda x: pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(pa.array(x))}, copy=False),
    "Polars": lambda x: pl.DataFrame({"x": x}),
    "Polars durations": lambda x: pl.DataFrame({"x": x.view("m8[ms]")}),
    "Polars with nulls": lambda x: pl.from_arrow(pa.table({"x": pa.array(x, mask=x == 2)})),
    "Arrow": lambda x: pa.table({"x": x}),
    "dict of Polars": lambda x: {"x": pl.Series(x)},
    "dict of Arrow": lambda x: {"x": pa.array(x)},
}


@pytest.mark.parametrize("kind", VIEWS)
def test_writes_to_the_array_underneath_do_not_reach_the_table(kind):
    x = np.array([1, 2, 4])
    table = as_table(VIEWS[kind](x))
    x[:] = 9
    column = build_design("~ 0 + x", table).X[:, 0]
    assert column[-1] / column[0] == pytest.approx(4)


def test_nor_do_writes_to_the_index():
    labels = np.array([1, 2, 4])
    table = as_table(pd.DataFrame({"x": 1.0}, index=pd.Index(labels, copy=False)))
    labels[:] = 9
    assert list(table.index) == [1, 2, 4]


DAYS = pd.date_range("2031-05-01", periods=4)
CATEGORIES = {
    "text": pd.Index(["ann", "secret", "bob", "cy"]),
    "objects": pd.Index([1, "secret", 2.5, "cy"]),
    "integers": pd.Index([11, 77, 12, 13], dtype="int8"),
    "nullable": pd.Index([11, 77, 12, 13], dtype="Int64"),
    "floats": pd.Index([0.1, 77.5, 0.2, 0.3], dtype="float32"),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("D"),
    "intervals": pd.IntervalIndex.from_breaks([0, 1, 2, 3, 4]),
}


@pytest.mark.parametrize("kind", CATEGORIES)
def test_an_unused_category_keeps_its_position_and_loses_its_label(kind):
    categories = CATEGORIES[kind]
    table = as_table({"f": pd.Categorical.from_codes([0, 2, 3, 2], categories)})
    loaded = saved_and_loaded(table, "~ as.numeric(f) + (1 | f)")
    found = list(loaded.to_frame()["f"].cat.categories)
    assert categories[1] not in found
    assert [found[at] for at in (0, 2, 3)] == list(categories[[0, 2, 3]])
    assert_array_equal(build_design("~ 0 + as.numeric(f)", saved_and_loaded(loaded)).X[:, 0], [1, 3, 4, 3])
    assert build_design("~ relevel(f, 3)", loaded).x_names == build_design("~ relevel(f, 3)", table).x_names


SECRET = pd.Categorical(["a", "b"], ["a", "secret", "b"])


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame({"f": pl.Series(["a", "b"], dtype=pl.Enum(SECRET.categories))}),
        pa.table({"f": pa.array(SECRET)}),
        pa.table({"f": pa.array(SECRET)}).to_pandas(types_mapper=pd.ArrowDtype),
        pd.DataFrame({"x": [1, 2]}, index=pd.CategoricalIndex(SECRET)),
        pd.DataFrame({"x": [1, 2]}, index=pd.MultiIndex.from_arrays([SECRET, ["u", "v"]])),
        pd.DataFrame({"x": [1, 2, 3]}, index=pd.MultiIndex.from_arrays([["a", "b", "secret"], [1, 2, 3]]))[
            :2
        ],
    ],
)
def test_no_container_saves_an_unused_label(data):
    assert "secret" not in json.dumps(as_table(data).to_state()[0])


@pytest.mark.parametrize(("test", "truth"), [("o > 'mid'", [0, 1, 1]), ("o > p", [0, 1, 0])])
def test_a_label_that_a_comparison_needs_is_kept(test, truth):
    scale = pd.CategoricalDtype(["lo", "mid", "secret", "hi"], ordered=True)
    table = as_table(pd.DataFrame({"o": ["lo", "hi", "hi"], "p": ["mid", "mid", "hi"]}, dtype=scale))
    for text in (test, f"~ I({test})"):
        assert "secret" not in json.dumps(table.to_state([text])[0])
        assert build_design(f"~ I({test})", saved_and_loaded(table, text)).X[:, 1].tolist() == truth


def test_the_1_of_an_intercept_keeps_no_label():
    loaded = saved_and_loaded(as_table({"g": pd.Categorical([2, 3], [1, 2, 3])}), "~ (1 | g)")
    assert 1 not in loaded.to_frame()["g"].cat.categories


class Unprintable:
    def __str__(self):
        raise RuntimeError


POLARS = [
    pl.Series([2**100, 1], dtype=pl.Int128),
    pl.Series([[1], None], dtype=pl.List(pl.Int128)),
    pl.Series([{"a": 1}, None]),
    pl.Series(np.eye(2)),
    pl.Series([b"\xff", None]),
    pl.Series([int, None], dtype=pl.Object),
    pl.Series([decimal.Decimal("1.5"), None]),
    pl.Series([datetime.time(1), None]),
    pl.Series([datetime.date(2024, 1, 1), None]),
    pl.Series([2**31 - 1, 0], dtype=pl.Int32).cast(pl.Date),
    pl.Series([None, None]),
]
ARROW = [
    pa.array([b"\xff", None]),
    pa.array([[1], None]),
    pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int8())),
    pa.array(np.array([1, 2], np.float16)),
    pa.array([2**31 - 1, 0], pa.date32()),
    pa.array([1, 2], pa.time64("ns")),
    pa.array([(1, 2, 3), None], pa.month_day_nano_interval()),
    pa.UnionArray.from_sparse(pa.array([0, 1], pa.int8()), [pa.array([1, 2]), pa.array(["a", "b"])]),
    pa.DictionaryArray.from_arrays([0, 1], pa.array([[1], [2]])),
    pa.DictionaryArray.from_arrays([0, 1], pa.array(["a", None])),
]
NUMPY = [
    np.array([b"\xff", b"a"]),
    np.zeros(2, "i,f"),
    np.array([1, 2], ">f8"),
    np.array([1, 2], np.float16),
    np.array([1, 2], np.longdouble),
    np.array([1, 2], "m8[M]"),
    np.array([1, 2], "M8[Y]"),
    np.array([10**5000, 1]),
    np.array([Unprintable(), None]),
    np.array([datetime.timedelta.max, None]),
    np.array([decimal.Decimal("sNaN"), 1]),
    np.array(["\ud800", "a"], dtype=object),
]
ODD = [
    *(pl.DataFrame({"x": [1.0, 2], "odd": column}) for column in POLARS),
    *(pa.table({"x": [1.0, 2], "odd": column}) for column in ARROW),
    *(pd.DataFrame({"x": [1.0, 2], "odd": pd.arrays.ArrowExtensionArray(column)}) for column in ARROW),
    *({"x": [1.0, 2], "odd": column} for column in NUMPY),
]


@pytest.mark.filterwarnings("ignore::merkit.errors.MerkitWarning")
@pytest.mark.parametrize("number", range(len(ODD)))
def test_a_column_of_any_type(number):
    table = as_table(ODD[number])
    for each in (table, saved_and_loaded(table), pickle.loads(pickle.dumps(table))):
        assert each.to_frame()["x"].tolist() == [1, 2]
    for formula in ("x ~ odd", "x ~ (1 | odd)"):
        try:
            design = build_design(formula, table)
        except DataError:
            continue
        assert all(len(term.levels.own_labels()) == 2 for term in design.random)


def test_claimed_sizes_allocate_nothing():
    index = {"names": [None], "range": [0, 10**12, 1]}
    with pytest.raises(DataError, match="damaged"):
        Table.from_state({"n_rows": 10**12, "names": [], "index": index, "columns": []}, {})
    description, arrays = as_table({"x": [1.0], "z": [2.0]}).to_state()
    description["columns"][1] = description["columns"][0]
    with pytest.raises(DataError, match="named twice"):
        Table.from_state(description, arrays)


def test_a_long_label_is_not_repeated_for_each_row():
    description, arrays = as_table({"s": pd.array(["a"] * 1000, dtype="string")}).to_state()
    description["columns"][0]["entries"] = ["a" * 100_000]
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    table = Table.from_state(description, arrays)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.n_rows == 1000
    assert peak + pa.total_allocated_bytes() - before < 5e6
