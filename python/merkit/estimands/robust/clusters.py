"""Clusters of rows that are independent of each other."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.estimands.least_squares import related_sets
from merkit.estimands.smooths import smooth_effects
from merkit.fit.record import Fit
from merkit.formula import RandomDesign
from merkit.formula.data.arguments import require_same_order
from merkit.formula.data.columns import read_column
from merkit.formula.data.sources import own_array
from merkit.formula.data.values import as_factor
from merkit.model.arguments import name_among
from merkit.model.random_effects import RandomEffects


class Clusters(NamedTuple):
    """A partition of the rows of positive weight.

    Attributes
    ----------
    rows : numpy.ndarray
        Those rows' places among the rows used, cluster by cluster.
    codes : numpy.ndarray
        The cluster of each of `rows`, counted from 0 with no gaps.
    """

    name: str
    rows: NDArray[np.intp]
    codes: NDArray[np.intp]

    @property
    def size(self) -> int:
        """The number of clusters."""
        return int(self.codes[-1]) + 1

    @property
    def starts(self) -> NDArray[np.intp]:
        """Where each cluster begins among `rows`, and the end."""
        return np.searchsorted(self.codes, np.arange(self.size + 1))


def find_clusters(fit: Fit, cluster: Any) -> Clusters:
    """Read ``cluster=``. By default it is the factor with the fewest levels, or with none, the row."""
    design = fit.problem.design
    terms = (term for own in fit.problem.submodels for term in own.design.random if not term.is_smooth)
    groups = {term.group: term for term in sorted(terms, key=_groups_with_rows)}
    codes: Any
    if cluster is None and groups:
        cluster = next(iter(groups))
    if cluster is None:
        name, codes = "row", np.arange(design.n)
    elif isinstance(cluster, str) and cluster in groups:
        name, codes = cluster, groups[cluster].codes
    else:
        name, codes = cluster if isinstance(cluster, str) else "cluster", _codes(fit, cluster, list(groups))
    rows = np.flatnonzero(fit.problem.response.counted)
    if (codes[rows] < 0).any():
        raise DataError(
            f"{name!r} is missing in row {design.index[rows[codes[rows].argmin()]]}, so it has no cluster."
        )
    rows = rows[np.argsort(codes[rows], kind="stable")]
    clusters = Clusters(name, rows, np.unique(codes[rows], return_inverse=True)[1])
    if clusters.size < 2:
        has = "a single series or field is one" if name == "1" else f"{name!r} has one"
        raise DataError(f"Robust errors need several clusters, and {has}.")
    for own in fit.problem.submodels:
        _require_whole_effects(own.random, clusters)
    return clusters


def effect_clusters(loadings: Any, clusters: Clusters) -> NDArray[np.intp]:
    """Return the cluster of each column of a sparse matrix on `clusters.rows`: any of its own, or else 0."""
    entries, owners = loadings.tocoo(), np.zeros(loadings.shape[1], dtype=np.intp)
    owners[entries.col] = clusters.codes[entries.row]
    return owners


def _groups_with_rows(term: RandomDesign) -> int:
    return int(np.count_nonzero(np.bincount(term.codes)))


def _codes(fit: Fit, cluster: Any, groups: list[str]) -> Any:
    design = fit.problem.design
    if isinstance(cluster, str):
        known = (
            cluster
            if cluster in design.table
            else name_among(cluster, [*groups, *design.table.names], "cluster")
        )
        codes = as_factor(design.table.column(known)).codes
    else:
        codes = as_factor(read_column(own_array(cluster, "cluster"), "cluster")).codes
        if isinstance(cluster, pd.Series):
            require_same_order(
                cluster.index, design.index if len(codes) == design.n else design.table.index, "cluster"
            )
        if len(codes) == design.n:
            return codes
    if len(codes) != design.table.n_rows:
        raise DataError(f"cluster has {len(codes):,} values, but the fit uses {design.n:,} rows.")
    return codes if design.rows is None else codes[design.rows]


def _require_whole_effects(random: RandomEffects, clusters: Clusters) -> None:
    """Refuse clusters that share a random effect, since the model itself says that they are dependent."""
    entries = (abs(random.Z()[clusters.rows]) @ random.numbered_Lambda()).tocoo()
    is_random = ~np.isin(entries.col, smooth_effects(random))
    codes, effects = clusters.codes[entries.row[is_random]], entries.col[is_random]
    sets = np.arange(random.q)
    for term, own in zip(random.terms, random.effect_slices, strict=True):
        if term.relation is not None:
            sets[own] = related_sets(random)[own] + np.arange(term.size) % term.width
    owners = np.zeros(random.q, dtype=np.intp)
    owners[sets[effects]] = codes
    is_cut = owners[sets[effects]] != codes
    if not is_cut.any():
        return
    effect = effects[is_cut.argmax()]
    term = next(
        term for term, own in zip(random.terms, random.effect_slices, strict=True) if effect < own.stop
    )
    remedy = f"each level of {term.group} whole; crossed factors have none"
    if term.relation is not None and term.positions is None:
        remedy = f"together all levels of {term.group} that its relmat relates, if there is one"
    raise DataError(
        f"The clusters of {clusters.name!r} cut the random effects of ({term.label}), so they are not "
        f"independent. Give a cluster= that holds {remedy}."
    )
