"""Estimated marginal means, as a result to print, plot and take contrasts of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from merkit.estimands.estimate import estimate
from merkit.estimands.grid import Margins, ReferenceGrid, in_own_zone
from merkit.estimands.quantities import warn_if_wald_fails
from merkit.estimands.scales import Scale
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.concerns import rows_left_out
from merkit.fit.record import Fit
from merkit.graphics.labels import GivenLabels
from merkit.inference.contrasts import Request, contrast_table
from merkit.inference.mean_specs import names_in
from merkit.inference.means_plot import plot_means
from merkit.model.arguments import confidence_level, flag, name_among
from merkit.model.keywords import explains_methods
from merkit.tables import ResultTable, result_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@explains_methods
class MarginalMeans:
    """What `MerMod.emmeans` and `MerMod.emtrends` return. It prints as its table.

    A mean or a contrast that the data do not determine is NaN.
    """

    def __init__(
        self,
        fit: Fit,
        grid: ReferenceGrid,
        margins: Margins,
        by: Sequence[str],
        uncertainty: Uncertainty,
        scale: Scale,
        level: float,
        name: str = "emmean",
        remark: str = "",
    ) -> None:
        labels = margins.labels.assign(
            **{name: in_own_zone(fit, name, margins.labels[name]) for name in margins.labels.columns}
        )
        self._fit, self._grid, self._margins, self._by = fit, grid, margins._replace(labels=labels), list(by)
        self._uncertainty, self._scale, self._level, self._name = (
            uncertainty,
            scale,
            confidence_level(level),
            name,
        )
        self._remark = remark
        warn_if_wald_fails(fit, [part.component for part in grid.parts])

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        table = self.to_frame()
        assert isinstance(table, ResultTable)
        return table._repr_html_()

    def to_frame(self) -> pd.DataFrame:
        """Return the means, with their standard errors and confidence limits.

        On the response's scale the limits are transformed, and the error comes by the delta method.

        Returns
        -------
        pandas.DataFrame
            The variables, and then ``emmean``, ``SE``, ``df``, ``lower.CL`` and ``upper.CL``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.emmeans("Days", at={"Days": [0, 9]}).to_frame().round(1)
         Days  emmean    SE    df  lower.CL  upper.CL
            0   251.4   6.8  17.0     237.0     265.8
            9   345.6  14.6  17.0     314.7     376.5
        <BLANKLINE>
        On the scale of Reaction, with 95% Satterthwaite limits.
        """
        labels, function = self._margins
        result = estimate(self._fit, function, self._uncertainty)
        shown = self._scale.show(result, result.margin(self._level), function.covariate)
        table = pd.DataFrame(
            {
                self._name: shown.value,
                "SE": shown.error,
                "df": result.df,
                "lower.CL": shown.lower,
                "upper.CL": shown.upper,
            }
        )
        return result_table(pd.concat([labels, table], axis=1), self._notes())

    def round(self, decimals: int | dict[str, int] = 0) -> pd.DataFrame:
        """Return the table rounded, with its notes.

        Parameters
        ----------
        decimals : int or dict
            The number of decimals, for all columns or by column.

        Returns
        -------
        pandas.DataFrame
            As from `to_frame`.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.emmeans("Days", at={"Days": [0, 9]}).round(1)
         Days  emmean    SE    df  lower.CL  upper.CL
            0   251.4   6.8  17.0     237.0     265.8
            9   345.6  14.6  17.0     314.7     376.5
        <BLANKLINE>
        On the scale of Reaction, with 95% Satterthwaite limits.
        """
        return self.to_frame().round(decimals)

    def plot(self, *, ax: Any = None, labels: GivenLabels = None) -> Figure:
        """Draw the means with their limits, in a panel for each level of the ``by`` variables.

        Parameters
        ----------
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
        >>> fit.emmeans("period", type="response").plot().axes[0].get_xlabel()
        'P(success)'
        """
        compared = [name for name in self._margins.labels.columns if name not in self._by]
        quantity = self._scale.quantity if self._name == "emmean" else self._name
        return plot_means(self.to_frame(), compared, self._by, self._name, quantity, ax, labels)

    def contrast(
        self,
        method: str | Mapping[str, Any] = "eff",
        *,
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        ref: Any = None,
        interaction: Any = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimate and test contrasts among the means, within each level of the ``by`` variables.

        On the response's scale, a logarithm gives ratios and a logit odds ratios, both tested on the linear
        predictor's scale. Anything else gives contrasts of the means themselves, by the delta method.

        Parameters
        ----------
        method : {"eff", "pairwise", "revpairwise", "trt.vs.ctrl", "consec", "poly"} or dict
            Compares each mean with the average; with each later one; with each earlier one; with a control;
            or with the one before. ``"poly"`` gives orthogonal polynomials. A dict gives each contrast's
            weights under its name: a list in the order of the means, or a dict by level.
        adjust : str, optional
            The adjustment for multiple tests: ``"tukey"``, ``"dunnettx"``, ``"mvt"``, ``"scheffe"``,
            ``"sidak"``, ``"bonferroni"``, ``"holm"``, ``"fdr"`` or ``"none"``. The default is that of R's
            emmeans: Tukey's for pairs, Dunnett's against a control, the multivariate t for consecutive means,
            the false discovery rate for ``"eff"``, and otherwise none.
        by : str or list of str, optional
            The variables within whose levels to compare, in place of the means' own. An empty list compares
            all the means.
        ref : optional
            The level that is the control. By default, the first.
        interaction : bool, str or list
            Asks for contrasts of contrasts. True takes `method` for every variable, a name takes that method
            instead, and a list gives one for each variable.
        level : float, optional
            The confidence level. By default, that of the means.

        Returns
        -------
        pandas.DataFrame
            ``contrast``, any ``by`` variables, ``estimate``, ``SE``, ``df``, ``lower.CL``, ``upper.CL``,
            ``t.ratio`` or ``z.ratio``, and ``p.value``.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.emmeans("period", type="response").contrast("trt.vs.ctrl")
                  contrast  estimate      SE   df  lower.CL  upper.CL  z.ratio   p.value
         period2 / period1    0.3707  0.1137  inf    0.1798    0.7643   -3.236   0.00352
         period3 / period1    0.3235  0.1057  inf    0.1497    0.6991   -3.455   0.00161
         period4 / period1    0.2059  0.0880  inf    0.0751    0.5645   -3.697  0.000643
        <BLANKLINE>
        Each estimate is an odds ratio for P(success), tested on the scale of logit(P(success)).
        Adjustment: dunnettx, for a family of 3 tests. Limits: 95%.
        """
        return self._contrast(method, adjust, by, ref, interaction, self._level if level is None else level)

    def pairs(
        self,
        adjust: str = "tukey",
        *,
        by: str | Sequence[str] | None = None,
        reverse: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Compare every pair of means.

        Parameters
        ----------
        adjust, by
            As in `contrast`.
        reverse : bool
            Whether to compare each mean with each earlier one, rather than with each later one.
        level : float, optional
            If given, the table has confidence limits at this level.

        Returns
        -------
        pandas.DataFrame
            As from `contrast`.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.emmeans("period").pairs()
                  contrast  estimate      SE   df  z.ratio  p.value
         period1 - period2     0.992  0.3066  inf    3.236  0.00665
         period1 - period3     1.129  0.3266  inf    3.455  0.00308
         period1 - period4     1.580  0.4274  inf    3.697  0.00125
         period2 - period3     0.136  0.3807  inf    0.358    0.984
         period2 - period4     0.588  0.4703  inf    1.250    0.595
         period3 - period4     0.452  0.4843  inf    0.933    0.787
        <BLANKLINE>
        Each estimate is a contrast of logit(P(success)).
        Adjustment: tukey, for a family of 6 tests.
        """
        return self._contrast(
            "revpairwise" if flag(reverse, "reverse") else "pairwise", adjust, by, None, False, level
        )

    def _contrast(
        self, method: Any, adjust: str | None, by: Any, ref: Any, interaction: Any, level: float | None
    ) -> pd.DataFrame:
        variables = list(self._margins.labels.columns)
        if by is not None:
            by = self._grid.with_parents(
                name_among(name, variables, "by") for name in names_in(by, variables)
            )
        by = self._by if by is None else by
        request = Request(
            method, [name for name in variables if name not in by], by, ref, interaction, adjust, level
        )
        return contrast_table(self._fit, self._margins, self._uncertainty, self._scale, request)

    def _notes(self) -> list[str]:
        grid, scale = self._grid, self._scale
        averaged = [
            name
            for name in grid.fixed_variables
            if name not in self._margins.labels and len(grid.values[name]) > 1
        ]
        nests = [f"{name} in {' and '.join(outer)}" for name, outer in grid.parents.items() if outer]
        shown = f"the scale of {scale.quantity}"
        if scale.steps and scale.has_ratios:
            shown = f"the response's scale, {scale.quantity}, back-transformed from {scale.linear_quantity}"
        return [
            f"On {shown}, with {100 * self._level:g}% {self._uncertainty.method or 'Wald'} limits.",
            self._uncertainty.source,
            self._uncertainty.caveat,
            self._remark,
            f"Averaged over {', '.join(averaged)}." if averaged else "",
            f"Nested: {'; '.join(nests)}." if nests else "",
            rows_left_out(self._fit),
        ]
