"""The second optimum of a smooth whose variable is bunched, as by an outlier or two distant clusters.

The largest columns of its basis then only span the gap. The likelihood has a low peak where the variance
suits those, and may have a higher one, decades away, where it suits the columns that bend within a bunch.
"""

from __future__ import annotations

import numpy as np

from merkit import _core
from merkit.model.arguments import Floats
from merkit.model.problem import Problem

_UNEVEN = 100.0  # the first column's size over the fifth's, which is about 30 for an even variable
_LEAST_GAIN = 1e-3


def better_start(problem: Problem, criterion: _core.Criterion, optimum: _core.Optimum) -> Floats | None:
    """Return a point that beats an optimum by another variance of some smooths, if there is one."""
    random, best, least = problem.all_random, None, optimum.value - _LEAST_GAIN
    is_in_units = problem.family.link.name == "identity" and not problem.is_profiled
    unit = float(problem.response.y.std()) if is_in_units else 1.0
    has_tried = False
    for number in random.smooths if not random.is_hand_made else ():
        sizes = np.sqrt((np.asarray(random.designs[number].values) ** 2).mean(axis=0))
        sizes = np.sort(sizes[sizes > 0])[::-1]
        if len(sizes) < 2 or sizes[0] < _UNEVEN * sizes[:5][-1]:
            continue
        has_tried = True
        for decade in range(int(np.log10(sizes[0] / sizes[-1])) + 2):
            par = (optimum.par if best is None else best).copy()
            par[random.structured[number][1]] = unit * 10.0**decade / sizes[0]
            if (value := criterion.value(par)) < least:
                best, least = par, value
    if best is None and has_tried:
        criterion.value(optimum.par)  # a search leaves its own modes in the predictor
    return best
