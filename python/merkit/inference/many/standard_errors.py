"""The standard errors and degrees of freedom of many fits, stacked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit.errors import silenced
from merkit.estimands.robust.choice import choose_uncertainty
from merkit.estimands.uncertainty import SATTERTHWAITE, Satterthwaite, Uncertainty
from merkit.fit.record import Fit
from merkit.inference.many.figures import Answers
from merkit.inference.many.fitting import FAULTS
from merkit.inference.many.satterthwaite import has_quick_slopes, vcov_slopes
from merkit.model.arguments import Floats

_ALL = slice(None)


class Errors(NamedTuple):
    """Which component is tested, and the arguments that choose its standard errors."""

    component: str
    ddf: str | None
    vcov: str | None
    cluster: Any


class Sound:
    """Those of some fits that have standard errors. Every attribute but `all_beta` has a row for each.

    A search that stopped short has none, and nor has one that ran off, since its curvature means nothing.

    Attributes
    ----------
    places : list of int
        Among all the fits.
    parts : list of Fit
        The component that is tested.
    is_quick : numpy.ndarray
        Whether `quick_df` has the degrees of freedom.
    """

    def __init__(self, fits: Sequence[Fit], errors: Errors, answers: Answers) -> None:
        parts = fits if errors.component == "cond" else [fit.part(errors.component) for fit in fits]
        converged = {place: part for place, part in enumerate(parts) if part.optinfo.converged}
        slopes = _quick_slopes(converged, errors)
        self.places: list[int] = []
        self.uncertainties: list[Uncertainty] = []
        with silenced() as said:
            for place, part in converged.items():
                try:
                    self.uncertainties.append(
                        Satterthwaite(part.estimates.vcov, part.estimates.vcov, slopes[place])
                        if place in slopes
                        else choose_uncertainty(part, errors.ddf, errors.vcov, errors.cluster)
                    )
                    self.places.append(place)
                except FAULTS as error:
                    said.append(f"There are no standard errors. {error}")
                answers.notes[place] += said
                said.clear()
        self.parts, width = [parts[place] for place in self.places], len(parts[0].problem.x_names)
        self.all_beta = np.array([part.estimates.beta for part in parts])
        self.beta = self.all_beta[self.places]
        self.vcov = np.array([own.vcov for own in self.uncertainties]).reshape(-1, width, width)
        self.is_quick = np.isin(self.places, list(slopes))
        self._slopes = np.zeros((len(self.places), max(map(len, slopes.values()), default=0), width, width))
        if slopes:
            self._slopes[self.is_quick] = list(slopes.values())
        self._is_unbounded = np.zeros(self.beta.shape, dtype=bool)
        for row, part in enumerate(self.parts):
            if part.optinfo.separated:
                self._is_unbounded[row] = np.isin(part.problem.x_names, part.unbounded)

    def errors(self, L: Floats, rows: slice = _ALL) -> Floats:
        """Return the errors of ``L @ beta``, with NaN where it has no finite estimate or no variance."""
        variances, is_lost = _variances(L, self.vcov[rows]), self._is_unbounded[rows] @ involved(L).T
        return np.sqrt(np.where((variances > 0) & np.isfinite(variances) & ~is_lost, variances, np.nan))

    def df(self, L: Floats) -> Floats:
        """Return the degrees of freedom of each of its rows."""
        df = self.quick_df(L)
        for row in np.flatnonzero(~self.is_quick).tolist():
            if self.uncertainties[row].method:
                df[row] = self.uncertainties[row].df(L)
        return df

    def quick_df(self, L: Floats, rows: slice = _ALL) -> Floats:
        """Return Satterthwaite's where `is_quick`, and otherwise infinity."""
        moves = _variances(L, self._slopes[rows]) / _variances(L, self.vcov[rows])[:, None]
        return np.asarray(2 / np.square(moves).sum(axis=1))


def involved(L: Floats) -> NDArray[np.bool_]:
    """Return which coefficients each row of L holds, beyond rounding."""
    sizes = np.abs(L)
    return np.asarray(sizes > 1e-12 * sizes.max(axis=1, keepdims=True, initial=0))


def _variances(L: Floats, covariances: Floats) -> Floats:
    return np.asarray(np.einsum("kj,...kj->...k", L, L @ covariances))


def _quick_slopes(fits: dict[int, Fit], errors: Errors) -> dict[int, Floats]:
    ordered = list(fits.values())
    if not (
        errors.ddf == SATTERTHWAITE and errors.vcov is None and fits and has_quick_slopes(ordered[0].problem)
    ):
        return {}
    try:
        is_ordinary, slopes = vcov_slopes(ordered)
    except FAULTS:  # each fit is then taken alone, and the one at fault says why
        return {}
    return dict(zip(np.array(list(fits))[is_ordinary].tolist(), slopes, strict=True))
