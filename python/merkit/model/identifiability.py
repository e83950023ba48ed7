"""Whether a model can tell a random term from its fixed effects and from its residual."""

from __future__ import annotations

import numpy as np

from merkit.errors import DataError, DataWarning, warn
from merkit.formula import Design, RandomDesign
from merkit.model.arguments import Floats
from merkit.model.random_effects import Term

_VALUES_AT_ONCE = 2_000_000


def warn_if_also_fixed(design: Design) -> None:
    """Warn of a random intercept that a fixed factor absorbs, which leaves its variance arbitrary or zero."""
    for term in design.random:
        if (
            term.group in design.term_labels
            and term.group in design.spec.levels
            and "(Intercept)" in term.names
        ):
            warn(
                f"{term.group!r} is both a fixed factor and the group of ({term.label}), so the data say "
                "nothing of the random intercept's variance. Drop one of the two.",
                DataWarning,
            )


def require_two_weighted_levels(design: Design, weights: Floats) -> None:
    """Refuse a grouping factor that is left with one level once rows of weight zero are set aside."""
    for term in design.random:
        codes = term.codes[weights > 0]
        if codes.min() == codes.max():
            raise DataError(
                f"The grouping factor {term.group!r} has only the level {term.levels[codes[0]]!r} in the "
                f"rows of positive weight. A random term needs two or more: remove ({term.label})."
            )


def require_distinct_from_residual(
    term: Term, design: RandomDesign, weights: Floats | None, nobs: int
) -> None:
    """Refuse a term that can make each level's covariance grow exactly as the residual variance does."""
    if nobs > term.size:  # some level has more rows than effects
        return
    used = slice(None) if weights is None else weights > 0
    codes = design.codes[used]
    if np.bincount(codes).max() > term.width:
        return
    values = np.ones((nobs, 1)) if design.values is None else design.values[used]
    if weights is not None:
        values = values * np.sqrt(weights[used])[:, None]
    if _can_imitate_identity(term, codes, values):
        levels = len(np.unique(codes))
        counts = (
            f"as many levels as there are rows ({nobs:,})"
            if levels == nobs
            else f"{levels:,} levels with {term.width} effects each, for only {nobs:,} rows"
        )
        raise DataError(
            f"The term ({term.label}) cannot be told from the residual: {term.group!r} has {counts}. "
            "Drop the term, or give it fewer effects or a structure such as ar1()."
        )


def _can_imitate_identity(term: Term, codes: np.ndarray, values: Floats) -> bool:
    """Regress the identity on the derivatives of Z Sigma Z', level by level, and see if nothing is left."""
    tangents = _tangents(term)
    if term.structure == "us" and not term.hom:  # any basis will do, so take a well-conditioned one
        values = np.linalg.qr(values)[0] if len(values) >= term.width else values
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1, append=-1))
    gram, target = np.zeros((len(tangents),) * 2), np.zeros(len(tangents))
    batch = max(1, _VALUES_AT_ONCE // (term.width**2 * max(len(tangents), term.width)))
    for first in range(0, len(starts) - 1, batch):
        bounds = starts[first : first + batch + 1]
        rows = values[order[bounds[0] : bounds[-1]]]
        cross = np.add.reduceat(rows[:, :, None] * rows[:, None, :], bounds[:-1] - bounds[0])
        products = cross @ tangents[:, None]
        gram += products.reshape(len(tangents), -1) @ products.swapaxes(2, 3).reshape(len(tangents), -1).T
        target += np.einsum("tgii->t", products)
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        solution = np.linalg.lstsq(gram * np.outer(scale, scale), target * scale, rcond=1e-12)[0]
        if bounds[-1] - solution @ (target * scale) > 1e-8 * bounds[-1]:
            return False
    return True


def _tangents(term: Term) -> Floats:
    """Return the derivatives of the term's covariance matrix at a point with no special symmetry."""
    count = len(term.parameters)
    theta = np.array([1.0 if p.is_scale else 0.4 for p in term.parameters]) + 0.1 * np.cos(np.arange(count))

    def covariance(at: Floats) -> Floats:
        template = term.core.template(at)
        return template @ template.T

    return np.array([covariance(theta + step) - covariance(theta - step) for step in 1e-4 * np.eye(count)])
