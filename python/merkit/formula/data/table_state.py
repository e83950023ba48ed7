"""A table as plain JSON and plain arrays, for a saved file that holds no pickle."""

from __future__ import annotations

import datetime
import decimal
import json
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.data.columns import from_arrow_dictionary, in_plain_form
from merkit.formula.data.unused_labels import without_unused_labels

Description = dict[str, Any]

_PLAIN_KINDS = "biufcmM"
_TEXT_PER_ROW = 100
_READERS: dict[str, Callable[[Any], object]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "tuple": lambda entries: tuple(map(_unpack_object, entries)),
}


def pack_table(
    names: list[str], index: pd.Index, columns: list[Any]
) -> tuple[Description, dict[str, NDArray[Any]]]:
    """Describe a table, and collect the arrays that the description names."""
    packer = _Packer()
    description = {
        "n_rows": len(index),
        "names": list(names),
        "index": packer.index(index),
        "columns": [packer.column(column) for column in columns],
    }
    return description, packer.arrays


def unpack_table(
    description: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> tuple[list[str], pd.Index, list[Any]]:
    """Return the names, index and columns that `pack_table` was given."""
    unpacker = _Unpacker(arrays)
    try:
        names, index = description["names"], unpacker.index(description["index"])
        columns = [unpacker.array(column) for column in description["columns"]]
        if not isinstance(names, list) or [type(name) for name in names] != [str] * len(columns):
            raise ValueError("the names do not match the columns")
        if any(len(part) != description["n_rows"] for part in (index, *columns)):
            raise ValueError("the columns differ in length")
        if not columns and len(index):  # whoever uses the table would allocate that many rows
            raise ValueError("there are rows but no columns")
    except Exception as error:  # pandas and PyArrow reject bad parts with many kinds of exception
        raise DataError(f"The saved data are damaged ({type(error).__name__}: {error}).") from error
    return list(names), index, columns


def _pack_object(value: object) -> Any:
    """Write one Python object. One of an unknown type is kept as its text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return ["timedelta", str(pd.Timedelta(value))]
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return ["float", repr(float(value))]
    if isinstance(value, decimal.Decimal):
        return ["decimal", str(value)]
    if isinstance(value, datetime.datetime | np.datetime64):
        return ["timestamp", pd.Timestamp(value).isoformat()]
    if isinstance(value, datetime.date):
        return ["date", value.isoformat()]
    if isinstance(value, tuple):
        return ["tuple", list(map(_pack_object, value))]
    return None if value is None else str(value)


def _unpack_object(packed: Any) -> object:
    if packed is None or isinstance(packed, str | int):
        return packed
    tag, content = packed
    return _READERS[tag](content)


def _array_of(index: Any) -> Any:
    return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.array


class _Packer:
    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}

    def index(self, index: Any) -> Description:
        names = list(map(_pack_object, index.names))
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        arrays = (_array_of(index.get_level_values(level)) for level in range(index.nlevels))
        levels = [self.column(without_unused_labels(array)) for array in arrays]
        return {"names": names, "levels": levels, "multi": isinstance(index, pd.MultiIndex)}

    def column(self, array: Any) -> Description:
        """Pack a column as it is, or else as text, or else as missing.

        If a model uses it and that changes the model, saving finds out when it rebuilds the design.
        """
        earlier = dict(self.arrays)
        for convert in (lambda: array, lambda: np.array(list(map(str, array)), dtype=object)):
            try:
                packed = self.array(convert())
                if packed["kind"] != "plain":
                    json.dumps(packed)
                    _Unpacker(self.arrays).array(packed)
            except MemoryError:
                raise
            except Exception:  # odd types fail with many kinds of exception
                self.arrays = dict(earlier)
            else:
                return packed
        return self.array(np.full(len(array), None))

    def array(self, array: Any) -> Description:
        array = from_arrow_dictionary(array)
        dtype = array.dtype
        if isinstance(dtype, pd.SparseDtype):
            return self.array(np.asarray(array))
        if isinstance(dtype, np.dtype) and dtype.kind in _PLAIN_KINDS:
            return {"kind": "plain", "values": self._store(array)}
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "kind": "categorical",
                "codes": self._store(array.codes),
                "categories": self.array(_array_of(array.categories)),
                "ordered": bool(array.ordered),
            }
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"kind": "zoned", "values": self._store(array.tz_convert(None)), "zone": str(dtype.tz)}
        if isinstance(dtype, pd.PeriodDtype):
            return {"kind": "period", "values": self._store(array.asi8), "dtype": str(dtype)}
        if isinstance(dtype, pd.IntervalDtype):
            left, right = (self.array(_array_of(side)) for side in (array.left, array.right))
            return {"kind": "interval", "left": left, "right": right, "closed": array.closed}
        if dtype.kind in "biuf":
            values = self._store(array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)))
            return {"kind": "nullable", "values": values, "missing": self._store(array.isna())}
        return self._objects(array)

    def _objects(self, array: Any) -> Description:
        objects = in_plain_form(array) if isinstance(array, np.ndarray) else np.asarray(array, dtype=object)
        try:
            codes, distinct = pd.factorize(objects)
        except TypeError:  # lists and the like, which no formula can use
            codes, distinct = pd.factorize(np.array([str(entry) for entry in objects], dtype=object))
        return {
            "kind": "objects",
            "codes": self._store(codes.astype(np.int32)),
            "entries": list(map(_pack_object, distinct)),
            "dtype": str(array.dtype) if isinstance(array.dtype, pd.StringDtype) else "object",
        }

    def _store(self, array: Any) -> str:
        key = f"table_{len(self.arrays)}"
        self.arrays[key] = np.array(array)
        return key


class _Unpacker:
    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._arrays = arrays
        self._fetched: set[str] = set()

    def index(self, packed: Description) -> Any:
        names = list(map(_unpack_object, packed["names"]))
        if "range" in packed:
            return pd.RangeIndex.from_range(range(*packed["range"])).set_names(names)
        levels = [pd.Index(array, dtype=array.dtype) for array in map(self.array, packed["levels"])]
        return (pd.MultiIndex.from_arrays(levels) if packed["multi"] else levels[0]).set_names(names)

    def array(self, packed: Description) -> Any:
        kind = packed["kind"]
        if kind == "plain":
            return self._fetch(packed["values"], _PLAIN_KINDS)
        if kind == "categorical":
            categories = self.array(packed["categories"])
            dtype = pd.CategoricalDtype(pd.Index(categories, dtype=categories.dtype), packed["ordered"])
            return pd.Categorical.from_codes(self._fetch(packed["codes"], "i"), dtype=dtype)
        if kind == "zoned":
            return self._zoned(pd.DatetimeIndex(self._fetch(packed["values"], "M"), tz="UTC"), packed["zone"])
        if kind == "period":
            period: Any = pd.api.types.pandas_dtype(packed["dtype"])
            return pd.arrays.PeriodArray(self._fetch(packed["values"], "i"), dtype=period)
        if kind == "interval":
            left, right = self.array(packed["left"]), self.array(packed["right"])
            return pd.arrays.IntervalArray.from_arrays(left, right, closed=packed["closed"])
        if kind == "nullable":
            nullable: Any = pd.array(self._fetch(packed["values"], "biuf"))
            nullable[self._fetch(packed["missing"], "b")] = pd.NA
            return nullable
        if kind == "objects":
            return self._objects(packed)
        raise ValueError(f"unknown kind of column {kind!r}")

    def _objects(self, packed: Description) -> Any:
        entries = np.fromiter([*map(_unpack_object, packed["entries"]), None], dtype=object)
        codes = self._fetch(packed["codes"], "i")
        if ((codes < -1) | (codes >= len(entries) - 1)).any():
            raise ValueError("a code names no entry")
        # Objects share one copy of a long entry, where an array of strings would repeat it in every row.
        lengths = np.array([len(entry) if isinstance(entry, str) else 0 for entry in entries])
        if lengths[codes].sum() > _TEXT_PER_ROW * len(codes) + lengths.sum():
            return entries[codes]
        # Before pandas 3, "str" is not a dtype that keeps missing values.
        if packed["dtype"] == "string" or (packed["dtype"] == "str" and pd.Index([""]).dtype != object):
            return pd.array(entries[codes], dtype=packed["dtype"])
        return entries[codes]

    @staticmethod
    def _zoned(moments: pd.DatetimeIndex, zone: str) -> Any:
        try:
            return moments.tz_convert(zone).array
        except (KeyError, ValueError):  # the moments are right even where the zone is unknown
            return moments.array

    def _fetch(self, key: str, kinds: str) -> Any:
        if key in self._fetched:  # each mention would cost a copy
            raise ValueError(f"{key} is named twice")
        self._fetched.add(key)
        array = np.array(self._arrays[key])
        if array.ndim != 1 or array.dtype.kind not in kinds:
            raise ValueError(f"{key} has type {array.dtype} and shape {array.shape}")
        return array.astype(array.dtype.newbyteorder("="), copy=False)
