"""Variances that the Wishart prior, which is improper, takes to infinity."""

from __future__ import annotations

import numpy as np

from merkit import _core
from merkit.fit.record import Fit
from merkit.stages.infinite_variance import sd_bound

# At a true maximum the criterion grows at least as fast as half the log-variance, so that ten times the SD
# adds 1.8 or more.
_FACTOR, _LEAST_RISE = 10.0, 0.5
_MODEST_SD = 5.0
_PAST_ROUNDING = 1e7  # an LMM's relative SD, beyond which that rise cannot be measured


def find_runaway_variance(fit: Fit, criterion: _core.Criterion | None = None) -> str | None:
    """Say which term has too few groups to hold its variance against the prior.

    `criterion` is the fit's own, for one that does not hold all its rows.
    """
    problem, par = fit.problem, fit.estimates.par
    if problem.priors is None or problem.priors.cov is None:
        return None
    criterion, random = criterion or fit.new_criterion(), problem.all_random
    is_scale = random.is_relative()
    for (term, part), rows in zip(random.structured, random.designs, strict=False):
        sd, wider = sd_bound(rows, par[part][is_scale[part]].tolist()), par.copy()
        if sd < _MODEST_SD and not problem.family.has_dispersion:  # which would give the SD units
            continue
        wider[part] *= np.where(is_scale[part], _FACTOR, 1.0)
        is_lost = problem.is_profiled and sd > _PAST_ROUNDING
        if is_lost or criterion.value(wider) < fit.estimates.criterion + _LEAST_RISE:
            return (
                f"found no maximum: the groups of ({term.label}) are too few, or say too little, to keep "
                "cov='wishart' from taking their variance to infinity"
            )
    return None
