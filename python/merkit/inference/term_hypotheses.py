"""The hypotheses of type I, II and III tests.

A hypothesis is a matrix L, for ``L @ beta == 0``. Each is built from the terms coded with an indicator for
every level, so it does not depend on the fit's contrasts, and empty cells only cost degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from merkit.errors import FitError
from merkit.estimands.fixed_terms import FixedTerms
from merkit.fit.record import Fit
from merkit.lazy import cached_property
from merkit.model.arguments import Floats

_TOLERANCE = 1e-8


class TermHypotheses:
    """The terms' indicator columns, as combinations of X's columns scaled to unit length."""

    def __init__(self, fit: Fit) -> None:
        problem = fit.examples.problem
        used = problem.response.counted
        self._fit, self._fixed = fit, FixedTerms(problem, "test the terms")
        self._held, terms = problem.design.spec.term_variables, self._fixed.terms
        X, self._assign = problem.X if used.all() else problem.X[used], problem.design.assign
        # Where thresholds stand in for the intercept, its column is put back. No hypothesis involves it.
        self._added = int(problem.design.spec.omits_intercept)
        if self._added:
            X, self._assign = np.column_stack([np.ones(len(X)), X]), np.r_[0, self._assign]
        self._lengths = np.linalg.norm(X, axis=0)
        self._X = X / self._lengths
        self._blocks = self._in_X([self._fixed.indicators(term)[used] for term in terms.fixed], X)
        self._constant = (
            np.eye(len(self._lengths))[:, : int(terms.intercept or self._added)] * self._lengths[:, None]
        )
        self._is_plain = np.ones(len(self._blocks), dtype=bool)
        self._spans = np.zeros((len(self._blocks), len(self._lengths)), dtype=int)
        for number, block in enumerate(self._blocks):
            axes = _axes_spanned(block)
            self._is_plain[number], self._spans[number, axes or []] = axes is not None, 1
        self._times_spanned = self._spans.sum(axis=0) + self._constant.any(axis=1)

    def of_type(self, kind: int) -> list[Floats]:
        """Return each term's L."""
        return [L[:, self._added :] for L in self._with_intercept(kind)]

    def _with_intercept(self, kind: int) -> list[Floats]:
        numbers = range(len(self._held))
        if kind == 1:
            return [
                L * self._lengths
                for L in _added_in_turn(self._metric, self._constant, list(map(self._own, numbers)))
            ]
        # An LMM's type II follows lmerTest, where x:a does not contain a; a GLMM's follows car.
        is_by_margin = [kind == 2 and self._containing(number, self._fit.is_lmm) for number in numbers]
        return [
            (self._adjusted(number, outer) if outer else self._equally_weighted(number)) * self._lengths
            for number, outer in enumerate(is_by_margin)
        ]

    @cached_property
    def _least_squares(self) -> tuple[Floats, Floats]:
        Q, R = np.linalg.qr(self._X)
        return Q, R

    def _in_X(self, indicators: list[Floats], X: Floats) -> list[Floats]:
        """Return each term's indicators as combinations of the columns. A number's are its own columns."""
        from scipy import linalg

        assign, labels, blocks = self._assign, self._fixed.terms.labels, []
        axes = np.diag(self._lengths)
        for number, columns in enumerate(indicators):
            if np.array_equal(columns, X[:, assign == number + 1]):
                blocks.append(axes[:, assign == number + 1])
                continue
            Q, R = self._least_squares
            projected = Q.T @ columns
            if np.linalg.norm(columns - Q @ projected) > 1e-6 * np.linalg.norm(columns):
                raise FitError(
                    f"X does not span every cell of {labels[number]}, so its test is not defined. Add the "
                    "lower-order terms that it contains, or use drop1()."
                )
            blocks.append(linalg.solve_triangular(R, projected))
        return blocks

    @cached_property
    def _metric(self) -> Floats:
        """The root of the inner product: least squares in an LMM, and the information in a GLMM."""
        if self._fit.totals is not None and self._fit.totals.triangle is not None:
            return np.asarray(self._fit.totals.triangle / self._lengths)
        if self._fit.is_lmm:
            return np.asarray(self._least_squares[1])
        vcov, own = np.eye(len(self._lengths)), slice(self._added, None)
        vcov[own, own] = self._fit.estimates.vcov * np.outer(self._lengths[own], self._lengths[own])
        return np.asarray(np.linalg.inv(np.linalg.cholesky(vcov)))

    @cached_property
    def _inverse_metric(self) -> Floats:
        return np.asarray(np.linalg.inv(self._metric))

    def _containing(self, number: int, stops_at_numbers: bool) -> list[int]:
        """Return the terms that cross this one with further variables, optionally none a plain number."""
        own = self._held[number]
        return [
            k
            for k, held in enumerate(self._held)
            if own < held and not (stops_at_numbers and any(map(self._fixed.is_plain_number, held - own)))
        ]

    def _own(self, number: int) -> Floats:
        """Return a term's columns of X, which fix the basis of Satterthwaite's df, then its cells."""
        is_own = self._assign == number + 1
        if self._fixed.has_raw_basis(self._fixed.terms.fixed[number]):  # the df would depend on X's units
            is_own[:] = False
        return np.hstack([np.diag(self._lengths)[:, is_own], self._blocks[number]])

    def _rest(self, excluded: list[int]) -> tuple[Any, Floats]:
        """Return the coefficients that a test after the other terms can involve, and those terms there.

        Most terms span some of X's columns exactly, and only strike those out, which leaves a small problem.
        """
        is_left = self._times_spanned == self._spans[excluded].sum(axis=0)
        tangled = [self._blocks[k] for k in np.flatnonzero(~self._is_plain) if k not in excluded]
        return is_left, _restricted(np.hstack([self._constant, *tangled]), is_left)

    def _adjusted(self, number: int, outer: list[int]) -> Floats:
        """Test what a term adds to all that do not contain it."""
        is_left, others = self._rest([number, *outer])
        metric = np.linalg.inv(np.linalg.qr(self._inverse_metric[is_left].T, mode="r")).T
        return _widened(_added_in_turn(metric, others, [_restricted(self._own(number), is_left)])[0], is_left)

    def _equally_weighted(self, number: int) -> Floats:
        """Test what involves only this term and those that contain it, and is orthogonal to their tests."""
        held = self._held
        outer = [
            k
            for k in self._containing(number, False)
            if all(map(self._fixed.is_factor, held[k] - held[number]))
        ]
        is_left, others = self._rest([number, *outer])
        own = _restricted(self._blocks[number][:, ::-1], is_left)  # so that the first level is the reference
        cells = _restricted(np.hstack([self._constant[:, :0], *(self._blocks[k] for k in outer)]), is_left)
        if len(own) == 1 and not others.any() and not outer:  # a single coefficient
            return _widened(np.ones((1, 1)), is_left)
        candidates = np.hstack([others, own, cells])
        places, _ = _independent(candidates)
        # These rows give the coefficients of the independent columns: each is zero on all the others.
        sizes, start = np.linalg.norm(candidates[:, places], axis=0), others.shape[1]
        dual = np.linalg.pinv(candidates[:, places] / sizes) / sizes[:, None]
        L, free = (
            dual[(start <= places) & (places < start + own.shape[1])],
            dual[places >= start + own.shape[1]],
        )
        if len(free):
            L = L - np.linalg.lstsq((free @ cells).T, (L @ cells).T, rcond=None)[0].T @ free
        return _widened(L, is_left)


def _axes_spanned(block: Floats) -> list[int] | None:
    """Return the coordinates that some columns touch, if they span all of those."""
    sizes = np.linalg.norm(block, axis=0)
    unit = block[:, sizes > 0] / sizes[sizes > 0]
    touched = np.flatnonzero((np.abs(unit) > _TOLERANCE).any(axis=1))
    is_spanned = (
        len(touched) <= unit.shape[1] and (np.linalg.svd(unit[touched], compute_uv=False) > 1e-5).all()
    )
    return touched.tolist() if is_spanned else None


def _restricted(columns: Floats, is_left: Any) -> Floats:
    """Keep some coordinates, with exact zeros for a column of which only rounding errors remain."""
    kept = columns[is_left]
    return np.asarray(kept * (np.linalg.norm(kept, axis=0) > _TOLERANCE * np.linalg.norm(columns, axis=0)))


def _widened(L: Floats, is_left: Any) -> Floats:
    wide = np.zeros((len(L), len(is_left)))
    wide[:, is_left] = L
    return wide


def _added_in_turn(metric: Floats, first: Floats, blocks: Sequence[Floats]) -> list[Floats]:
    """Test what each block of columns adds to all that are before it."""
    places, residuals = _independent(metric @ np.hstack([first, *blocks]))
    owners = np.repeat(range(-1, len(blocks)), [block.shape[1] for block in (first, *blocks)])[places]
    L = (residuals / np.square(residuals).sum(axis=0)).T @ metric
    return [L[owners == number] for number in range(len(blocks))]


def _independent(columns: Floats) -> tuple[Any, Floats]:
    """Return the places of the columns that are not combinations of earlier ones, and what is new in each."""
    basis, sizes = np.empty((len(columns),) * 2), []
    places: list[int] = []
    for place, column in enumerate(columns.T):
        known = basis[: len(places)]
        residual = column - known @ column @ known
        residual -= known @ residual @ known  # a second pass removes the first one's rounding
        size = np.linalg.norm(residual)
        if size > _TOLERANCE * np.linalg.norm(column) and len(places) < len(basis):
            basis[len(places)] = residual / size
            places.append(place)
            sizes.append(size)
    return np.array(places, dtype=int), basis[: len(places)].T * np.array(sizes)
