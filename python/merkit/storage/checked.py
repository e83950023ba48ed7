"""A file's values and arrays, each given out only if it has the expected type and size."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from merkit.storage.archive import Arrays, StoredArrays


class CheckedArrays:
    """Arrays by name. One of the wrong shape is never inflated."""

    def __init__(self, arrays: Arrays | StoredArrays) -> None:
        self.unchecked = arrays

    def shape(self, name: str) -> tuple[int, ...]:
        """Return an array's shape."""
        arrays = self.unchecked
        return arrays.shape(name) if isinstance(arrays, StoredArrays) else arrays[name].shape

    def length(self, name: str, most: int) -> int:
        """Return the length of an array whose size the model only bounds."""
        if math.prod(shape := self.shape(name)) > most or not shape:
            raise ValueError(f"the array {name} has shape {shape}")
        return shape[0]

    def array(self, name: str, *shape: int, dtype: Any = np.float64) -> Any:
        """Return an array of this shape, and of this type unless that is None."""
        if (found := self.shape(name)) != shape:
            raise ValueError(f"the array {name} has shape {found}")
        array = self.unchecked[name]
        if dtype is not None and array.dtype != dtype:
            raise ValueError(f"the array {name} has type {array.dtype}")
        return array

    def bounded(self, name: str, most: int) -> Any:
        """Return an array of doubles, of any shape with at most so many entries."""
        if math.prod(shape := self.shape(name)) > most:
            raise ValueError(f"the array {name} has shape {shape}")
        return self.array(name, *shape)

    def optional(self, name: str | None, *shape: int) -> Any:
        """Return an array of doubles, if there is a name."""
        return None if name is None else self.array(name, *shape)

    def positions(self, name: str, count: int, limit: int, lowest: int = 0) -> Any:
        """Return positions below `limit`, as the core takes them."""
        positions = self.array(name, count, dtype=np.int64)
        if ((positions < lowest) | (positions >= limit)).any():
            raise ValueError(f"the array {name} points outside its matrix")
        return positions.astype(np.int32)

    def sparse(self, saved: dict[str, Any], n_rows: int, n_columns: int) -> Any:
        """Return a SciPy matrix in coordinate form, given the names of its rows, columns and values."""
        from scipy import sparse

        values = self.array(saved["values"], self.length(saved["values"], n_rows * n_columns))
        rows = self.positions(saved["rows"], len(values), n_rows)
        columns = self.positions(saved["columns"], len(values), n_columns)
        return sparse.coo_matrix((values, (rows, columns)), shape=(n_rows, n_columns))


def typed(value: Any, kind: Any) -> Any:
    """Return a value of the description, if it is of this type."""
    if not isinstance(value, kind):
        raise ValueError(f"{value!r:.40} stands where there should be a {getattr(kind, '__name__', kind)}")
    return value


def texts(values: Any) -> tuple[str, ...]:
    """Return a list of the description, if it holds text alone."""
    return tuple(typed(value, str) for value in typed(values, list))
