"""Whether a model can tell a random term from its fixed effects and from its residual."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from merkit.errors import DataError, DataWarning, warn
from merkit.formula import Design, RandomDesign
from merkit.model.arguments import Floats
from merkit.model.term import Term

_SERIAL = ("ar1", "ou", "exp", "mat")  # one group is enough for these
_FEW_LEVELS = 50
_MAX_ITERATIONS = 300


def warn_if_also_fixed(design: Design) -> None:
    """Warn of a random intercept that a fixed factor absorbs, which leaves its variance arbitrary or zero."""
    for term in design.random:
        if (
            term.group in design.term_labels
            and term.group in design.spec.levels
            and "(Intercept)" in term.names
            and not term.has_points
        ):
            warn(
                f"{term.group!r} is both a fixed factor and the group of ({term.label}), so the data say "
                "nothing of the random intercept's variance. Drop one of the two.",
                DataWarning,
            )


def warn_if_one_outcome_each(
    term: Term, design: RandomDesign, outcomes: np.ndarray | None, nobs: int, component: str
) -> None:
    """Warn of an independent intercept for each categorical outcome, which only reshapes the link.

    `outcomes` counts those of each row, if not 1. Related levels, series and fields tie the outcomes to each
    other, and a slope makes the spread vary between rows, so the data do speak of their variances.
    """
    if nobs > len(term.levels) or term.relation is not None or term.is_smooth:
        return
    if "(Intercept)" in term.names and np.bincount(design.codes, outcomes).max() <= 1:
        where = "" if component == "cond" else f" in {component}formula"
        warn(
            f"Each level of {term.group!r} has only one outcome, so the data cannot determine the variance "
            f"of ({term.label}){where}. Its estimate is arbitrary, and a large one inflates the coefficients "
            "too. Drop the term, or use a factor that groups several rows.",
            DataWarning,
        )


def require_two_weighted_levels(term: RandomDesign, counted: np.ndarray) -> None:
    """Refuse a grouping factor that is left with one level once rows of weight zero are set aside."""
    if term.is_smooth or term.structure in _SERIAL:
        return
    codes = term.codes[counted]
    if codes.min() == codes.max():
        raise DataError(
            f"The grouping factor {term.group!r} has only the level {term.levels[codes[0]]!r} in the "
            f"rows of positive weight. A random term needs two or more: remove ({term.label})."
        )


def require_two_positions(term: Term) -> None:
    """Refuse a series or field with no two positions to correlate."""
    if (
        term.positions is not None
        and term.structure != "ar1"
        and np.bincount(term.positions.groups).max() < 2
    ):
        what = "places" if term.positions.is_field else "times"
        raise DataError(
            f"No level of {term.group} has two different {what} in {term.structure}({term.label}), so the "
            "data say nothing of its rate. For one series or field over all rows, write | 1."
        )


def require_distinct_from_residual(
    term: Term, design: RandomDesign, weights: Floats | None, nobs: int
) -> None:
    """Refuse a term that can make each level's covariance grow exactly as the residual variance does."""
    if nobs > term.size:  # some level has more rows than effects
        return
    if term.is_smooth or 0 < term.rank < term.width or (term.relation and term.positions is None):
        return
    if term.structure == "toep" and term.width > 2 and not term.hom:  # unequal SDs tell it from a residual
        return
    used = slice(None) if weights is None else weights > 0
    codes = design.codes[used]
    if term.positions is not None:  # which can be the residual only if no two rows share a group
        codes = term.positions.groups[codes].astype(np.int32)
        term = replace(term, structure="us", hom=False, relation=None)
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
        advice = (
            "If the weights are known precisions, pass sigma=1."
            if levels == nobs
            else "To make it the residual, pass dispformula='~ 0'."
        )
        raise DataError(
            f"The term ({term.label}) cannot be told from the residual: {term.group!r} has {counts}. "
            f"Drop the term, or give it fewer effects or a structure such as ar1(). {advice}"
        )


def _can_imitate_identity(term: Term, codes: np.ndarray, values: Floats) -> bool:
    """Whether some change S in the term's covariance has Z S Z' = I in every level."""
    changes = _Changes(term)
    if changes.are_free and len(values) >= term.width:  # any basis will do, so take a well-conditioned one
        values = np.linalg.qr(values)[0]
    order = np.argsort(codes, kind="stable")
    _, firsts, levels, sizes = np.unique(
        codes[order], return_index=True, return_inverse=True, return_counts=True
    )
    Z = np.zeros((len(sizes), sizes.max(), term.width))
    Z[levels, np.arange(len(codes)) - firsts[levels]] = values[order]
    identity = np.eye(sizes.max()) * (np.arange(sizes.max()) < sizes[:, None])[:, None]
    # A few levels are usually enough to show that there is no such change.
    return all(_is_reached(changes, Z[:count], identity[:count]) for count in (_FEW_LEVELS, None))


class _Changes:
    """The directions in which a term's covariance can move, at a point with no special symmetry.

    An unstructured one can move in any. For the others, scaling by a diagonal D gives D C + C D, and each
    correlation parameter gives one more direction. Nothing here is larger than the matrix itself.
    """

    def __init__(self, term: Term) -> None:
        self.are_free, self._is_homogeneous = term.structure in ("us", "rr") and not term.hom, term.hom
        if self.are_free:
            return
        is_scale = np.array([parameter.is_scale for parameter in term.parameters])
        theta = np.where(is_scale, 1.0, 0.4 + 0.1 * np.cos(np.arange(len(is_scale))))

        def covariance(place: int = 0, step: float = 0.0) -> Floats:
            template = term.template(theta + step * (np.arange(len(theta)) == place))
            return template @ template.T

        self._centre = covariance()
        turns = [
            covariance(place, 1e-4) - covariance(place, -1e-4) for place in np.flatnonzero(~is_scale).tolist()
        ]
        self._turns = [turn / np.linalg.norm(turn) for turn in turns]

    def along(self, slope: Floats) -> tuple[Floats, float]:
        """Return the change that follows a slope in the matrix, and the squared slope in the parameters."""
        if self.are_free:
            return slope, float(np.vdot(slope, slope))
        scales = 2 * (slope * self._centre).sum(axis=1)
        scales = np.full(len(scales), scales.mean()) if self._is_homogeneous else scales
        amounts = np.array([np.vdot(slope, turn) for turn in self._turns])
        change = (scales[:, None] + scales) * self._centre + sum(map(np.multiply, amounts, self._turns))
        return change, float(scales @ scales + amounts @ amounts)


def _is_reached(changes: _Changes, Z: Floats, target: Floats) -> bool:
    """Fit Z S Z' to `target` in least squares, by conjugate gradients, and see if nothing is left."""
    residual, total, rows = target.copy(), float(target.sum()), Z.reshape(-1, Z.shape[2])
    direction, previous, first = np.zeros((Z.shape[2],) * 2), np.inf, None
    for _ in range(_MAX_ITERATIONS):
        change, slope = changes.along(rows.T @ (residual @ Z).reshape(rows.shape))
        first = slope if first is None else first
        if slope <= 1e-20 * first:
            break
        direction, previous = change + slope / previous * direction, slope
        moved = Z @ direction @ Z.swapaxes(1, 2)
        residual -= slope / np.vdot(moved, moved) * moved
        if np.vdot(residual, residual) < 1e-8 * total:
            return True
    return False
