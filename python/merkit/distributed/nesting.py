"""Finding the factor within which all random terms nest, and sending each of its levels to one shard."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.distributed.cluster import Cluster, Pieces, Remote, exchange, lazily, split_by, unpacked
from merkit.distributed.recipe import ROW, Batch, Recipe, in_order
from merkit.errors import DataError, FormulaError
from merkit.formula import Levels
from merkit.formula.data.factors import Factor
from merkit.formula.text.syntax import Node

Keys = NDArray[np.uint64]

_LARGEST_WHOLE = 1e15


class Outer(NamedTuple):
    """The variables whose combinations divide the rows into independent parts.

    Attributes
    ----------
    is_written : bool
        Whether every term has them, as in ``(1 | a/b)``. If not, the nesting is a fact of the fitted rows.
    """

    factors: tuple[Node, ...]
    is_written: bool

    @property
    def name(self) -> str:
        """The factor as a formula has it."""
        return ":".join(node.text for node in self.factors)


def keys_of(factors: Iterable[Factor]) -> Keys:
    """Hash each row's combination of levels. A level has one key wherever it is, however it is stored."""
    keys: Keys = np.zeros(1, dtype=np.uint64)
    for factor in factors:
        keys = pd.util.hash_array(keys + factor.spread(_level_keys(factor.levels), 0))
    return keys


def _level_keys(levels: Levels) -> Keys:
    """Hash labels. Those of whole numbers are hashed as numbers, which spares writing them."""
    values = levels.array
    if values is not None and values.dtype.kind in "iuf":
        numbers = values.astype(float)
        if ((np.abs(numbers) < _LARGEST_WHOLE) & (numbers == np.rint(numbers))).all():
            return pd.util.hash_array(numbers.astype(np.int64))
    labels = pd.Series(levels.labels, dtype=object)
    keys = pd.util.hash_array(labels.to_numpy(), categorize=False)
    is_whole = labels.str.fullmatch(r"0|-?[1-9][0-9]{0,14}").to_numpy(dtype=bool)
    keys[is_whole] = pd.util.hash_array(labels[is_whole].to_numpy().astype(np.int64))
    return keys


def shard_of(keys: Keys, count: int) -> NDArray[np.intp]:
    """Return the shard that each key belongs to."""
    return (keys % np.uint64(count)).astype(np.intp)


def find_outer(cluster: Cluster, recipe: Recipe, parts: Sequence[Remote]) -> Outer:
    """Return the factor that every term lies within, or refuse the model."""
    if not recipe.terms:
        raise FormulaError(
            f"The formula {recipe.formulas[0]} has no random term. Add one, such as + (1 | group)."
        )
    for term in recipe.terms:
        if not term.factors:
            raise DataError(
                f"{term.source} correlates all the rows, so its likelihood cannot be divided among workers."
            )
    shared = frozenset.intersection(*(term.grouping for term in recipe.terms))
    if shared:
        return Outer(tuple(node for node in recipe.terms[0].factors if node.text in shared), True)

    names, strays = list(recipe.groups), []
    keys = cluster.map(partial(_combinations, recipe), parts)
    for name in names:
        gathered = exchange(partial(_split_by_level, name, len(parts)), len(parts), keys)
        strays.append(cluster.total(partial(_strays, name, names), cluster.hold(gathered)))
    sizes, counts = map(np.array, zip(*strays, strict=True))
    outer = int(sizes.argmin())
    if not counts[:, outer].any():
        return Outer(recipe.groups[names[outer]], False)
    inner = int(counts[:, outer].argmax())
    count, within, around = counts[inner, outer], names[inner], names[outer]
    raise DataError(
        f"The random terms are crossed: {count:,} level{'s' * int(count > 1)} of {within} "
        f"{'lie' if count > 1 else 'lies'} in more than one level of {around}. Over a cluster every term "
        "must nest within one outer factor, so that the likelihood is a sum over its levels. If the labels "
        f"of {within} only repeat in each {around}, write (1 | {around}/{within}). Otherwise make one of the "
        "two a fixed effect, or pass data.compute() to fit in one process."
    )


def shuffled(cluster: Cluster, recipe: Recipe, outer: Outer, parts: Sequence[Remote]) -> list[Remote]:
    """Return as many partitions, each with whole levels of the outer factor."""
    gathered = exchange(partial(_split_by_outer, recipe, outer, len(parts)), len(parts), parts)
    return cluster.hold([lazily(partial(_joined, recipe.witnesses[:0]), own) for own in gathered])


def _split_by_outer(recipe: Recipe, outer: Outer, count: int, part: pd.DataFrame) -> Pieces:
    """Rows that the model does not use may go anywhere, so those with no group do not crowd one shard."""
    batch = Batch(recipe, part)
    by_level = shard_of(keys_of(map(batch.factor, outer.factors)), count)
    return split_by(np.where(batch.is_used, by_level, batch.frame[ROW] % count)[batch.is_own], part)


def _joined(empty: pd.DataFrame, packed: pd.DataFrame) -> pd.DataFrame:
    return in_order([empty, *unpacked(packed)])


def _combinations(recipe: Recipe, part: pd.DataFrame) -> pd.DataFrame:
    batch = Batch(recipe, part)
    keys = {name: keys_of(map(batch.factor, factors)) for name, factors in recipe.groups.items()}
    return pd.DataFrame(keys)[batch.is_used].drop_duplicates(ignore_index=True)


def _split_by_level(name: str, count: int, keys: pd.DataFrame) -> Pieces:
    return split_by(shard_of(keys[name].to_numpy(), count), keys)


def _strays(inner: str, names: list[str], packed: pd.DataFrame) -> tuple[int, NDArray[np.int64]]:
    """Count the levels of `inner`, and for each factor, those that lie in more than one of its own."""
    if not len(packed):
        return 0, np.zeros(len(names), dtype=np.int64)
    keys = pd.concat(unpacked(packed), ignore_index=True)
    homes = keys.groupby(keys[inner].to_numpy())[names].nunique()
    return len(homes), np.asarray((homes > 1).sum(), dtype=np.int64)
