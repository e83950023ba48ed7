"""Kenward and Roger's (1997) adjusted covariance of the fixed effects, with nothing n by n.

The rows have covariance V = I + Z G Z', as in `LeastSquares`. The method needs its derivatives V_k, and is
the same in any basis of their span. Each covariance parameter gives a Z G_k Z', each column of a
``dispformula`` a diagonal D_k, and a profiled sigma V itself. Where the residual variance is zero, V is
nearly a sum of the Z G_k Z' and that basis fails. There the residual is taken as one more term, with an
effect for each row.

All is found by applying operators to thin matrices but tr(inv(V) V_j inv(V) V_k), which is a sum over the
effects. Effects that no row or relation links can share a column of the identity, so its cost is that of as
many solves as the largest linked set has effects: for repeated measures, the number of visits.

A smooth's penalty is held, as it is in Satterthwaite's method.
As is usual, second derivatives of V are left out. They vanish where V is linear in some parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.errors import FitError
from merkit.estimands.covariance_changes import Changes
from merkit.estimands.least_squares import LeastSquares, places_within, related_sets
from merkit.estimands.sensitivity import whiteners
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats
from merkit.model.random_effects import repeated_blocks

MAX_EFFECTS = 4000
_VALUES_AT_ONCE = 4_000_000
_TOLERABLE_ROUNDING = 1e-5
_ABSORBED = 1e-10  # the share of a direction's information that X leaves, below which that is rounding error

Images = list[list[Floats]]


@once_per_fit
def kenward_roger(fit: Fit) -> tuple[Floats, Floats]:
    """Return the adjusted covariance, and the plain one's derivatives, as `Sensitivity.vcov` has them."""
    _require_feasible(fit)
    model = LeastSquares.of(fit)
    derivatives = _Derivatives(fit, model)
    pairs, singles = derivatives.traces()
    # In the model's basis the plain covariance is the identity, and P = inv(V) - A A'.
    A = model.solve(model.X)
    error = np.abs(model.X.T @ A - np.eye(A.shape[1])).max(initial=0)
    if fit.problem.random.residual is not None and error > _TOLERABLE_ROUNDING:
        raise FitError(
            "Kenward-Roger tests would be lost in rounding errors, since the residual covariance is so "
            "nearly singular. Use ddf='Satterthwaite'."
        )
    images = derivatives.images(derivatives.Z.T @ A)
    moves, crossed = np.empty((len(pairs), A.shape[1], A.shape[1])), np.empty(pairs.shape)
    for j, unit in enumerate(np.eye(len(pairs))):
        change = derivatives.times(unit, A, images)
        moves[j], crossed[j] = A.T @ change, derivatives.products(model.solve(change), A, images)
    information = (pairs - 2 * crossed + np.tensordot(moves, moves, ([1, 2], [1, 2]))) / 2
    is_seen = information.diagonal() > _ABSORBED * pairs.diagonal()
    if fit.problem.is_profiled and not fit.has_zero_residual:  # V itself comes last
        shared = (singles - np.einsum("kii->k", moves))[:, None] / 2
        information = np.block([[information, shared], [shared.T, (fit.nobs - len(fit.estimates.beta)) / 2]])
        moves, is_seen = np.concatenate([moves, [np.eye(A.shape[1])]]), np.append(is_seen, True)

    root, adjusted = _inverse_root(information, is_seen), np.eye(A.shape[1])
    for weights in root[:, : len(pairs)]:
        change = derivatives.times(weights, A, images)
        fitted = A.T @ change
        adjusted += 2 * (change.T @ model.solve(change) - fitted.T @ fitted)
    basis = fit.effect_scale * model.basis
    return basis @ (adjusted + adjusted.T) / 2 @ basis.T, basis @ np.tensordot(root, moves, 1) @ basis.T


class _Derivatives:
    """The V_k other than V itself: those of each term, and then the diagonal ones.

    Attributes
    ----------
    Z : scipy.sparse.csr_matrix
        With the columns of unstructured terms whitened.
    """

    def __init__(self, fit: Fit, model: LeastSquares) -> None:
        from scipy import sparse

        random, theta, n = fit.problem.random, fit.estimates.theta, fit.problem.design.n
        counts, changes = [len(term.levels) for term in random.terms], whiteners(fit)
        self._fit, self._model, self.Z = fit, model, model.Z @ repeated_blocks(changes, counts)
        self._unwhiten = repeated_blocks(list(map(np.linalg.inv, changes)), counts).tocsr()
        self._sets = related_sets(random)
        self._terms = [
            Changes.of(term, theta[own], effects, B)
            for (term, own), effects, B in zip(random.structured, random.effect_slices, changes, strict=True)
            if not term.is_smooth
        ]
        if fit.has_zero_residual:
            rows = np.flatnonzero(fit.precisions)
            self.Z = sparse.hstack([self.Z, sparse.identity(len(model.X), format="csc")[:, rows]], "csr")
            self._unwhiten.resize(self.Z.shape[1], random.q)
            self._sets = np.concatenate([self._sets, random.q + np.arange(len(rows))])
            self._terms.append(Changes(slice(random.q, self.Z.shape[1]), np.ones((1, 1, 1))))
        self._D = np.empty((0, len(model.X)))
        if fit.problem.further:
            # Any basis of the dispersion's columns will do, and an orthonormal one keeps its digits.
            D = np.linalg.qr(fit.part("disp").problem.X * (fit.precisions > 0)[:, None])[0].T
            self._D = np.pad(D, ((0, 0), (0, len(model.X) - n)))
        self._ends = np.cumsum([len(term) for term in self._terms], dtype=int)
        self._n_terms = sum(map(len, self._terms))

    def images(self, effects: Floats) -> Images:
        """Prepare a matrix with a row for each effect to be multiplied by the G_k."""
        return [term.images(effects) for term in self._terms]

    def times(self, weights: Floats, rows: Floats, images: Images) -> Floats:
        """Multiply a matrix by a weighted sum of the V_k, given the `images` of Z' times it."""
        product = self.Z @ self._times_G(weights, images, rows.shape[1])
        return np.asarray(product + (weights[self._n_terms :] @ self._D)[:, None] * rows)

    def products(self, left: Floats, rows: Floats, images: Images) -> Floats:
        """Return each ``tr(left' V_k rows)``, given the `images` of Z' times `rows`."""
        return np.concatenate(
            [self._with_G(self.Z.T @ left, images), self._D @ np.einsum("ij,ij->i", left, rows)]
        )

    def traces(self) -> tuple[Floats, Floats]:
        """Return each ``tr(inv(V) V_j inv(V) V_k)``, and each term's ``tr(inv(V) V_k)``.

        With S = Z'Z, ``inv(V) Z = Z (I - K S)``, so all the products can be taken among the effects.
        """
        Z, D, K, count = self.Z, self._D, self._given, self._n_terms
        S, weighted = (Z.T @ Z).tocsr(), [(Z.T.multiply(d) @ Z).tocsr() for d in D]
        pairs, singles = np.zeros((count + len(D),) * 2), np.zeros(count + len(D))

        def solved(effects: Floats) -> Floats:
            return np.asarray(effects - K(S @ effects))

        for E in self._identity():
            F = solved(E)
            of_E, of_M = self.images(E), self.images(M := S @ F)
            singles[:count] += self._with_G(M, of_E)
            for j, unit in enumerate(np.eye(count)):
                pairs[j, :count] += self._with_G(S @ solved(self._times_G(unit, of_M, E.shape[1])), of_E)
            given = K(E) if weighted else E
            for j, own in enumerate(weighted, count):
                pulls, back = own @ F, K(own @ E)
                pairs[j, :count] += self._with_G(pulls - S @ K(pulls), of_E)
                pairs[j, count:] += [np.vdot(other @ given, back) for other in weighted]
        if len(D):
            hats = self._fit.precisions * self._model.pp.leverages()
            pairs[count:, count:] += (D[:, : len(hats)] * (1 - 2 * hats)) @ D[:, : len(hats)].T
            pairs[:count, count:] = pairs[count:, :count].T
        return (pairs + pairs.T) / 2, singles

    def _given(self, pulls: Floats) -> Floats:
        """Multiply by the K of the whitened effects."""
        return np.asarray(self._unwhiten @ self._model.effects_given(self._unwhiten.T @ pulls))

    def _times_G(self, weights: Floats, images: Images, columns: int) -> Floats:
        product = np.zeros((self.Z.shape[1], columns))
        for term, own, image in zip(self._terms, np.split(weights, self._ends), images, strict=False):
            if own.any():
                product[term.effects] = term.times(own, image)
        return product

    def _with_G(self, left: Floats, images: Images) -> Floats:
        return np.concatenate(
            [[], *(term.traces(left, own) for term, own in zip(self._terms, images, strict=True))]
        )

    def _identity(self) -> Iterator[Floats]:
        """Yield, some columns at a time, the identity matrices of all linked sets of effects, stacked."""
        blocks = _linked(self.Z, self._sets)
        if (most := np.bincount(blocks[: self._model.pp.q]).max(initial=0)) > MAX_EFFECTS:
            raise FitError(
                f"Kenward-Roger tests are limited to {MAX_EFFECTS:,} random effects that are linked to each "
                f"other, by crossing, nesting or correlation, and this model has {most:,}. Use "
                "ddf='Satterthwaite', which has no limit."
            )
        places = places_within(blocks)
        width, step = places.max(initial=-1) + 1, max(_VALUES_AT_ONCE // max(len(places), 1), 1)
        for start in range(0, width, step):
            yield 1.0 * (places[:, None] == np.arange(start, min(start + step, width)))


def _linked(Z: Any, sets: NDArray[np.intp]) -> NDArray[np.intp]:
    """Give effects the same code if a chain of shared rows and of related `sets` joins them."""
    from scipy import sparse
    from scipy.sparse import csgraph

    size = len(sets)
    members = sparse.csr_matrix((np.ones(size), (sets, np.arange(size))), (size, size))
    ties = sparse.vstack([Z != 0, members], "coo")
    graph = sparse.coo_matrix((ties.data, (size + ties.row, ties.col)), (size + ties.shape[0],) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1][:size], dtype=np.intp)


def _require_feasible(fit: Fit) -> None:
    random = fit.problem.random
    if fit.is_penalized:
        raise FitError(
            "Kenward-Roger tests correct the errors of REML estimates, and this fit is penalized. Use "
            "ddf='Satterthwaite', or update(priors=None)."
        )
    if fit.problem.further and (fit.has_zero_residual or fit.optinfo.separated):
        raise FitError(
            "Kenward-Roger tests cannot be made where a dispformula takes a residual SD to zero. Use "
            "ddf='Satterthwaite'."
        )
    if not fit.is_REML:
        raise FitError("Kenward-Roger tests need an REML fit. Use update(REML=True), or ddf='Satterthwaite'.")
    if len(random.structured) < len(random.terms):
        raise FitError("Kenward-Roger tests cannot be made with a hand-made Lambda. Use ddf='Satterthwaite'.")
    fit.require_digits_for("Kenward-Roger tests")


def _inverse_root(information: Floats, is_seen: NDArray[np.bool_]) -> Floats:
    """Return R such that R'R is the inverse, over the directions that the data determine."""
    scale = 1 / np.sqrt(np.where(is_seen, information.diagonal(), np.inf))
    values, axes = np.linalg.eigh((information + information.T) / 2 * np.outer(scale, scale))
    kept = values > 1e-12
    return np.asarray((axes[:, kept] / np.sqrt(values[kept])).T * scale)
