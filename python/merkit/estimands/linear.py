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
    covariate : numpy.ndarray or None
        The link's, if it has one.
    is_fitted : bool
        Whether Z is the model's own.
    """

    X: Floats
    offset: Floats
    aliasing: Floats
    Z: Any = None
    covariate: Floats | None = None
    is_fitted: bool = False

    @staticmethod
    def of_coefficients(L: Floats) -> LinearFunction:
        """Return ``L @ beta``."""
        return LinearFunction(L, np.zeros(len(L)), np.empty((len(L), 0)))

    @staticmethod
    def of_all_columns(fit: Fit, full: Floats, offset: Floats, **rest: Any) -> LinearFunction:
        """Return the function whose rows of the formula's matrix, with its aliased columns, are `full`."""
        aliased = fit.problem.design.spec.aliased
        X = np.delete(full, aliased, axis=1) if aliased else full
        return LinearFunction(X, offset, full @ null_space(fit), **rest)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def is_estimable(self) -> NDArray[np.bool_]:
        """Which quantities the data determine."""
        return np.asarray((np.abs(self.aliasing) <= 1).all(axis=1) & ~np.isnan(self.offset))

    def at(self, beta: Floats, b: Floats | None = None) -> Floats:
        """Return the values, with NaN for those that are not estimable."""
        values = self.X @ beta + self.offset + (0.0 if self.Z is None or b is None else self.Z @ b)
        return np.where(self.is_estimable, values, np.nan)

    def combine(self, weights: Any) -> LinearFunction:
        """Return weighted sums of the quantities: one for each row of a SciPy matrix."""
        Z, covariate = (None if part is None else weights @ part for part in (self.Z, self.covariate))
        return LinearFunction(weights @ self.X, weights @ self.offset, weights @ self.aliasing, Z, covariate)


@once_per_fit
def null_space(fit: Fit) -> Floats:
    """Return the combinations of all columns, aliased ones included, that are zero in the data.

    Each is scaled so that 1 is the most that an estimable row can give.
    """
    problem = fit.problem
    aliased = problem.design.spec.aliased
    null = np.zeros((len(problem.x_names) + len(aliased), len(aliased)))
    if not aliased:
        return null
    full = FixedTerms(problem, "judge what is estimable").unreduced_X()[problem.response.counted]
    sizes = np.abs(full).max(axis=0)
    sizes[sizes == 0] = 1
    full, kept = full / sizes, np.delete(np.arange(len(null)), aliased)
    Q, R = np.linalg.qr(full[:, kept])
    null[kept] = np.linalg.solve(R, Q.T @ full[:, aliased])
    null[aliased] = -np.eye(len(aliased))
    # A column may have been dropped for being only very nearly a combination of the others.
    tolerance = np.maximum(_ALIASING_TOLERANCE, 10 * np.abs(full @ null).max(axis=0))
    return np.asarray(null / sizes[:, None] / tolerance)
