"""The null distribution of a likelihood ratio for a variance, which is tested on its boundary."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.random_effects import Term

MIXTURE = "Pr(mixture)"
MIXTURE_NOTE = f"{MIXTURE} allows for the boundary, where a test is of one variance and its covariances."
TIE = 1e-4  # deviances this close are equal, as they often are when a variance is zero


def mixture_p_value(small: Fit, large: Fit) -> float:
    """Return the tail of an even mixture of chi-squared on df and df - 1 (Stram and Lee, 1994).

    It is NaN unless the larger model only adds one random effect, alone or correlated with those of one term.
    """
    from scipy import special

    if not _adds_one_effect(small, large):
        return math.nan
    statistic, df = 2 * (large.logLik - small.logLik), large.npar - small.npar
    if statistic < TIE:
        return 1.0
    return float(special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2


def _adds_one_effect(small: Fit, large: Fit) -> bool:
    before, after = small.problem, large.problem
    if before.random.is_hand_made or after.random.is_hand_made or repr(before.family) != repr(after.family):
        return False
    if sorted(before.x_names) != sorted(after.x_names) or not np.array_equal(
        before.response.full_offset(), after.response.full_offset()
    ):
        return False
    if not np.allclose(_weight_shares(small), _weight_shares(large), rtol=1e-6, atol=0):
        return False
    ours, theirs = (
        Counter(block for term in p.random.terms for block in _blocks(term)) for p in (before, after)
    )
    lost, gained = list((ours - theirs).elements()), list((theirs - ours).elements())
    if len(gained) != 1 or len(lost) > 1:
        return False
    group, structure, names = gained[0]
    old_group, old_structure, old_names = lost[0] if lost else (group, structure, frozenset())
    is_free = structure == old_structure == "us"
    return is_free and group == old_group and old_names < names and len(names - old_names) == 1


def _weight_shares(fit: Fit) -> Floats:
    """Return the weights in a form that neither their unit nor the rows' order changes."""
    weights = fit.problem.response.full_weights()[fit.problem.response.counted]
    return np.asarray(np.sort(weights) / weights.sum())


def _blocks(term: Term) -> list[tuple[str, str, frozenset[str]]]:
    """Return a term's independent sets of effects, each with its group and structure."""
    if term.width == 1 or (term.structure == "diag" and not term.hom):
        return [(term.group, "us", frozenset([name])) for name in term.names]
    return [(term.group, f"hom {term.structure}" if term.hom else term.structure, frozenset(term.names))]
