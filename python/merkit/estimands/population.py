"""The mean over the population of groups, and not that of a group whose effects are zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from merkit.errors import FitError
from merkit.estimands.scales import Scale
from merkit.fit.record import Fit
from merkit.model.arguments import Floats


def residual_shares(fit: Fit, scale: Scale, weights: Callable[[], Floats]) -> Floats | float:
    """Return how much of the residual variance each row's population mean must be averaged over.

    That is none, unless a transformation of the response is undone. Only then are the weights asked for.
    """
    if not scale.after_link().steps:
        return 0.0
    if not fit.is_lmm:
        raise FitError(
            f"A generalized model for {fit.problem.response_name} does not give the population's mean of "
            f"{scale.quantity}. Pass type='unlink' for the mean of {fit.problem.response_name}."
        )
    precisions = weights()
    return 1 / np.where(precisions > 0, precisions, np.nan)
