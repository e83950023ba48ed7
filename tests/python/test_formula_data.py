"""Data as people have them: every library and dtype gives one design, and a table can be saved."""

import datetime
import decimal
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from merkit.errors import DataError
from merkit.formula import Table, as_table, build_design
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

COLUMNS = {
    "y": [1, 0, 2, 5, 3, 1, 4, 2, 2, 7],
    "x": [0.5, 1.5, None, 2.0, 0.25, 4.0, 3.0, 1.0, 8.0, 2.5],
    "s": ["b", "a", "a", None, "B2", "b", "a", "B2", "b", "a"],
    "t": [True, False, True, True, None, False, True, True, False, False],
    "g": [10, 9, 10, 9, 10, None, 100, 100, 9, 10],
}
KEPT = [0, 1, 6, 7, 8, 9]
X = [
    [1, 0.5, 0, 1, 1],
    [1, 1.5, 1, 0, 0],
    [1, 3, 1, 0, 1],
    [1, 1, 0, 0, 1],
    [1, 8, 0, 1, 0],
    [1, 2.5, 1, 0, 0],
]
PLAIN = pd.DataFrame(COLUMNS)
ARROW = pa.table(COLUMNS)
ENCODED = ARROW.set_column(2, "s", pa.array(pd.Categorical(COLUMNS["s"])))
KINDS = {
    "pandas": PLAIN,
    "object": pd.DataFrame(COLUMNS, dtype=object),
    "nullable": PLAIN.convert_dtypes(),
    "python strings": PLAIN.astype({"s": "string[python]"}),
    "arrow-backed": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "arrow-backed dictionary": ENCODED.to_pandas(types_mapper=pd.ArrowDtype),
    "categorical": PLAIN.astype({"s": "category", "g": "category"}),
    "unused categories": PLAIN.astype({"s": pd.CategoricalDtype(["0", "B2", "a", "z", "b"])}),
    "narrow": PLAIN.astype({"x": "float32", "y": "uint8", "g": "float32"}),
    "sparse": PLAIN.astype({"x": pd.SparseDtype(float)}),
    "duplicated index": PLAIN.set_axis([7] * 10),
    "multi-level index": PLAIN.set_axis(
        pd.MultiIndex.from_product([["u", "v"], range(5)], names=["i", None])
    ),
    "polars": pl.DataFrame(COLUMNS),
    "polars categorical": pl.DataFrame(COLUMNS, schema_overrides={"s": pl.Categorical}),
    "polars enum": pl.DataFrame(COLUMNS, schema_overrides={"s": pl.Enum(["B2", "a", "b"])}),
    "pyarrow": ARROW,
    "pyarrow dictionary": ENCODED,
    "lists": COLUMNS,
    "arrays": {name: np.array(values) for name, values in COLUMNS.items()},
    "masked": {**COLUMNS, "x": np.ma.masked_equal([value or -9 for value in COLUMNS["x"]], -9)},
    "series": {name: pl.Series(values) for name, values in COLUMNS.items()},
}


def saved_and_loaded(table):
    description, arrays = table.to_state()
    assert not any(array.dtype.hasobject for array in arrays.values())
    return Table.from_state(json.loads(json.dumps(description, allow_nan=False)), arrays)


@pytest.mark.parametrize(
    "route", [as_table, saved_and_loaded, lambda table: pickle.loads(pickle.dumps(table)), Table.to_frame]
)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_data_gives_one_design(kind, route):
    table = as_table(KINDS[kind])
    design = build_design("y ~ x + s + t + (1 | g)", route(table))
    assert design.x_names == ("(Intercept)", "x", "sa", "sb", "tTRUE")
    assert_array_equal(design.X, X)
    assert_array_equal(design.rows, KEPT)
    assert_array_equal(design.response.values, [1, 0, 4, 2, 2, 7])
    assert list(design.random[0].levels) == ["9", "10", "100"]
    assert_array_equal(design.random[0].codes, [1, 0, 2, 2, 0, 1])
    assert design.index.equals(table.index[KEPT])
    assert_array_equal(design.spec.evaluate(PLAIN.iloc[KEPT]).X, X)


DAYS = [datetime.date(2024, 3, day) for day in (9, 2, 9)]
DAY_LABELS = ["2024-03-02", "2024-03-09"]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([2.5, -1.0, 2.5], ["-1", "2.5"]),
        ([0.1 + 0.2, 0.1, 0.3], ["0.1", "0.3"]),
        (np.array([0.2, 0.1, 0.2], dtype=np.float32), ["0.1", "0.2"]),
        (np.array([0.2, 0.1, 0.2], dtype=np.float16), ["0.1", "0.2"]),
        ([2**60 + 1, 2**60, 2**60 + 1], [str(2**60), str(2**60 + 1)]),
        ([decimal.Decimal(text) for text in ("2.5", "1", "2.50")], ["1", "2.5"]),
        (["é", "z", "é"], ["z", "é"]),
        (np.array([b"b", b"a", b"b"]), ["a", "b"]),
        (["7", 3, 7], ["3", "7"]),
        (DAYS, DAY_LABELS),
        (pd.to_datetime(DAYS), DAY_LABELS),
        (pd.to_datetime(DAYS, utc=True), DAY_LABELS),
        (pd.array(DAYS, dtype="date32[pyarrow]"), DAY_LABELS),
        (pl.Series(DAYS), DAY_LABELS),
        (pd.to_datetime(DAYS).to_period("D"), DAY_LABELS),
        (pd.cut([5, 1, 6], [0, 2, 9]), ["(0, 2]", "(2, 9]"]),
    ],
)
def test_group_labels(values, labels):
    design = build_design("~ (1 | g)", {"g": values})
    assert list(design.random[0].levels) == labels
    assert_array_equal(design.random[0].codes, [1, 0, 1])
    assert_array_equal(design.spec.evaluate({"g": labels}).random[0].codes, [0, 1])
    assert list(build_design("~ (1 | g)", saved_and_loaded(design.table)).random[0].levels) == labels


def test_large_identifiers_stay_apart_beside_a_missing_one():
    for values in (pd.array([2**60, None, 2**60 + 1], dtype="Int64"), pl.Series([2**60, None, 2**60 + 1])):
        assert build_design("~ (1 | g)", {"g": values}).random[0].n_levels == 2


def test_a_date_is_the_days_since_1970():
    design = build_design("~ 0 + d + I(d > '2024-03-05')", {"d": [*DAYS, datetime.date(1970, 1, 2)]})
    assert_array_equal(design.X, [[19791, 0, 1], [19784, 1, 0], [19791, 0, 1], [1, 1, 0]])


def test_later_changes_do_not_reach_the_snapshot():
    frame = pd.DataFrame({"y": [1.0, 2, 3], "x": [1.0, 5, 2], "g": pd.Categorical(list("aba"))})
    arrays = {"y": np.array([1.0, 2, 3]), "x": np.array([1.0, 5, 2]), "g": np.array(list("aba"))}
    tables = [as_table(frame), as_table(arrays)]
    frame.loc[0, ["x", "g"]] = 99.0, "b"
    frame.index.name = "changed"
    del frame["y"]
    arrays["x"][0], arrays["g"][0] = 99, "b"
    for table in tables:
        design = build_design("y ~ x + (1 | g)", table)
        assert (design.X[0, 1], design.random[0].codes[0], design.index.name) == (1, 0, None)


def test_a_design_shares_no_memory_with_the_data():
    frame = pd.DataFrame({"y": [1.0, 2, 3], "w": [1.0, 5, 2]})
    before = frame.copy()
    design = build_design("y ~ 0 + w + offset(w)", frame, weights="w")
    for array in (design.X, design.response.values, design.weights, design.offset):
        array[:] = 0
    assert_frame_equal(frame, before)


def test_with_column_leaves_the_original():
    table = as_table(PLAIN)
    changed = table.with_column("y", np.zeros(10)).with_column("new", list("ab") * 5)
    assert_frame_equal(changed.to_frame(), PLAIN.assign(y=0.0, new=list("ab") * 5))
    assert_frame_equal(table.to_frame(), PLAIN)
    with pytest.raises(DataError, match="2 values"):
        table.with_column("y", [1, 2])


MOMENTS = pd.to_datetime(["2024-01-01 10:00", None, "2024-07-01 00:00"])
VARIED = pd.DataFrame(
    {
        "float": np.array([1.5, np.nan, np.inf], dtype=np.float32),
        "Int": pd.array([1, None, 3], dtype="Int16"),
        "boolean": pd.array([True, None, False], dtype="boolean"),
        "text": ["é\0", None, ""],
        "string": pd.array(["a", None, "b"], dtype="string"),
        "mixed": [1, DAYS[0], float("inf")],
        "ordered": pd.Categorical(["lo", None, "hi"], categories=["lo", "hi"], ordered=True),
        "binned": pd.cut([1, 5, np.nan], [0, 2, 9]),
        "naive": MOMENTS,
        "zoned": MOMENTS.tz_localize("Europe/Paris"),
        "elapsed": MOMENTS - MOMENTS[0],
        "month": MOMENTS.to_period("M"),
    }
)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 4, -2, name="row"),
        pd.Index(["a", "a", "b"]),
        pd.CategoricalIndex(["b", "a", "b"], categories=["b", "a"]),
        pd.MultiIndex.from_arrays([["u", "u", "v"], MOMENTS], names=["site", 3]),
    ],
)
def test_state_round_trip(index):
    frame = VARIED.set_axis(index)
    assert_frame_equal(saved_and_loaded(as_table(frame)).to_frame(), frame)


@pytest.mark.parametrize(
    "damage",
    [
        lambda description, arrays: description.pop("columns"),
        lambda description, arrays: description.update(n_rows=4),
        lambda description, arrays: description.update(names=[1] * 12),
        lambda description, arrays: description["columns"][0].update(kind="code"),
        lambda description, arrays: description["columns"][3].update(entries=[]),
        lambda description, arrays: arrays.clear(),
        lambda description, arrays: arrays.update(table_0=np.zeros((3, 1))),
        lambda description, arrays: arrays[description["columns"][6]["codes"]].fill(3),
    ],
)
def test_damaged_state(damage):
    description, arrays = as_table(VARIED).to_state()
    damage(description, arrays)
    with pytest.raises(DataError, match="damaged"):
        Table.from_state(description, arrays)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "not a NoneType"),
        (np.zeros((3, 2)), "not a ndarray"),
        (pl.DataFrame(COLUMNS).lazy(), "collect"),
        ({"y": [1, 2], "x": [1]}, "'x' has 1 values"),
        ({"y": [1, 2], "x": np.eye(2)}, r"'x'.*shape \(2, 2\)"),
        ({"y": [1, 2], "x": [[1], [2]]}, "'x' holds lists"),
        (pl.DataFrame({"y": [1, 2], "x": [[1], [2]]}), "'x' holds lists"),
        ({"y": [1, 2], "x": [1j, 2]}, "'x' holds complex"),
        (pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "2 columns named 'x'"),
        (PLAIN.set_index("x"), "reset_index"),
        (PLAIN.iloc[:0], "no rows"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ x", data)


def test_unused_columns_may_hold_anything():
    frame = pd.DataFrame([[1, 2, [3], {}], [2, 1, None, 1j]], columns=["y", "x", 0, 0])
    assert build_design("y ~ x", saved_and_loaded(as_table(frame))).n == 2
