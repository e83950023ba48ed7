"""The levels of a factor. Their labels are written only when someone asks for them."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.formula.text.syntax import format_number
from merkit.lazy import cached_property

Codes = NDArray[np.signedinteger[Any]]

_FEW = 1_000  # levels, whose labels cost little to write


def label_of(value: object) -> str:
    """Write a value as a level's label. The numbers 308 and 308.0 both give "308"."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        # Through str, so that a single-precision 0.1 is not 0.100000001490116.
        number = float(str(value))
        return str(int(number)) if number.is_integer() and abs(number) < 1e19 else format_number(number)
    if isinstance(value, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value))
    return str(value)


def as_list(values: Any) -> list[Any]:
    """Return the entries of an array or an index, by the quickest route."""
    array: Any = getattr(values, "array", None)
    # Asking Arrow for its strings takes a seventh of the time that pandas does.
    is_arrow_text = type(array) is pd.arrays.ArrowStringArray
    entries: list[Any] = array.__arrow_array__().to_pylist() if is_arrow_text else values.tolist()
    return entries


class Levels(Sequence[str]):
    """A sequence of labels, made on first use from the values that they stand for.

    Parameters
    ----------
    values : numpy.ndarray or pandas.Index
        The distinct values, in level order.
    originals : array, optional
        The same as the data stored them, where reading changed them, as it does times with a zone.
    """

    def __init__(self, values: Any, originals: Any = None) -> None:
        self._values = values
        self._originals = originals
        self._size = len(values)

    @classmethod
    def from_labels(cls, labels: Sequence[str]) -> Levels:
        """Make levels that are their own labels."""
        return cls(np.array(labels, dtype=object))

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, position: int) -> str: ...
    @overload
    def __getitem__(self, position: slice) -> Sequence[str]: ...
    def __getitem__(self, position: int | slice) -> str | Sequence[str]:
        return self.labels[position]

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Levels | list | tuple) and self.labels == list(other))

    def __repr__(self) -> str:
        return f"<{self._size} levels>"

    @cached_property
    def labels(self) -> list[str]:
        """The labels as a list."""
        return self._write_labels()

    @property
    def values(self) -> list[Any]:
        """The values that the labels stand for."""
        return list(pd.Index(self._values).tolist())

    @property
    def may_be_text(self) -> bool:
        """Whether the values can be strings, judged by their type alone."""
        return self._values.dtype.kind in "OU"

    @property
    def array(self) -> NDArray[Any] | None:
        """The values, if they are plain numbers, dates or durations."""
        dtype = None if self.may_be_text else self._values.dtype
        return np.asarray(self._values) if isinstance(dtype, np.dtype) and dtype.kind in "iufmM" else None

    def followed_by(self, others: Levels) -> Levels:
        """Return these levels and then some others."""
        if (arrays := self._comparable(others)) is None:
            return Levels.from_labels(self.labels + others.labels)
        return Levels(np.concatenate(arrays))

    def take(self, positions: Codes) -> Levels:
        """Return some of the levels."""
        return Levels(
            self._values[positions], None if self._originals is None else self._originals[positions]
        )

    def with_originals(self, originals: Any) -> Levels:
        """Return the same levels, knowing how the data stored each."""
        return Levels(self._values, originals)

    def own_labels(self) -> pd.Index:
        """Return the levels as the data's own values, so that results by level can be merged with the data.

        Whole numbers are integers, also where missing values had made the column one of floats.
        """
        values = self._values if self._originals is None else self._originals
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.itemsize not in (4, 8):
            values = values.astype(np.float64)  # an Index has no such width
        try:
            index: pd.Index = pd.Index(values, tupleize_cols=False, copy=True).rename(None)
        except UnicodeError:  # undecodable text, which only an index of objects can hold
            index = pd.Index(values, dtype=object, copy=True)
        if index.dtype.kind not in "iuf":
            return index
        numbers = index.to_numpy(dtype=getattr(index.dtype, "numpy_dtype", None))
        is_whole = (
            numbers.dtype.kind == "f" and ((np.abs(numbers) < 2.0**63) & (numbers == np.trunc(numbers))).all()
        )
        return pd.Index(numbers.astype(np.int64) if is_whole else numbers)

    def locate(self, others: Levels) -> Codes:
        """Return the position here of each of the other levels, or -1 where it has none."""
        if (arrays := self._comparable(others)) is not None:
            return _locate_values(*arrays)
        positions = np.array([self._positions.get(key, -1) for key in others._keys()], dtype=np.int64)
        # A number also matches its other spellings, such as "308.0" and "0308". Two texts must be equal.
        if self.may_be_text != others.may_be_text and (positions < 0).any():
            spellings: dict[str, int] = {}
            for position, label in enumerate(map(_as_number, self.labels)):
                spellings[label] = -1 if label in spellings else position
            for unmatched in np.flatnonzero(positions < 0):
                positions[unmatched] = spellings.get(_as_number(others.labels[unmatched]), -1)
        return positions

    def _comparable(self, others: Levels) -> tuple[NDArray[Any], NDArray[Any]] | None:
        """Return both sets of values in one type, if they are many and that changes no label."""
        if (
            len(self) + len(others) <= _FEW
            or (ours := self.array) is None
            or (theirs := others.array) is None
        ):
            return None
        kinds = {ours.dtype.kind, theirs.dtype.kind}
        if kinds <= set("iuf"):
            is_exact = all(
                (own.dtype.kind != "f" or own.itemsize == 8) and np.abs(own).max(initial=0) < 2**53
                for own in (ours, theirs)
            )
            common = np.dtype(np.float64 if "f" in kinds else np.int64)
            return (ours.astype(common), theirs.astype(common)) if is_exact else None
        if len(kinds) > 1:
            return None
        common = np.result_type(ours, theirs)
        arrays = ours.astype(common), theirs.astype(common)
        pairs = zip(arrays, (ours, theirs), strict=True)  # a finer unit has a shorter range
        return arrays if all((new.astype(old.dtype) == old).all() for new, old in pairs) else None

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {key: position for position, key in enumerate(self._keys())}

    def _keys(self) -> Sequence[Hashable]:
        return self.labels

    def _write_labels(self) -> list[str]:
        if self._values.dtype.kind in "fmM":
            return list(map(label_of, np.asarray(self._values)))
        entries = as_list(self._values)
        return entries if set(map(type, entries)) == {str} else list(map(label_of, entries))


class CombinedLevels(Levels):
    """The combinations that occur of several factors' levels: one array of codes for each factor."""

    def __init__(self, parts: Sequence[Levels], codes: Sequence[Codes], separator: str) -> None:
        self._parts = parts
        self._codes = codes
        self._separator = separator
        self._size = len(codes[0])

    @property
    def values(self) -> list[Any]:
        """The labels, since a combination has no other value."""
        return list(self.labels)

    @property
    def may_be_text(self) -> bool:
        """Always true."""
        return True

    def take(self, positions: Codes) -> Levels:
        """Return some of the combinations."""
        return CombinedLevels(self._parts, [codes[positions] for codes in self._codes], self._separator)

    def own_labels(self) -> pd.Index:
        """Return a MultiIndex with a level for each column that was combined, in the order written."""
        parts = [part.own_labels()[codes] for part, codes in zip(self._parts, self._codes, strict=True)]
        return pd.MultiIndex.from_arrays(
            [part.get_level_values(level) for part in parts for level in range(part.nlevels)]
        )

    def locate(self, others: Levels) -> Codes:
        """Match combinations part by part, since ("a:b", "c") and ("a", "b:c") share a label."""
        if isinstance(others, CombinedLevels):
            return super().locate(others)
        return Levels.from_labels(self.labels).locate(others)

    def _keys(self) -> list[tuple[str, ...]]:
        columns = zip(self._parts, self._codes, strict=True)
        return list(
            zip(*(map(part.labels.__getitem__, codes.tolist()) for part, codes in columns), strict=True)
        )

    def _write_labels(self) -> list[str]:
        return list(map(self._separator.join, self._keys()))


class PrefixedLevels(Levels):
    """Other levels with one text before each label, as the names of a factor's columns have."""

    def __init__(self, prefix: str, levels: Levels) -> None:
        self._prefix = prefix
        self._levels = levels
        self._size = len(levels)

    @property
    def values(self) -> list[Any]:
        """The labels."""
        return list(self.labels)

    @property
    def may_be_text(self) -> bool:
        """Always true."""
        return True

    def take(self, positions: Codes) -> Levels:
        """Return some of the levels."""
        return PrefixedLevels(self._prefix, self._levels.take(positions))

    def own_labels(self) -> pd.Index:
        """Return the labels."""
        return pd.Index(self.labels)

    def _write_labels(self) -> list[str]:
        return [self._prefix + label for label in self._levels]


ONE_LEVEL = Levels.from_labels(["1"])
"""The levels of a term that has no grouping factor."""


def _locate_values(ours: NDArray[Any], theirs: NDArray[Any]) -> Codes:
    """Match values as their labels would, writing labels only for doubles that nearly agree."""
    positions = np.full(len(theirs), -1, dtype=np.int64)
    if not len(ours):
        return positions
    order = np.argsort(ours, kind="stable")
    after = np.searchsorted(ours[order], theirs)
    neighbours = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(ours) - 1)]
    is_equal = ours[neighbours[1]] == theirs
    positions[is_equal] = neighbours[1][is_equal]
    for near in neighbours if ours.dtype.kind == "f" else ():
        for at in np.flatnonzero(~is_equal & (np.abs(ours[near] - theirs) <= 2e-14 * np.abs(theirs))):
            if label_of(ours[near[at]]) == label_of(theirs[at]):
                positions[at] = near[at]
    return positions


def _as_number(label: str) -> str:
    for read in (int, float):
        try:
            return label_of(read(label))
        except ValueError:
            continue
    return label
