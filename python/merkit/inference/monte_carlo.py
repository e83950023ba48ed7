"""What the iterative solver's Monte Carlo error means for a comparison of likelihoods."""

from __future__ import annotations

import math
from collections.abc import Iterable

from merkit.fit.record import Fit


def ratio_error(first: Fit, second: Fit) -> float:
    """Return the standard error of the difference of two deviances, were their probes independent."""
    return 2 * math.hypot(first.optinfo.logLik_error, second.optinfo.logLik_error)


def monte_carlo_note(statistic: str, errors: Iterable[float]) -> str:
    """Say how precise a column of such differences is, unless it is exact."""
    if (largest := max(errors, default=0.0)) < 1e-9:
        return ""
    return (
        f"The iterative solver leaves {statistic} and differences in AIC a Monte Carlo SE of up to "
        f"{largest:.2g}; less between fits that have the same random terms and probes."
    )
