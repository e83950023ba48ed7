"""Whether one fit's model can be a special case of another's, as a likelihood-ratio test needs."""

from __future__ import annotations

import numpy as np

from merkit.fit.record import Fit
from merkit.inference.boundary import weight_shares
from merkit.model.builtin_families import FAMILIES
from merkit.model.family import Family

# The families that each one becomes, at some value or limit of its own parameters.
_BECOMES = {
    "negative_binomial": ("poisson", "nbinom2"),
    "nbinom2": ("poisson", "negative_binomial"),
    "nbinom1": ("poisson",),
    "compois": ("poisson",),
    "truncated_nbinom1": ("truncated_poisson",),
    "truncated_nbinom2": ("truncated_poisson",),
    "betabinomial": ("binomial",),
    "cumulative": ("binomial",),
    "ordbeta": ("beta_family",),
    "t_family": ("gaussian",),
    "tweedie": ("Gamma",),
}
_OUTSIDE = 1e-5  # the share of a column that may lie outside a span, for rounding


def is_builtin(family: Family) -> bool:
    """Whether it is known which families this one holds."""
    return type(family) in FAMILIES.values()


def other_distribution(small: Fit, large: Fit) -> str:
    """Name what keeps the smaller model's distribution from being a case of the larger's, if anything."""
    before, after = small.problem.family, large.problem.family
    if is_builtin(before) and is_builtin(after):
        is_held = before.name in (after.name, *_BECOMES.get(after.name, ()))
        fixed = {name: value for name, value in after._settings.items() if value is not None}
        if not (is_held and fixed.items() <= before._settings.items()):
            return "another family"
    if before.link.name != after.link.name:
        return "another link"
    lost = set(small.problem.components) - set(large.problem.components)
    if "zi" in lost:
        return "no ziformula"
    # A term with several effects can give rows unequal variances, as a dispformula does.
    if "disp" in lost and all(term.width == 1 for term in large.problem.random.terms):
        return "no dispformula"
    return ""


def other_terms(small: Fit, large: Fit) -> str:
    """Name what shows that the smaller model's terms are not among the larger's. Random ones go unchecked."""
    if small.totals is None and large.totals is None:  # or the rows are not at hand
        if not np.allclose(weight_shares(small), weight_shares(large), rtol=1e-6, atol=0):
            return "other weights"
        shared = (name for name in small.problem.components if name in large.problem.components)
        if any(_has_other_columns(small.part(name), large.part(name)) for name in shared):
            return "other fixed effects"
    return "no more parameters" if small.npar == large.npar else ""


def _has_other_columns(small: Fit, large: Fit) -> bool:
    before, after = small.problem, large.problem
    if set(before.x_names) <= set(after.x_names) or not before.design.index.equals(after.design.index):
        return False
    rows = before.response.counted
    columns, span = before.X[rows], after.X[rows]
    if large.whole.family._is_ordinal:  # the thresholds hold a constant
        span = np.column_stack([span, np.ones(len(span))])
    basis = np.linalg.qr(span)[0] if span.size else span
    outside = columns - basis @ (basis.T @ columns)
    return bool((np.linalg.norm(outside, axis=0) > _OUTSIDE * np.linalg.norm(columns, axis=0)).any())
