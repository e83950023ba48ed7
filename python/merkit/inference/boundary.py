"""The null distribution of a likelihood ratio for a parameter that is tested on its boundary."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.term import Term

MIXTURE = "Pr(mixture)"
MIXTURE_NOTE = f"{MIXTURE} allows for the boundary, where a test is of one variance and its covariances."
TIE = 1e-4  # deviances this close are equal, as they often are when a variance is zero


def mixture_p_value(small: Fit, large: Fit) -> float:
    """Return the tail of an even mixture of chi-squared on df and df - 1 (Stram and Lee, 1994).

    It is NaN unless the larger model only adds one random effect, alone or correlated with those of one term,
    or only one probability of a structural zero.
    """
    from scipy import special

    if not _adds_one_on_boundary(small, large):
        return math.nan
    statistic, df = 2 * (large.logLik - small.logLik), large.npar - small.npar
    if statistic < TIE:
        return 1.0
    return float(special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0)) / 2


def adds_zero_inflation(small: Fit, large: Fit) -> bool:
    """Whether the smaller model is the larger with its chance of a structural zero at 0. No hurdle is."""
    is_added = "zi" in large.problem.components and "zi" not in small.problem.components
    return is_added and large.problem.family._support.has_zeros


def boundary_note(small: Fit, large: Fit, label: str) -> str:
    """Say so if the smaller model is a limit of the larger's distribution."""
    tested = f"The test of {label} is on a boundary"
    if adds_zero_inflation(small, large):
        if _has_one_zero_probability(large):
            return f"{tested}, a zero probability of 0, which makes Pr(>Chisq) too large."
        return (
            f"{tested}, a zero probability of 0, where the ziformula's other parameters have no meaning. "
            "Pr(>Chisq) does not hold there: use nsim."
        )
    known = small.problem.layout.family_names
    limited = [own.name for own in large.problem.family._parameters if own.at_lower and own.name not in known]
    if (
        limited
        and not any(own.at_lower for own in small.problem.family._parameters)
        and not small.problem.family._settings
    ):
        return f"{tested}, the limit of {limited[0]}, which makes Pr(>Chisq) too large. nsim allows for it."
    return ""


def _has_one_zero_probability(fit: Fit) -> bool:
    zi = fit.problem.submodel("zi")
    return zi.x_names == ("(Intercept)",) and not zi.random.terms


def _adds_one_on_boundary(small: Fit, large: Fit) -> bool:
    before, after = small.problem, large.problem
    if before.random.is_hand_made or after.random.is_hand_made or repr(before.family) != repr(after.family):
        return False
    if before.known_sigma != after.known_sigma:
        return False
    if not np.allclose(weight_shares(small), weight_shares(large), rtol=1e-6, atol=0):
        return False
    is_inflated = adds_zero_inflation(small, large)
    shared = [own for own in after.submodels if not (is_inflated and own.component == "zi")]
    if [own.component for own in shared] != list(before.components):
        return False
    if not all(map(_have_same_fixed_part, small.parts, (large.part(own.component) for own in shared))):
        return False
    ours, theirs = (
        Counter(
            block for own in p.submodels for term in own.random.terms for block in _blocks(term, own.prefix)
        )
        for p in (before, after)
    )
    if is_inflated:
        return ours == theirs and _has_one_zero_probability(large)
    lost, gained = list((ours - theirs).elements()), list((theirs - ours).elements())
    if len(gained) != 1 or len(lost) > 1:
        return False
    group, structure, names = gained[0]
    old_group, old_structure, old_names = lost[0] if lost else (group, structure, frozenset())
    is_free = structure == old_structure == "us"
    return is_free and group == old_group and old_names < names and len(names - old_names) == 1


def _have_same_fixed_part(one: Fit, other: Fit) -> bool:
    offsets = one.problem.response.full_offset(), other.problem.response.full_offset()
    return sorted(one.problem.x_names) == sorted(other.problem.x_names) and np.array_equal(*offsets)


def weight_shares(fit: Fit) -> Floats:
    """Return the weights in a form that neither their unit nor the rows' order changes."""
    weights = fit.problem.response.full_weights()[fit.problem.response.counted]
    return np.asarray(np.sort(weights) / weights.sum())


def _blocks(term: Term, prefix: str) -> list[tuple[str, str, frozenset[str]]]:
    """Return a term's independent sets of effects, each with its group and structure."""
    group, names = prefix + term.group, frozenset(term.names)
    if term.is_residual or term.positions is not None:  # neither comes or goes with one variance alone
        return [(group, f"{term.structure} {len(term.parameters)} {term.label}", names)]
    group += "" if term.relation is None else f" by its {term.relation.name}"
    if term.is_smooth:
        return [(f"{group} of {term.width}", "us", frozenset([group]))]
    if term.width == 1 or (term.structure == "diag" and not term.hom):
        return [(group, "us", frozenset([name])) for name in term.names]
    return [(group, f"hom {term.structure}" if term.hom else term.structure, names)]
