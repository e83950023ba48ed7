"""The matrices of the weighted least-squares problem at a fit's optimum."""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.fit.record import Fit
from merkit.model.arguments import Floats


def pirls_weights(fit: Fit) -> Floats:
    """Return the W of ``H = U'WU + I``."""
    return fit.precisions if fit.is_lmm else fit.whole.problem.pirls_weights(fit.at_optimum[1])


def scaled_Z(fit: Fit) -> Any:
    """Return ``U = Z Lambda``. With a relation it can be dense, so prefer `times_U`."""
    random = fit.problem.random
    return (random.Z() @ random.Lambda(fit.estimates.theta)).tocsr()


def times_U(fit: Fit, matrix: Floats, transposed: bool = False) -> Floats:
    """Multiply a dense matrix by the component's ``U = Z Lambda`` of H, or by its transpose.

    Where a term is the residual, this is the U of the core's equivalent LMM.
    """
    random = fit.problem.random

    def times_Lambda(columns: Floats) -> Floats:
        if random.residual is None:
            return random.times_Lambda(fit.estimates.theta, columns, transposed)
        product = fit.at_optimum[0].timesLambda(columns.reshape(len(columns), -1), transposed)
        return product.reshape(columns.shape)

    if transposed:
        return times_Lambda(np.asarray(random.Z().T @ matrix))
    return np.asarray(random.Z() @ times_Lambda(matrix))


def fixed_coupling(fit: Fit) -> Floats:
    """Return ``U'WX``."""
    return times_U(fit, pirls_weights(fit)[:, None] * fit.problem.X, transposed=True)
