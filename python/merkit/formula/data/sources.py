"""Columns taken out of the user's libraries, as copies that no later write can reach.

A frame's own copy is not enough: pandas, Polars and Arrow can all be built over a NumPy array that the
user still holds.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.columns import reading
from merkit.formula.data.levels import as_list

_POLARS_NUMPY_TYPES = {
    *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)),
    *("Float32", "Float64", "Boolean", "String", "Date", "Datetime", "Duration"),
}


class Unconverted(NamedTuple):
    """A private Polars or Arrow column. Text is slow to convert, so that waits until it is used."""

    column: Any


def snapshot(data: Any) -> tuple[list[str], pd.Index, list[Any]]:
    """Return the names, the index and the columns of data, each column an array or `Unconverted`."""
    if isinstance(data, pd.DataFrame):
        names = list(map(str, as_list(data.columns)))
        return names, own_index(data.index), [_copy(_pandas_column(data, at)) for at in range(len(names))]
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    return _from_mapping(data) if isinstance(data, Mapping) else _from_other_frame(data)


def own_array(values: Any, name: str) -> Any:
    """Copy one column's values, from any library, into a NumPy or pandas array."""
    with reading(name):
        if isinstance(values, pd.Series | pd.Index):
            return _copy(values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array)
        if isinstance(values, pd.api.extensions.ExtensionArray):
            return _copy(values)
        if isinstance(values, np.ma.MaskedArray):
            values = values.tolist()
        library = type(values).__module__.partition(".")[0]
        if library == "pyarrow" and hasattr(values, "null_count"):
            return own_array(_from_arrow(values), name)
        if library == "polars" and hasattr(values, "dtype"):
            return own_array(_from_polars(values), name)
        if isinstance(values, Sequence) and not isinstance(values, str | bytes):
            # NumPy would turn ["a", nan] into two strings.
            return own_array(pd.Series(values, dtype=None if len(values) else float), name)
        array = np.array(values)
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is a single {type(values).__name__}"
        raise DataError(f"{name!r} must have one value for each row, in a list or an array, but it {found}.")
    return array.astype(object) if array.dtype.kind in "UT" else array


def own_index(index: pd.Index) -> pd.Index:
    """Copy an index."""
    if isinstance(index, pd.RangeIndex):
        return index.view()
    if isinstance(index.dtype, pd.ArrowDtype):
        copied: pd.Index = pd.Index(_copy(index.array), name=index.name)
        return copied
    return index.copy(deep=True)


def _copy(array: Any) -> Any:
    if type(array) is not np.ndarray and isinstance(array.dtype, pd.ArrowDtype):
        return type(array)(_copy_arrow(array.__arrow_array__()))
    return array.copy()


def _copy_arrow(array: Any) -> Any:
    pa = sys.modules["pyarrow"]  # which is optional, and loaded by whoever made the array

    if isinstance(array, pa.ChunkedArray):
        return pa.chunked_array(list(map(_copy_arrow, array.chunks)), array.type)
    if pa.types.is_dictionary(array.type):
        indices, values = _copy_arrow(array.indices), _copy_arrow(array.dictionary)
        return pa.DictionaryArray.from_arrays(indices, values, ordered=array.type.ordered, safe=False)
    # Only values of a fixed width can be a view of a NumPy array.
    return pa.concat_arrays([array]) if pa.types.is_primitive(array.type) else array


def _pandas_column(frame: Any, position: int) -> Any:
    # Building a Series takes ten times as long, which would show in the fit of a small model.
    fetch = getattr(frame, "_get_column_array", None)
    array = fetch(position) if fetch else frame.iloc[:, position].array
    return array if type(array) is np.ndarray or not isinstance(array.dtype, np.dtype) else np.asarray(array)


def _from_mapping(data: Mapping[Any, Any]) -> tuple[list[str], pd.Index, list[Any]]:
    names = list(map(str, data))
    arrays = [own_array(values, name) for name, values in zip(names, data.values(), strict=True)]
    for name, array in zip(names, arrays, strict=True):
        if len(array) != len(arrays[0]):
            raise DataError(
                f"Column {name!r} has {len(array):,} values and column {names[0]!r} has "
                f"{len(arrays[0]):,}. All columns must have the same length."
            )
    return names, pd.RangeIndex(len(arrays[0]) if arrays else 0), arrays


def _from_other_frame(data: Any) -> tuple[list[str], pd.Index, list[Any]]:
    import narwhals

    try:
        frame = narwhals.from_native(data, eager_only=True)
    except TypeError:
        hint = " Call collect() on it first." if hasattr(data, "collect") else ""
        if hasattr(data, "__dask_graph__"):
            hint = " Only glmer and lmer take a Dask DataFrame. Call compute() on it first."
        raise DataError(
            "data must be a pandas or Polars DataFrame, a PyArrow Table or a dict of arrays, "
            f"not a {type(data).__name__}.{hint}"
        ) from None
    except ValueError as error:
        raise DataError(f"The data cannot be read. {error}") from None
    native, columns = frame.to_native(), list[Any]()
    if frame.implementation.is_pyarrow():
        columns += [Unconverted(_copy_arrow(column)) for column in native.columns]
    elif frame.implementation.is_polars():
        columns += map(_snapshot_polars, native.get_columns())
    else:
        return snapshot(frame.to_pandas().reset_index(drop=True))
    return list(frame.columns), pd.RangeIndex(len(frame)), columns


def _snapshot_polars(series: Any) -> Any:
    dtype, kind = series.dtype, type(series.dtype).__name__
    converts_quickly = kind in _POLARS_NUMPY_TYPES and dtype.is_numeric() and not series.null_count()
    if converts_quickly or kind == "Object":  # which Polars cannot pickle
        return own_array(series, series.name)
    # Polars has no deep copy, and only numbers and times can be a view of a NumPy array.
    return Unconverted(
        series.reverse().reverse() if dtype.is_numeric() or dtype.is_temporal() else series.clone()
    )


def _from_arrow(array: Any) -> Any:
    try:
        return array.to_pandas(integer_object_nulls=True)
    except NotImplementedError:  # a type that pandas has no match for
        return pd.Series(array.to_pylist(), dtype=object)


def _from_polars(series: Any) -> Any:
    """Convert a series, with no need of PyArrow."""
    dtype, kind = series.dtype, type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.cast(str).to_numpy(), categories=dtype.categories.to_list())
    if kind == "Categorical":  # Polars gives these no order of their own
        return series.cast(str).to_numpy()
    if kind not in _POLARS_NUMPY_TYPES or (dtype.is_integer() and series.null_count()):
        return pd.Series(series.to_list(), dtype=object)
    if kind == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    return series.to_numpy()
