"""How far each group's conditional density is from the normal one that the Laplace approximation assumes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from merkit.diagnostics.observations import law_at, observed_weights, weighted
from merkit.errors import DataError, FitError
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.model.arguments import Floats, as_list, one_of, whole_number
from merkit.model.keywords import explains_methods
from merkit.model.quadrature import GHrule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Z = np.linspace(-3, 3, 61)
_MAX_PANELS = 16
_MAX_NODES = 25


@explains_methods
class LaplaceCheck:
    """What `MerMod.check_laplace` returns: the conditional density of each group's random effect.

    Each density is a function of ``z``, the distance from the mode in conditional standard deviations.

    Attributes
    ----------
    errors : pandas.Series
        For each level, its exact log-likelihood less the Laplace approximation, at the fit's parameters.
    """

    def __init__(self, fit: Fit, nAGQ: int) -> None:
        self._nAGQ = whole_number(nAGQ, "nAGQ", 1, _MAX_NODES)
        integrands = _Integrands(fit)
        nodes = GHrule(self._nAGQ)["z"].to_numpy()
        self._ratio, at_nodes = integrands.ratios(_Z), integrands.ratios(nodes)
        self._polynomial = at_nodes @ _lagrange_basis(nodes)
        self.errors = pd.Series(integrands.log_integrals(), integrands.levels)

    def __repr__(self) -> str:
        worst = str(self.errors.abs().idxmax())
        return (
            f"Exact less Laplace log-likelihood: {self.errors.sum():.4g} over {len(self.errors):,} levels of "
            f"{self.errors.index.name}; most at {worst} ({self.errors[worst]:.3g})"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the curves, for ``z`` from -3 to 3.

        Returns
        -------
        pandas.DataFrame
            By ``level`` and ``z``, the scaled ``density``, the ``normal`` one, and their ``ratio``.
            ``polynomial`` is what the quadrature rule takes that ratio to be.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.check_laplace().to_frame().head(2).round(3)
          level    z  density  normal  ratio  polynomial
        0     1 -3.0    0.008   0.004  1.807       1.223
        1     1 -2.9    0.010   0.006  1.709       1.215
        """
        count = len(self.errors)
        normal = np.tile(_normal_density(_Z), count)
        return pd.DataFrame(
            {
                "level": np.repeat(self.errors.index, len(_Z)),
                "z": np.tile(_Z, count),
                "density": self._ratio.ravel() * normal,
                "normal": normal,
                "ratio": self._ratio.ravel(),
                "polynomial": self._polynomial.ravel(),
            }
        )

    def plot(
        self,
        kind: str = "ratio",
        *,
        levels: Sequence[Any] | None = None,
        ax: Any = None,
        labels: GivenLabels = None,
    ) -> Figure:
        """Draw a panel for each level.

        Parameters
        ----------
        kind : {"ratio", "density"}
            Whether to draw the density's ratio to the normal one, or the density itself.
        levels : sequence, optional
            The groups to draw. By default all, or if there are more than 16, nine that span the range of the
            errors.
        ax, labels
            As in `MerMod.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> len(fit.check_laplace().plot(levels=[1, 14]).axes)
        2
        """
        is_ratio = one_of(kind, ("ratio", "density"), "kind") == "ratio"
        chosen, scale = self._positions(levels), np.ones(len(_Z)) if is_ratio else _normal_density(_Z)
        size = (1.6, 1.1) if len(chosen) > 9 else (1.9, 1.4) if len(chosen) > 2 else (3.7, 2.6)
        canvas = Canvas(
            ax, labels, len(chosen), size, 5 if len(chosen) in (10, 15) else None, share=(True, True)
        )
        group = canvas.labels.term(self.errors.index.name)
        exact = self._ratio[chosen] * scale
        peak = float(np.clip((self._polynomial[chosen] * scale).max(), exact.max(), 1.3 * exact.max()))
        low, high = (float(exact.min()), min(float(exact.max()), 5.0)) if is_ratio else (0.0, peak)
        margin, rule = max(0.06 * (high - low), 0.01), f"{self._nAGQ}-point quadrature"
        for panel, position, curve in zip(canvas.axes, chosen, exact, strict=True):
            panel.plot(_Z, curve, color=marks.BLUE, linewidth=1.8, label="Exact")
            panel.plot(_Z, self._polynomial[position] * scale, "--", color=marks.ORANGE, label=rule)
            panel.plot(_Z, scale, ":", color="black", linewidth=1.1, label="Laplace")
            panel.set(ylim=(low - margin, high + margin), xticks=[-2, 0, 2])
            canvas.heading(panel, f"{group} {canvas.labels.name(self.errors.index[position])}")
        name = "Ratio to the normal density, t(z)" if is_ratio else "Scaled conditional density"
        canvas.axis_titles("Distance from the mode, z", name)
        return canvas.finish(legend=True)

    def _positions(self, levels: Sequence[Any] | None) -> list[int]:
        index = self.errors.index
        if levels is None:
            if len(index) <= _MAX_PANELS:
                return list(range(len(index)))
            # Groups with the same responses have the same curves, so distinct errors are spread over.
            firsts = np.unique(self.errors.to_numpy().round(4), return_index=True)[1]
            return list(firsts[np.unique(np.linspace(0, len(firsts) - 1, 9).round().astype(int))])
        names = [str(level) for level in as_list(levels)]
        if not names:
            raise DataError("levels is empty. Name at least one, or leave it out.")
        for name in names:
            if name not in index:
                raise DataError(f"{index.name} has no level {name!r}. Its first is {index[0]!r}.")
        return list(index.get_indexer(pd.Index(names)))


class _Integrands:
    """The one-dimensional integrands into which the likelihood of a model with one scalar term factorizes."""

    def __init__(self, fit: Fit) -> None:
        problem, random = fit.problem, fit.problem.all_random
        if problem.is_lmm:
            raise FitError("A linear mixed model's likelihood is exact: there is no approximation to check.")
        for term in random.terms:
            if term.relation is not None or term.is_smooth:
                reason = "is a smooth over all the rows" if term.is_smooth else "has correlated levels"
                raise FitError(
                    f"({term.label}) {reason}, so the likelihood does not split into an integral for each "
                    "group. A parametric bootstrap, by bootMer, shows any bias of the approximation."
                )
        if len(random.grouped) != 1 or random.terms[0].width > 1:
            raise FitError(
                "The likelihood splits into one-dimensional integrals only with a single scalar random "
                "term from the formula, such as (1 | g). For vector-valued or nested terms, or terms in "
                "several components, see climb_nAGQ()."
            )
        design, rows = random.designs[0], weighted(fit)
        self._part = next(part for part in fit.parts if part.problem.random.terms)
        self._fit, self._rows, self._codes = fit, rows, design.codes
        values = np.ones(len(rows)) if design.values is None else design.values[:, 0]
        self._slope = values * random.templates(self._part.estimates.theta)[0][0, 0]
        information = observed_weights(self._part) * self._slope**2
        self._step = (1 + np.bincount(self._codes, information, random.q)) ** -0.5
        self._has_data = np.bincount(self._codes, rows, random.q) > 0
        self.levels = pd.Index(list(design.levels), name=design.group)[self._has_data]
        self._peak = self._log_density(0.0)

    def ratios(self, points: Floats) -> Floats:
        """Return t(z), with a row for each level."""
        return np.column_stack([np.exp(self._log_density(z) - self._peak + z * z / 2) for z in points])

    def log_integrals(self) -> Floats:
        """Return the log of each mean of t(z) under the standard normal, which Laplace takes to be zero."""
        # The trapezoid rule in asinh(z) reaches the long tail of a group whose responses are all alike.
        points, spacing = np.linspace(-4.5, 4.5, 151, retstep=True)
        total = sum(np.exp(self._log_density(math.sinh(t)) - self._peak) * math.cosh(t) for t in points)
        return np.asarray(np.log(total * spacing / math.sqrt(2 * math.pi)))

    def _log_density(self, z: float) -> Floats:
        fit, own, rows, move = self._fit, self._part.estimates, self._rows, z * self._step
        etas = fit.etas | {self._part.component: own.eta + self._slope * move[self._codes]}
        with np.errstate(all="ignore"):
            terms = law_at(fit, etas).log_density(fit.problem.response.y)[rows]
        terms = np.where(np.isfinite(terms), terms, -np.inf)  # outside the family's domain
        by_level = np.bincount(self._codes[rows], terms, len(move)) - (own.u + move) ** 2 / 2
        return np.asarray(by_level[self._has_data])


def _lagrange_basis(nodes: Floats) -> Floats:
    """Return, for each node, the polynomial that is 1 there and 0 at the others, on the plotted grid."""
    others = [np.delete(nodes, place)[:, None] for place in range(len(nodes))]
    return np.array(
        [((_Z - rest) / (node - rest)).prod(axis=0) for node, rest in zip(nodes, others, strict=True)]
    )


def _normal_density(z: Floats) -> Floats:
    return np.asarray(np.exp(-z * z / 2) / math.sqrt(2 * math.pi))
