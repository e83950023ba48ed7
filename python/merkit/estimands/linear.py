"""Linear functions of a model's effects, and whether the data determine them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit.estimands.fixed_terms import FixedTerms
from merkit.fit.record import Fit, once_per_fit
from merkit.model.arguments import Floats

_ALIASING_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class LinearFunction:
    """Some quantities ``X beta + Z b + offset``, one in each row.

    Attributes
    ----------
    offset : numpy.ndarray
        NaN where a quantity is undefined.
    aliasing : numpy.ndarray
        How far each depends on what the data cannot determine, in units of the tolerance for that.
    Z : scipy.sparse.csr_matrix or None
        Its columns are one component's effects, or those of all components.
    covariate : numpy.ndarray or None
        The link's, if it has one.
    is_fitted : bool
        Whether Z is the model's own.
    G : numpy.ndarray or None
        For a tangent, its gradient in the other parameters, whose values are taken into `offset`. The
        columns are those of the criterion's vector, then sigma if that is profiled out, and then the
        penalized coefficients of all components' smooths.
    """

    X: Floats
    offset: Floats
    aliasing: Floats
    Z: Any = None
    covariate: Floats | None = None
    is_fitted: bool = False
    G: Floats | None = None

    @staticmethod
    def of_coefficients(L: Floats) -> LinearFunction:
        """Return ``L @ beta``."""
        return LinearFunction(L, np.zeros(len(L)), np.empty((len(L), 0)))

    @staticmethod
    def of_all_columns(fit: Fit, full: Floats, offset: Floats, **rest: Any) -> LinearFunction:
        """Return the function whose rows of the formula's matrix, with its aliased columns, are `full`."""
        aliased = fit.problem.design.spec.aliased
        X = np.delete(full, aliased, axis=1) if aliased else full
        return LinearFunction(X, offset, aliasing_of(fit, full), **rest)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def has_modes(self) -> bool:
        """Whether any quantity holds a random effect."""
        return self.Z is not None and self.Z.nnz > 0

    @property
    def is_estimable(self) -> NDArray[np.bool_]:
        """Which quantities the data determine."""
        return np.asarray((np.abs(self.aliasing) <= 1).all(axis=1) & ~np.isnan(self.offset))

    def at(self, beta: Floats, b: Floats | None = None) -> Floats:
        """Return the values, with NaN for those that are not estimable."""
        values = (
            self.X @ beta
            + self.offset
            + (0.0 if self.Z is None or b is None else self.Z @ b[: self.Z.shape[1]])
        )
        return np.where(self.is_estimable, values, np.nan)

    def chained(self, values: Floats, slopes: Floats, beta: Floats) -> LinearFunction:
        """Return the tangent at `beta` of functions of the quantities, with these values and slopes there."""
        X, G = (
            self.X * (factors := np.nan_to_num(slopes)[:, None]),
            None if self.G is None else self.G * factors,
        )
        return LinearFunction(X, values - X @ beta, np.empty((len(X), 0)), G=G)

    def combine(self, weights: Any) -> LinearFunction:
        """Return weighted sums of the quantities: one for each row of a SciPy matrix."""
        Z, covariate, G = (None if own is None else weights @ own for own in (self.Z, self.covariate, self.G))
        X, offset, aliasing = (weights @ own for own in (self.X, self.offset, self.aliasing))
        return LinearFunction(X, offset, aliasing, Z, covariate, G=G)


def aliasing_of(fit: Fit, full: Floats) -> Floats:
    """Return `LinearFunction.aliasing` for rows of the formula's matrix, with its aliased columns."""
    if not fit.problem.design.spec.aliased:
        return np.empty((len(full), 0))
    return _with_constant(fit, full) @ _null_space(fit)


def _with_constant(fit: Fit, full: Floats) -> Floats:
    """Add the intercept's column where thresholds stand in for it, since others may be aliased with it."""
    return np.column_stack([full, np.ones(len(full))]) if fit.problem.design.spec.omits_intercept else full


@once_per_fit
def _null_space(fit: Fit) -> Floats:
    """Return the combinations of all columns, aliased ones included, that are zero in the data.

    Each is scaled so that 1 is the most that an estimable row can give.
    """
    problem = fit.examples.problem
    aliased = problem.design.spec.aliased
    full = FixedTerms(problem, "judge what is estimable").unreduced_X()[problem.response.counted]
    full = _with_constant(fit, full)
    null, sizes = np.zeros((full.shape[1], len(aliased))), np.abs(full).max(axis=0)
    sizes[sizes == 0] = 1
    full, kept = full / sizes, np.delete(np.arange(len(null)), aliased)
    Q, R = np.linalg.qr(full[:, kept])
    null[kept] = np.linalg.solve(R, Q.T @ full[:, aliased])
    null[aliased] = -np.eye(len(aliased))
    # A column may have been dropped for being only very nearly a combination of the others.
    tolerance = np.maximum(_ALIASING_TOLERANCE, 10 * np.abs(full @ null).max(axis=0))
    return np.asarray(null / sizes[:, None] / tolerance)
