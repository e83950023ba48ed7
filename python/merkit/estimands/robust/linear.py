"""The sandwich of a linear mixed model, with Bell and McCaffrey's adjustment and degrees of freedom.

With the weights absorbed and sigma as the unit, a cluster's responses have the working covariance
V = I + U U', and the fixed effects have M. A cluster's score is G'e, for its marginal residuals e and
G = A inv(V) X. For CR0, A is the identity. For CR2 it is the symmetric matrix with A (V - X M X') A = V,
which makes the sandwich unbiased if the model holds (Pustejovsky and Tipton, 2018).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from merkit.estimands.robust.clusters import Clusters, effect_clusters
from merkit.estimands.uncertainty import SATTERTHWAITE, Uncertainty
from merkit.fit.matrices import fixed_coupling, scaled_Z
from merkit.fit.record import Fit
from merkit.model.arguments import Floats

_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class LinearSandwich(Uncertainty):
    """A robust covariance matrix, with what the working model says of its sampling variance.

    The scores of clusters j and k have the covariance ``own[j] * (j == k) - shared[j].T @ shared[k]``.
    """

    own: Floats
    shared: Floats

    @property
    def method(self) -> str:
        """The name of the method for the degrees of freedom."""
        return SATTERTHWAITE

    def df(self, L: Floats) -> Floats:
        """Return the degrees of freedom of each row's test."""
        return np.array([self._wishart_df(row[None]) for row in L])

    def _small_sample(self, L: Floats, unit: Floats) -> tuple[float, float]:
        """Take the statistic to be Hotelling's: the test that clubSandwich calls HTZ."""
        wishart = self._wishart_df(unit)
        df = wishart - len(L) + 1
        return (df / wishart, df) if df > 0 else (np.nan, np.nan)

    def _wishart_df(self, L: Floats) -> float:
        """Return the df of the Wishart matrix with the mean and total variance of ``L @ vcov @ L.T``."""
        own, shared = L @ self.own @ L.T, self.shared @ L.T
        values, axes = np.linalg.eigh((own - shared.swapaxes(1, 2) @ shared).sum(axis=0))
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


def linear_sandwich(fit: Fit, clusters: Clusters, kind: str, source: str) -> LinearSandwich:
    """Return the uncertainty of kind "CR0", "CR1" or "CR2"."""
    problem, data, rows = fit.problem, fit.problem.response, clusters.rows
    root = np.sqrt(fit.precisions[rows])[:, None]
    residuals = root * (data.y - data.full_offset() - problem.X @ fit.estimates.beta)[rows, None]
    U = scaled_Z(fit)[rows].multiply(root).tocsr()
    U.eliminate_zeros()
    # X is taken in the basis in which M is the identity.
    basis = np.linalg.inv(fit.at_optimum[0].RX())
    X = root * problem.X[rows] @ basis
    if kind == "CR2":
        G = _adjusted(X, U, clusters)
    else:
        G = X - U @ fit.at_optimum[0].solveH(fixed_coupling(fit) @ basis)
    scores = _products(G, residuals, clusters.codes, clusters.size)[:, :, 0] @ basis.T
    effects = U.T @ G
    own = _products(G, G, clusters.codes, clusters.size)
    own += _products(effects, effects, effect_clusters(U, clusters), clusters.size)
    shared = _products(X, G, clusters.codes, clusters.size)
    factor = clusters.size / (clusters.size - 1) if kind == "CR1" else 1.0
    return LinearSandwich(factor * scores.T @ scores, basis @ own @ basis.T, shared @ basis.T, source=source)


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
    """Return CR2's G. Clusters of one shape are taken together."""
    owners, starts = effect_clusters(U, clusters), clusters.starts
    used = np.flatnonzero(U.getnnz(axis=0))
    used = used[np.argsort(owners[used], kind="stable")]
    widths = np.bincount(owners[used], minlength=clusters.size)
    place_in_cluster = np.zeros(U.shape[1], dtype=np.intp)
    place_in_cluster[used] = np.arange(len(used)) - (np.cumsum(widths) - widths)[owners[used]]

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
