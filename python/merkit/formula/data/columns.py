"""Columns as users store them, turned into arrays of numbers or dates, or into factors."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError, MerkitError
from merkit.formula.data.factors import Factor, logical, text_factor
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.values import Value

_READY = (np.dtype(np.float64), np.dtype(np.int64))


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a library raises over a column's odd contents into an error that names the column."""
    try:
        yield
    except (MerkitError, MemoryError):
        raise
    except BaseException as error:
        # A panic in Polars is not an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"{name!r} cannot be read ({type(error).__name__}: {error!s:.200}). "
            "Convert it to numbers, text or dates."
        ) from error


def read_column(array: Any, name: str) -> Value:
    """Convert a NumPy or pandas array to a value. The result may share its memory."""
    if isinstance(array, np.ndarray) and array.dtype in _READY:
        return array
    if isinstance(array, pd.Categorical):
        dtype = array.dtype
        return Factor(array.codes, Levels(dtype.categories), "ordered" if dtype.ordered else "factor")
    with reading(name):
        if isinstance(array, np.ndarray):
            return _read_numpy(in_plain_form(array), name)
        return _read_extension(array, name)


def in_plain_form(array: NDArray[Any]) -> NDArray[Any]:
    """Convert the NumPy types that pandas cannot use: foreign byte order, bytes, records."""
    dtype = array.dtype
    if dtype.kind == "S":
        return np.char.decode(array, "utf-8", "backslashreplace").astype(object)
    if dtype.kind == "V":
        return np.fromiter(array.tolist(), dtype=object, count=len(array))
    return array if dtype.isnative else array.astype(dtype.newbyteorder("="))


def is_converted(array: Any) -> bool:
    """Tell whether reading may change a column's values: Python objects, periods, times with a zone."""
    if isinstance(array, np.ndarray):
        return bool(array.dtype == object)
    if isinstance(array.dtype, (pd.CategoricalDtype, pd.StringDtype)):
        return False
    return array.dtype.kind in "OM" and not _is_arrow_dictionary(array)


def from_arrow_dictionary(array: Any) -> Any:
    """Return an Arrow dictionary array that pandas wraps as a Categorical, and any other array as it is."""
    if _is_arrow_dictionary(array):
        with reading("An Arrow dictionary"):
            return array.__arrow_array__().to_pandas().array
    return array


def _is_arrow_dictionary(array: Any) -> bool:
    return isinstance(array.dtype, pd.ArrowDtype) and hasattr(array.dtype.pyarrow_dtype, "index_type")


def _read_numpy(array: NDArray[Any], name: str) -> Value:
    kind = array.dtype.kind
    if kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise DataError(
            f"{name!r} holds spans of months or years, whose length varies. Convert it to numbers."
        )
    if kind in "fiumM":
        return array
    if kind == "b":
        return logical(array)
    if kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    return _read_objects(array, name)


def _read_extension(array: Any, name: str) -> Value:
    array = from_arrow_dictionary(array)
    if isinstance(array, pd.Categorical):
        return read_column(array, name)
    if isinstance(array, pd.arrays.NumpyExtensionArray | pd.arrays.SparseArray):
        return read_column(np.asarray(array), name)
    kind, missing = array.dtype.kind, np.asarray(array.isna())
    if kind == "b":
        return logical(array.to_numpy(dtype=bool, na_value=False), missing)
    if kind in "iu" and not missing.any():
        return array.to_numpy(dtype=array.dtype.numpy_dtype)
    if kind == "f":
        return array.to_numpy(dtype=array.dtype.numpy_dtype, na_value=np.nan)
    if kind in "iu":
        return _read_integers(array.to_numpy(dtype=array.dtype.numpy_dtype, na_value=0), missing)
    if kind == "M":
        return _read_dates(array)
    if kind == "m":
        return pd.to_timedelta(array.astype(object)).to_numpy()
    return _read_objects(array, name)


def _read_integers(values: Any, missing: Any) -> Value:
    if np.abs(values).max(initial=0) <= 2**53:
        return np.where(missing, np.nan, values)
    # Doubles would merge such numbers, which can only be identifiers.
    codes, distinct = pd.factorize(values, sort=True)
    return Factor(np.where(missing, -1, codes), Levels(distinct))


def _read_dates(array: Any) -> Any:
    return pd.DatetimeIndex(pd.to_datetime(array, utc=True)).tz_localize(None).to_numpy()


def _read_objects(array: Any, name: str) -> Value:
    """Find out from its distinct entries what a column of Python objects holds."""
    try:
        codes, distinct = pd.factorize(array)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or other containers. Give it one number or label in each row."
        ) from None
    entries = distinct.tolist()
    types = set(map(type, entries))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if not entries:
        return np.full(len(codes), np.nan)
    if all_are(bool, np.bool_):
        return logical(np.array(entries, dtype=bool)[codes], codes < 0)
    if all_are(numbers.Integral) and (integers := np.array(entries)).dtype.kind in "iu":
        return _read_integers(integers[codes], codes < 0) if (codes < 0).any() else integers[codes]
    if all_are(numbers.Real, decimal.Decimal) and not all_are(numbers.Integral):
        return np.array([*entries, np.nan], dtype=np.float64)[codes]
    if all_are(datetime.date, np.datetime64):
        return _read_dates([*entries, None])[codes]
    return text_factor(codes, entries if types == {str} else list(map(label_of, entries)))
