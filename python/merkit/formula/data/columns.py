"""Columns as users store them, turned into arrays of numbers or dates, or into factors."""

from __future__ import annotations

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.factors import Factor, logical, text_factor
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.values import Value


def read_column(array: Any, name: str) -> Value:
    """Convert a NumPy or pandas array to a value. The result may share its memory."""
    if isinstance(array, np.ndarray):
        kind = array.dtype.kind
        if kind in "fiumM":
            return array
        if kind == "b":
            return logical(array)
        if kind == "c":
            raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
        return _read_objects(array.astype(str) if kind == "S" else array, name)
    if isinstance(array, pd.Categorical):
        dtype = array.dtype
        return Factor(array.codes, Levels(dtype.categories), "ordered" if dtype.ordered else "factor")
    return _read_extension(array, name)


def from_arrow_dictionary(array: Any) -> Any:
    """Return an Arrow dictionary array that pandas wraps as a Categorical, and any other array as it is."""
    if isinstance(array.dtype, pd.ArrowDtype) and hasattr(array.dtype.pyarrow_dtype, "index_type"):
        return array.__arrow_array__().to_pandas().array
    return array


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
