"""From the arguments of ``emmeans`` and ``emtrends`` to the means that they ask for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.grid import Margins, ReferenceGrid
from merkit.estimands.quantities import Feature, cumulative_probabilities, mean_of, probabilities
from merkit.estimands.robust import choose_uncertainty
from merkit.estimands.scales import KINDS, Scale
from merkit.estimands.uncertainty import Uncertainty
from merkit.estimands.variance_errors import n_others
from merkit.fit.record import Fit
from merkit.inference.marginal_means import MarginalMeans
from merkit.inference.mean_specs import read_specs
from merkit.model.arguments import name_among, one_of
from merkit.model.submodel import COMPONENTS

MODES = ("latent", "prob", "cum.prob", "exc.prob", "mean.class")
_MEANS = {"response": "response", "cmean": "conditional"}


@dataclass(frozen=True, eq=False)
class Subject:
    """What is averaged: one component's predictor, or a feature of the response's law.

    Attributes
    ----------
    fit : Fit
        That component, or the whole fit.
    heading : str or None
        The name of the variable that tells a feature's runs apart.
    """

    fit: Fit
    kind: str
    feature: Feature | None = None
    heading: str | None = None

    @staticmethod
    def of(fit: Fit, component: str, mode: str | None, kind: str) -> Subject:
        """Read ``component``, ``mode`` and ``type``."""
        component, kind = one_of(component, (*COMPONENTS, *_MEANS), "component"), one_of(kind, KINDS, "type")
        if mode is not None and not (fit.problem.family._is_ordinal and component == "cond"):
            raise DataError("mode= is for the means of an ordinal response, and goes with no component=.")
        mode = "latent" if mode is None else one_of(mode, MODES, "mode")
        if component in _MEANS or mode == "mean.class":
            wanted = _MEANS.get(component, "response")
            return Subject(
                fit, kind, mean_of(fit, kind if (wanted, kind) == ("response", "unlink") else wanted)
            )
        if mode == "prob":
            return Subject(fit, kind, probabilities(fit), fit.problem.response_name)
        if mode != "latent":
            return Subject(fit, kind, cumulative_probabilities(fit, mode == "exc.prob"), "cut")
        return Subject(fit.part(component), kind)

    def grid(self, at: Mapping[str, Any] | None, nesting: bool) -> ReferenceGrid:
        """Return the grid of the variables that it depends on."""
        return ReferenceGrid(self.fit, at, nesting, is_whole=self.feature is not None)

    @property
    def scale(self) -> Scale:
        """The scale on which `means` are shown."""
        if self.feature is None:
            return Scale.of(self.fit, self.kind)
        return replace(self.feature.scale, has_ratios=False)

    def means(
        self, grid: ReferenceGrid, kept: list[str], offset: Any = None, weighting: str = "equal"
    ) -> Margins:
        """Return the `margins` on the scale of their errors."""
        labels, function = self.margins(grid, kept, offset, weighting)
        return Margins(labels, function if self.feature is None else self.feature.on_link(function))

    def margins(self, grid: ReferenceGrid, kept: list[str], offset: Any, weighting: str) -> Margins:
        """Average it over all other variables, on its own scale."""
        if self.feature is None:
            labels, function = grid.margins(kept, offset, weighting)
            if self.fit.problem.family._is_ordinal:  # as in emmeans, from the mean of the thresholds
                cuts, G = self.fit.family_params, np.zeros((len(function), n_others(self.fit)))
                G[:, self.fit.problem.layout.family.searched] = -1 / len(cuts)
                G += 0.0 if function.G is None else function.G
                function = replace(function, offset=function.offset - cuts.mean(), G=G)
            return Margins(labels, function)
        margins = grid.averages(
            self.feature, [name for name in kept if name != self.heading], offset, weighting
        )
        return margins if self.heading is None else _by_run(margins, kept, self.heading, self.feature.columns)


class MeanRequest(NamedTuple):
    """The arguments that ``emmeans`` and ``emtrends`` share, apart from those that name the `Subject`."""

    specs: Any
    by: Any
    at: Mapping[str, Any] | None
    nesting: bool
    weights: str
    level: float
    ddf: str | None
    vcov: str | None
    cluster: Any

    def uncertainty(self, fit: Fit) -> Uncertainty:
        """Return the covariance and degrees of freedom that were asked for."""
        return choose_uncertainty(fit, self.ddf, self.vcov, self.cluster)


def marginal_means(subject: Subject, request: MeanRequest, offset: Any) -> MarginalMeans:
    """Do the work of `MerMod.emmeans`."""
    grid, uncertainty = subject.grid(request.at, request.nesting), request.uncertainty(subject.fit)
    scale, (kept, by) = subject.scale, read_specs(grid, request.specs, request.by, subject.heading)
    means = subject.means(grid, kept, offset, request.weights)
    return MarginalMeans(
        subject.fit, grid, means, by, uncertainty, scale, request.level, remark=_remark(subject)
    )


def marginal_trends(subject: Subject, request: MeanRequest, var: str) -> MarginalMeans:
    """Do the work of `MerMod.emtrends`."""
    grid, uncertainty = subject.grid(request.at, request.nesting), request.uncertainty(subject.fit)
    if name_among(var, grid.fixed_variables, "var") in grid.factor_levels:
        raise DataError(
            f"{var!r} is a factor in this model, so it has no slope. Compare its levels with emmeans."
        )
    grid.treat_as_number(var)
    kept, by = read_specs(grid, request.specs, request.by, subject.heading)
    fit, feature = subject.fit, subject.feature
    of = Scale.of(fit, "link").quantity if feature is None else feature.untransformed_name
    margins = grid.slopes(var, lambda moved: subject.margins(moved, kept, None, request.weights))
    scale = Scale.undoing("identity", f"the slope of {of} in {var}")
    return MarginalMeans(
        fit, grid, margins, by, uncertainty, scale, request.level, f"{var}.trend", _remark(subject)
    )


def _by_run(margins: Margins, kept: list[str], heading: str, runs: tuple[str, ...]) -> Margins:
    """Label the runs, and put the means in the order in which the first kept variable runs fastest."""
    from scipy import sparse

    labels = pd.DataFrame({heading: runs}).merge(margins.labels, how="cross")[kept]
    slower = kept[kept.index(heading) + 1 :]
    blocks = labels.groupby(slower, sort=False, observed=True).ngroup() if slower else np.zeros(len(labels))
    order = np.argsort(np.asarray(blocks), kind="stable")
    function = margins.function.combine(sparse.identity(len(order), format="csr")[order])
    return Margins(labels.iloc[order].reset_index(drop=True), function)


def _remark(subject: Subject) -> str:
    """Say so where the component cond does not give the response's mean."""
    problem = subject.fit.problem
    if subject.feature is not None or subject.fit.component != "cond" or problem.family._is_ordinal:
        return ""
    if not problem.family._mu_is_mean:
        return f"The {problem.family.name} family's mu is not its mean, which component='response' gives."
    if "zi" in problem.components:
        return "Structural zeros are left out. component='response' gives the whole mean."
    return ""
