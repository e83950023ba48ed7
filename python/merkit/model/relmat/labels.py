"""The labels of a known relation, which match the data's however either is stored."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.data.levels import Codes, CombinedLevels, Levels, label_of
from merkit.formula.messages import listing
from merkit.model.relations import Relation


class Labels(Levels):
    """Levels that are numbers or text. The number 7 matches 7.0 and "7", and "a:b" a combination."""

    @classmethod
    def of(cls, values: pd.Series[Any]) -> Labels:
        """Read values of which none is missing. They may repeat."""
        values = values.infer_objects()
        if values.dtype.kind in "iufM":
            return cls(Levels(pd.Index(values)).own_labels())
        entries = values.tolist()
        texts = entries if set(map(type, entries)) <= {str} else list(map(label_of, entries))
        return cls(np.array(texts, dtype=object))

    def locate(self, others: Levels) -> Codes:
        """Return the position here of each of the other levels, or -1 where it has none."""
        if isinstance(others, CombinedLevels):
            others = Levels.from_labels(others.labels)
        if not (self.may_be_text or others.may_be_text):
            own, theirs = self.own_labels(), others.own_labels()
            if own.dtype.kind == theirs.dtype.kind == "i":  # then no label need be written
                return np.asarray(own.get_indexer(theirs))
        return super().locate(others)


class KnownRelation(Relation):
    """A relation with no parameter, among labelled levels."""

    levels: Labels

    def __len__(self) -> int:
        return len(self.levels)

    def __repr__(self) -> str:
        return f"<{self.name} of {len(self):,} levels>"

    @abstractmethod
    def links(self) -> Any:
        """Return a sparse matrix with an entry for each pair of levels that are directly related."""

    def _find_blocks(self) -> NDArray[np.intp]:
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self.links(), directed=False)[1], dtype=np.intp)

    def to_frame(self) -> pd.DataFrame:
        """Return the covariance among all the levels, as a dense matrix.

        Returns
        -------
        pandas.DataFrame
            With the levels' labels on both sides. For a pedigree, the additive relationship matrix.

        Examples
        --------
        >>> mk.pedigree(["calf"], sire=["bull"], dam=["cow"]).to_frame().round(2)
              calf  bull  cow
        calf   1.0   0.5  0.5
        bull   0.5   1.0  0.0
        cow    0.5   0.0  1.0
        """
        none, labels = np.empty(0), self.levels.own_labels()
        half = self.times_root(none, np.eye(len(self)), transposed=True)
        return pd.DataFrame(self.times_root(none, half), labels, labels)


def as_column(given: Any, what: str) -> pd.Series[Any]:
    """Return a column from any library as a Series of plain values, numbered from 0."""
    if not isinstance(given, pd.Series | pd.Index | pd.Categorical | np.ndarray):
        convert = getattr(given, "to_pylist", None) or getattr(given, "to_list", None)
        given = given if convert is None else convert()
        given = np.array(given, dtype=object)  # so that a None does not make integers into floats
    if isinstance(given, pd.MultiIndex):
        given = pd.Index([":".join(map(label_of, key)) for key in given])
    if given.ndim != 1:
        raise DataError(f"{what} must be a column of labels, such as data['id'], not {given!r:.60}.")
    column = pd.Series(given).reset_index(drop=True)
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column


def distinct_labels(given: Any, what: str) -> Labels:
    """Read the labels of a matrix's rows."""
    column = as_column(given, what)
    if column.isna().any():
        raise DataError(f"{what} hold a missing value, at position {int(column.isna().to_numpy().argmax())}.")
    labels = Labels.of(column)
    if len(repeats := np.flatnonzero(labels.own_labels().duplicated())):
        raise DataError(f"{what} must differ, but {listing(labels.take(repeats))} is there more than once.")
    return labels
