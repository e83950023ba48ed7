"""The additive relationships of a pedigree, kept as each individual's parents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit import _core
from merkit.errors import DataError, DataWarning, warn
from merkit.formula.messages import listing
from merkit.model.keywords import explains_keywords
from merkit.model.relmat.labels import KnownRelation, Labels, as_column

Codes = NDArray[np.intp]

# What stands for an unknown parent, unless an individual has it as its id.
_UNKNOWN = ("", "0", "-1", "NA", "nan", "NaN", "None", "<NA>", ".", "*")
_UNKNOWN_NUMBERS = (0, -1)


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree(KnownRelation):
    """What `pedigree` returns, for ``relmat=``."""

    levels: Labels
    parents: Codes  # a column each for the sire and the dam, with -1 for unknown

    name = "pedigree"

    def inbreeding(self) -> pd.Series[float]:
        """Return each individual's coefficient of inbreeding.

        Returns
        -------
        pandas.Series
            By id, including the founders that had no row of their own.

        Examples
        --------
        >>> herd = mk.pedigree(["c", "d", "e"], sire=["a", "a", "c"], dam=["b", None, "d"])
        >>> herd.inbreeding().nlargest(1).round(3)
        e    0.125
        Name: inbreeding, dtype: float64
        """
        return pd.Series(self.variances - 1, self.levels.own_labels(), name="inbreeding")

    def links(self) -> Any:
        """Return a sparse matrix with an entry for each child and parent."""
        from scipy import sparse

        children, sides = np.nonzero(self.parents >= 0)
        places = children, self.parents[children, sides]
        return sparse.csr_matrix((np.ones(len(children)), places), shape=(len(self),) * 2)

    def _to_core(self) -> _core.Relation:
        return _core.pedigree_relation(
            self.parents[:, 0].astype(np.int32), self.parents[:, 1].astype(np.int32)
        )


@explains_keywords
def pedigree(id: Any, sire: Any, dam: Any) -> Pedigree:
    """Describe the additive genetic relationships among individuals, with inbreeding, for ``relmat=``.

    The relationship matrix is never formed, so the pedigree may be large.

    Parameters
    ----------
    id, sire, dam : array_like
        Labels, with an entry for each individual, in any order. A row may be repeated. An unknown parent is
        missing, ``""`` or 0. A parent with no row of its own is a founder.

    Returns
    -------
    Pedigree
        To pass in ``relmat=``, under the name of the column that holds the individuals.

    Raises
    ------
    DataError
        If an individual is its own ancestor, two of its rows disagree, or a parent is spelt unlike its id.

    References
    ----------
    Henderson, C. R. (1976). A simple method for computing the inverse of a numerator relationship matrix used
    in prediction of breeding values. *Biometrics* 32, 69-83.

    Examples
    --------
    >>> mk.pedigree(["c", "d", "e"], sire=["a", "a", "c"], dam=["b", None, "d"])
    <pedigree of 5 levels>
    """
    columns = [as_column(given, name) for given, name in ((id, "id"), (sire, "sire"), (dam, "dam"))]
    lengths = list(map(len, columns))
    if len(set(lengths)) > 1 or not lengths[0]:
        raise DataError(
            f"id, sire and dam need an entry for each individual, but have the lengths {lengths}."
        )
    own, levels = _factorized(columns[0])
    if (is_blank := (own < 0) | (columns[0] == "").to_numpy(bool, na_value=False)).any():
        raise DataError(f"The pedigree's id is missing at position {is_blank.argmax()}. Drop that row.")
    count = len(levels)
    sires, levels = _parent_codes(columns[1], levels)
    dams, levels = _parent_codes(columns[2], levels)
    rows, parents = np.column_stack([sires, dams]), np.full((len(levels), 2), -1)
    parents[own] = rows
    for row in np.flatnonzero((parents[own] != rows).any(axis=1)):
        one, other = (_name_parents(levels, pair) for pair in (rows[row], parents[own[row]]))
        raise DataError(f"The pedigree has rows for {levels[own[row]]!r} that disagree: {one}, and {other}.")
    _require_one_spelling(levels, count)
    result = Pedigree(levels, parents)
    _require_no_loop(result)
    if len(both := np.intersect1d(sires[sires >= count], dams)):
        warn(
            f"In the pedigree, {listing(levels.take(both))} has no row, and is both a sire and a dam. It is "
            "taken as one individual. If it stands for an unknown parent, replace it by None.",
            DataWarning,
        )
    return result


def _factorized(column: pd.Series[Any]) -> tuple[Codes, Labels]:
    """Return each entry's label in order of appearance, or -1 where it is missing."""
    is_present, codes = column.notna().to_numpy(), np.full(len(column), -1)
    codes[is_present], distinct = pd.factorize(Labels.of(column[is_present]).own_labels())
    return codes, Labels.of(pd.Series(distinct))


def _parent_codes(column: pd.Series[Any], levels: Labels) -> tuple[Codes, Labels]:
    """Find some parents among the levels, to which those with no row are added."""
    codes, named = _factorized(column)
    places = levels.locate(named).astype(np.intp)
    absent = np.flatnonzero(places < 0)
    founders = absent[~_is_unknown(named.own_labels()[absent])]
    places[founders] = len(levels) + np.arange(len(founders))
    if len(founders):
        known, new = levels.own_labels(), named.own_labels()[founders]
        if named.may_be_text and not levels.may_be_text and new.str.fullmatch(r"[1-9]\d{0,17}").all():
            new = new.astype(np.int64)
        levels = Labels.of(pd.Series(known.append(new)))
    return np.append(places, -1)[codes], levels


def _is_unknown(labels: pd.Index) -> NDArray[np.bool_]:
    if labels.dtype.kind in "iuf":
        return labels.isin(_UNKNOWN_NUMBERS)
    texts = labels.astype(str).str.strip().str.removesuffix(".0")
    return np.asarray(texts.str.lstrip("0").isin([""]) | texts.isin(_UNKNOWN))


def _require_one_spelling(levels: Labels, count: int) -> None:
    """Refuse a parent with no row that is one of the first `count` labels but for spaces or zeros.

    It would be a founder of its own, and cut its children off from their relatives.
    """
    if count == len(levels) or not levels.may_be_text:
        return
    bare = levels.own_labels().str.strip().str.replace(r"^0*(\d+)(?:\.0+)?$", r"\1", regex=True)
    if len(clashes := np.flatnonzero(bare[count:].isin(bare[:count]))):
        parent = count + int(clashes[0])
        individual = int((bare == bare[parent]).argmax())
        raise DataError(
            f"The pedigree has no row for the parent {levels[parent]!r}, but has one for "
            f"{levels[individual]!r}. Write the three columns alike; or if these are two individuals, give "
            "the parent a row."
        )


def _name_parents(levels: Labels, pair: Codes) -> str:
    sire, dam = (repr(levels[code]) if code >= 0 else "unknown" for code in pair)
    return f"sire {sire} with dam {dam}"


def _require_no_loop(given: Pedigree) -> None:
    """Refuse a pedigree in which an individual is its own ancestor, and name the line of descent."""
    from scipy.sparse.csgraph import connected_components

    levels, links = given.levels, given.links()
    children, elders = links.nonzero()
    circles = connected_components(links, connection="strong")[1]
    in_loop = circles[children] == circles[elders]
    if not in_loop.any():
        return
    parent_in_loop = dict(zip(children[in_loop].tolist(), elders[in_loop].tolist(), strict=True))
    seen: dict[int, int] = {}
    current = int(children[in_loop][0])
    while current not in seen:
        seen[current], current = len(seen), parent_in_loop[current]
    line = [repr(levels[code]) for code in [*list(seen)[seen[current] :], current]]
    shown = line if len(line) <= 10 else [*line[:8], "...", line[-1]]
    advice = "Correct one of those rows."
    if levels[current] in _UNKNOWN:
        advice = f"Since {line[0]} is an id, it cannot also stand for an unknown parent: use None for those."
    raise DataError(
        f"The pedigree has a loop: {line[0]} is its own ancestor ({' -> '.join(shown)}, from child to "
        f"parent). {advice}"
    )
