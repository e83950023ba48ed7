"""The conditional variances and covariances of the modes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.errors import FitError
from merkit.fit.record import Fit
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.reports.mode_layout import ModeTable

_MOST_ENTRIES = 100_000_000
_VALUES_AT_ONCE = 4_000_000


class ConditionalCovariances(Mapping[str, Floats]):
    """For each table of modes, an array of shape (levels, effects, effects), made when it is first read."""

    def __init__(self, fit: Fit, tables: Mapping[str, ModeTable]) -> None:
        self._fit, self._tables = fit, tables
        self._known: dict[str, Floats] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __getitem__(self, name: str) -> Floats:
        if name not in self._known:
            self._known[name] = self._fit.effect_scale**2 * self._blocks(name)
        return self._known[name]

    def __repr__(self) -> str:
        return f"<conditional covariances of {', '.join(self) or 'no modes'}>"

    def _variances(self, name: str) -> Floats:
        """Return the diagonals alone, in the shape of the table of modes."""
        return np.asarray(self._fit.effect_scale**2 * self._by_level.diagonal()[self._places(name)])

    @cached_property
    def _by_level(self) -> Any:
        """The core's covariances among the effects of each level, which in a series is one point."""
        return self._fit.at_optimum[0].condVar().tocsr()

    def _places(self, name: str) -> NDArray[np.intp]:
        """Return the place of each mode among the core's effects."""
        return self._tables[name].places + int(self._fit.effects.start)

    def _blocks(self, name: str) -> Floats:
        table, places = self._tables[name], self._places(name)
        if table.points or not any(term.positions for term in table.terms):
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
            return np.asarray(self._by_level[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        if places.size * places.shape[1] > _MOST_ENTRIES:
            raise FitError(
                f"Each level of {name} has {places.shape[1]:,} effects, too many for all their covariances. "
                "ranef().to_frame() has each one's standard deviation."
            )
        # Where nothing else links the levels, they are independent given the data, and can share a solve.
        has_links = len(table.terms) < len(self._fit.whole.problem.all_random.terms) or any(
            term.relation is not term.positions for term in table.terms
        )
        return np.concatenate([self._solved(own) for own in (places[:, None] if has_links else [places])])

    def _solved(self, places: NDArray[np.intp]) -> Floats:
        """Return the blocks of ``Lambda inv(H) Lambda'`` for levels that are independent of each other."""
        pp, size, width = self._fit.at_optimum[0], self._by_level.shape[0], places.shape[1]
        blocks, step = np.empty((*places.shape, width)), max(1, _VALUES_AT_ONCE // size)
        for start in range(0, width, step):
            chosen = places[:, start : start + step]
            units = np.zeros((size, chosen.shape[1]), order="F")
            units[chosen, np.arange(chosen.shape[1])] = 1.0
            blocks[:, :, start : start + step] = pp.timesLambda(pp.solveH(pp.timesLambda(units, True)))[
                places
            ]
        return blocks
