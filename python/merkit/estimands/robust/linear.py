"""The sandwich of a linear mixed model, with Bell and McCaffrey's adjustment and degrees of freedom.

With the weights absorbed and sigma as the unit, a cluster's responses have the working covariance
V = I + U U', and the fixed effects have M. A cluster's score is G'e, for its marginal residuals e and
G = A inv(V) X. For CR0, A is the identity. For CR2 it is the symmetric matrix with A (V - X M X') A = V,
which makes the sandwich unbiased if the model holds (Pustejovsky and Tipton, 2018).

A smooth's penalty is no cluster. Its rows add their known variance, which allows for the bias of smoothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from merkit.errors import FitError
from merkit.estimands.least_squares import LeastSquares, places_within, related_sets
from merkit.estimands.robust.clusters import Clusters, effect_clusters
from merkit.estimands.uncertainty import SATTERTHWAITE, Uncertainty
from merkit.fit.record import Fit
from merkit.model.arguments import Floats

_VALUES_AT_ONCE = 4_000_000
MAX_CORRELATED = 2000


@dataclass(frozen=True, eq=False)
class LinearSandwich(Uncertainty):
    """A robust covariance matrix, with what the working model says of its sampling variance.

    The scores of clusters j and k have the covariance ``own[j] * (j == k) - shared[j].T @ shared[k]``.
    `known` is the part of the matrix that comes from penalties, and does not vary.
    """

    own: Floats
    shared: Floats
    known: Floats

    @property
    def method(self) -> str:
        """The name of the method for the degrees of freedom."""
        return SATTERTHWAITE

    def df(self, L: Floats) -> Floats:
        """Return the degrees of freedom of each row's test."""
        return np.array([self._wishart_df(row[None]) for row in L])

    def _leading(self, count: int) -> Uncertainty:
        own = np.s_[..., :count, :count]
        return replace(
            self,
            vcov=self.vcov[own],
            own=self.own[own],
            shared=self.shared[..., :count],
            known=self.known[own],
        )

    def _small_sample(self, L: Floats, unit: Floats) -> tuple[float, float]:
        """Take the statistic to be Hotelling's: the test that clubSandwich calls HTZ."""
        wishart = self._wishart_df(unit)
        df = wishart - len(L) + 1
        return (df / wishart, df) if df > 0 else (np.nan, np.nan)

    def _wishart_df(self, L: Floats) -> float:
        """Return the df of the Wishart matrix with the mean and total variance of ``L @ vcov @ L.T``."""
        own, shared = L @ self.own @ L.T, self.shared @ L.T
        values, axes = np.linalg.eigh(
            (own - shared.swapaxes(1, 2) @ shared).sum(axis=0) + L @ self.known @ L.T
        )
        if not values.min() > 0:
            return np.nan
        whitener = axes / np.sqrt(values)
        own, shared = whitener.T @ own @ whitener, shared @ whitener
        alone = shared.swapaxes(1, 2) @ shared
        total = _variance_terms(own - alone) - _variance_terms(alone)
        for column in shared.T:  # the same terms for all pairs of clusters, without forming those
            products = np.tensordot(column, shared, 1)
            total += float(np.vdot(products, products + products.swapaxes(0, 1)))
        return len(L) * (len(L) + 1) / total


def linear_sandwich(fit: Fit, clusters: Clusters, kind: str, source: str) -> Uncertainty:
    """Return the uncertainty of kind "CR0", "CR1" or "CR2"."""
    model, rows, codes, count = LeastSquares.of(fit), clusters.rows, clusters.codes, clusters.size
    X, Z, basis = model.X[rows], model.Z[rows], model.basis
    G = _unbiased(fit, model, clusters) if kind == "CR2" else model.solve(model.X)[rows]
    scores = _products(G, model.residuals[rows, None], codes, count)[:, :, 0] @ basis.T
    own = _products(G, G + Z @ model.pp.timesLambda(model.pp.timesLambda(Z.T @ G, True)), codes, count)
    own = basis @ (own + own.swapaxes(1, 2)) / 2 @ basis.T
    penalties = model.X[fit.problem.design.n :] @ basis.T
    known, factor = penalties.T @ penalties, count / (count - 1) if kind == "CR1" else 1.0
    vcov = factor * scores.T @ scores + fit.effect_scale**2 * known
    sandwich = LinearSandwich(vcov, own, _products(X, G, codes, count) @ basis.T, known, source=source)
    return sandwich.of_fixed_effects(len(fit.estimates.beta))


def _unbiased(fit: Fit, model: LeastSquares, clusters: Clusters) -> Floats:
    """Return CR2's G."""
    from scipy import sparse

    random, rows = fit.problem.random, clusters.rows
    if random.has_relations:
        _require_few(int(np.bincount(related_sets(random)).max()), "correlated effects")
    if fit.problem.known_sigma is not None and (random.residual is not None or np.ptp(fit.precisions[rows])):
        _require_few(int(np.diff(clusters.starts).max()), "rows")
    Lambda = (
        random.Lambda(model.pp.theta)
        if random.residual is None and not random.has_relations
        else model.pp.Lambda()
    )
    X, U = model.X[rows], (model.Z[rows] @ Lambda).tocsr()
    scales = np.ones((len(rows), 1))
    if fit.problem.call.sigma is not None and np.ptp(weights := fit.precisions[rows]):
        # A depends on how the rows are scaled, and a meta-analysis leaves them in their own units.
        scales = np.sqrt(weights.max() / weights)[:, None]
        U = sparse.hstack([U.multiply(scales), sparse.diags(np.sqrt(scales[:, 0] ** 2 - 1))], "csr")
    U.eliminate_zeros()
    return scales * _adjusted(scales * X, U, clusters)


def _require_few(count: int, what: str) -> None:
    if count > MAX_CORRELATED:
        raise FitError(
            f"CR2 is limited to {MAX_CORRELATED:,} {what} in one cluster, since its time grows as their "
            f"cube, and this model has {count:,}. Use 'CR1', which has no limit."
        )


def _variance_terms(blocks: Floats) -> float:
    """Return the sum of tr(B)^2 + tr(B^2) over symmetric matrices."""
    return float(np.square(np.einsum("jii->j", blocks)).sum() + np.vdot(blocks, blocks))


def _products(left: Floats, right: Floats, codes: Any, count: int) -> Floats:
    """Return ``left.T @ right`` within each cluster."""
    from scipy import sparse

    members = sparse.csr_matrix((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes)))
    products = np.empty((count, left.shape[1], right.shape[1]))
    for place, column in enumerate(left.T):
        products[:, place] = members @ (column[:, None] * right)
    return products


def _adjusted(X: Floats, U: Any, clusters: Clusters) -> Floats:
    """Return A inv(V) X. Clusters of one shape are taken together."""
    owners, starts = effect_clusters(U, clusters), clusters.starts
    used = np.flatnonzero(U.getnnz(axis=0))
    widths = np.bincount(owners[used], minlength=clusters.size)
    place_in_cluster = np.zeros(U.shape[1], dtype=np.intp)
    place_in_cluster[used] = places_within(owners[used])

    G, shapes = np.empty_like(X), np.column_stack([np.diff(starts), widths])
    for height, width in np.unique(shapes, axis=0).tolist():
        alike = np.flatnonzero((shapes == (height, width)).all(axis=1))
        batches = -(-len(alike) * height * (width + X.shape[1]) // _VALUES_AT_ONCE)
        for batch in np.array_split(alike, min(max(batches, 1), len(alike))):
            rows = starts[batch, None] + np.arange(height)
            entries, dense = U[rows.ravel()].tocoo(), np.zeros((rows.size, width))
            dense[entries.row, place_in_cluster[entries.col]] = entries.data
            G[rows] = _adjusted_blocks(X[rows], dense.reshape(*rows.shape, width))
    return G


def _adjusted_blocks(X: Floats, U: Floats) -> Floats:
    """Return A inv(V) X for a stack of clusters.

    Outside the span of U and X both V and A are the identity, so nothing is as large as the rows squared.
    """
    Q, R = np.linalg.qr(np.concatenate([U, X], axis=2))
    # On V's own axes it is diagonal, with the roots `spread`.
    axes, sizes, _ = np.linalg.svd(R[:, :, : U.shape[2]])
    spread = np.ones((*R.shape[:2], 1))
    spread[:, : sizes.shape[1], 0] = np.hypot(1, sizes)
    whitened = axes.swapaxes(1, 2) @ R[:, :, U.shape[2] :] / spread
    # A = V^(1/2) B^(-1/2) V^(1/2), where B = V (I - H) V. Its factor V (I - H)^(1/2) is better conditioned.
    directions, lengths, _ = np.linalg.svd(whitened, full_matrices=False)
    room = np.where(lengths**2 < 1 - 1e-10, 1 - lengths**2, 0.0)  # a cluster may alone determine an effect
    root = np.eye(R.shape[1]) + (directions * (np.sqrt(room) - 1)[:, None]) @ directions.swapaxes(1, 2)
    left, singular, _ = np.linalg.svd(spread**2 * root)
    is_kept = np.arange(R.shape[1]) < R.shape[1] - (room == 0).sum(axis=1, keepdims=True)
    inverse = np.where(is_kept, 1 / np.where(is_kept, singular, 1), 0)
    return np.asarray(Q @ (axes @ (spread * ((left * inverse[:, None]) @ (left.swapaxes(1, 2) @ whitened)))))
