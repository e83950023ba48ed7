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
    """Return ``U = Z Lambda``."""
    random = fit.problem.random
    return (random.Z() @ random.Lambda(fit.estimates.theta)).tocsr()


def fixed_coupling(fit: Fit) -> Floats:
    """Return ``U'WX``."""
    return np.asarray(scaled_Z(fit).T.multiply(pirls_weights(fit)) @ fit.problem.X)
