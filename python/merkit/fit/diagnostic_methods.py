"""A fit's methods for checking it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from merkit.fit.fitted_model import FittedModel
from merkit.model.arguments import Seed, flag
from merkit.model.keywords import explains_keywords

if TYPE_CHECKING:
    from merkit.diagnostics.dispersion import Overdispersion
    from merkit.diagnostics.explained_variance import ICC, R2
    from merkit.diagnostics.influence import Influence
    from merkit.diagnostics.laplace_check import LaplaceCheck
    from merkit.diagnostics.node_ladder import NodeLadder
    from merkit.diagnostics.quantile_residuals import QuantileResiduals
    from merkit.fit.mermod import MerMod


class DiagnosticMethods(FittedModel):
    """The methods of `MerMod` whose work is in `merkit.diagnostics`."""

    def hatvalues(self) -> pd.Series[float]:
        """Return each row's leverage, through the fixed and random effects, at the working weights."""
        from merkit.diagnostics.leverage import hat_values

        return cast("MerMod", self)._by_row(hat_values(self))

    def cooks_distance(self) -> pd.Series[float]:
        """Return each row's Cook's distance, from its leverage and residual. `influence` refits instead."""
        from merkit.diagnostics.leverage import cooks_distances

        return cast("MerMod", self)._by_row(cooks_distances(self))

    @explains_keywords
    def influence(
        self, groups: str | None = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Influence:
        """Refit the model without each row, or each group, in turn.

        Parameters
        ----------
        groups : str, optional
            A grouping factor or a column of the data.
        n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        Influence
            With ``dfbeta()``, ``dfbetas()``, ``cooks_distance()``, ``to_frame()`` and ``plot()``.
        """
        from merkit.diagnostics.influence import Influence

        return Influence(cast("MerMod", self), groups, n_jobs, progress)

    def overdispersion(self) -> Overdispersion:
        """Test Pearson's statistic against the residual degrees of freedom: see ``ratio`` and ``p_value``."""
        from merkit.diagnostics.dispersion import overdispersion

        return overdispersion(self)

    def r2(self) -> R2:
        """Return Nakagawa's ``marginal`` and ``conditional`` R-squared, on the scale of the link."""
        from merkit.diagnostics.explained_variance import r2

        return r2(self)

    def icc(self) -> ICC:
        """Return the ``adjusted`` and ``unadjusted`` intraclass correlations, on the scale of the link."""
        from merkit.diagnostics.explained_variance import icc

        return icc(self)

    def vif(self) -> pd.DataFrame:
        """Return each fixed term's generalized ``VIF``, its ``Df``, and ``SE_factor = VIF ** (0.5 / Df)``."""
        from merkit.diagnostics.collinearity import variance_inflation

        return variance_inflation(self)

    @explains_keywords
    def quantile_residuals(
        self, nsim: int = 250, seed: Seed = 0, *, effects: str = "drawn"
    ) -> QuantileResiduals:
        """Place each response among simulated ones, and test the result.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional
        effects : {"drawn", "modes", "new"}
            The random effects to simulate at: one draw from their distribution given the data, the
            conditional modes, or new ones each time. Only the first leaves a correct model's residuals
            independent and uniform.

        Returns
        -------
        QuantileResiduals
            With ``residuals``, ``tests``, ``to_frame()`` and ``plot()``.
        """
        from merkit.diagnostics.quantile_residuals import QuantileResiduals

        return QuantileResiduals(self, nsim, seed, effects)

    @explains_keywords
    def check_laplace(self, nAGQ: int = 3) -> LaplaceCheck:
        """Compare each group's conditional density with the normal one, given one scalar random term.

        Parameters
        ----------
        nAGQ : int
            The quadrature rule, of up to 25 nodes, whose polynomial is shown beside the exact curve.

        Returns
        -------
        LaplaceCheck
            With ``errors``, ``to_frame()`` and ``plot()``.
        """
        from merkit.diagnostics.laplace_check import LaplaceCheck

        return LaplaceCheck(self, nAGQ)

    @explains_keywords
    def climb_nAGQ(self, nodes: Sequence[int] | None = None, *, tol: float = 0.01) -> NodeLadder:
        """Refit with more and more quadrature nodes, each time from the last fit, until the estimates settle.

        Parameters
        ----------
        nodes : sequence of int, optional
            By default 1, 3, 5, 9, 15, 25, 41, 65 and 100; fewer if each group has several effects.
        tol : float
            The most that a step may change any estimate, in standard errors, and the log-likelihood.

        Returns
        -------
        NodeLadder
            With ``settled``, ``nAGQ``, ``fit`` and ``to_frame()``. It warns if the estimates do not settle.
        """
        from merkit.diagnostics.node_ladder import NodeLadder

        return NodeLadder(cast("MerMod", self), nodes, tol)

    @explains_keywords
    def check_model(
        self, nsim: int = 250, seed: Seed = 0, *, effects: str = "new", as_frame: bool = False
    ) -> Any:
        """Draw the main checks in one figure.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional
        effects : {"new", "modes"}
            The random effects of the predictive check.
        as_frame : bool
            Whether to return the numbers instead.

        Returns
        -------
        matplotlib.figure.Figure or dict of pandas.DataFrame
        """
        from merkit.diagnostics.overview import check_model

        return check_model(self, nsim, seed, effects, as_frame)

    @explains_keywords
    def plot(
        self,
        kind: str | None = None,
        *,
        by: str | None = None,
        type: str | None = None,
        ax: Any = None,
        as_frame: bool = False,
    ) -> Any:
        """Plot the residuals.

        Parameters
        ----------
        kind : {"fitted", "scale_location", "qq", "box", "binned", "leverage"}, optional
            By default ``"fitted"``, or with `by`, ``"box"``.
        by : str, optional
            A grouping factor or a column of the data, whose levels get a box each.
        type : str, optional
            As in `residuals`; by default ``"pearson"``.
        ax : matplotlib.axes.Axes, optional
        as_frame : bool
            Whether to return the numbers instead.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        from merkit.diagnostics.residual_plots import plot_residuals

        return plot_residuals(self, kind, by, type, ax, as_frame)

    @explains_keywords
    def plot_ranef(
        self,
        kind: str = "caterpillar",
        *,
        group: str | None = None,
        term: str | None = None,
        level: float = 0.95,
        ax: Any = None,
        as_frame: bool = False,
    ) -> Any:
        """Plot the conditional modes with their intervals, in a panel for each effect.

        Parameters
        ----------
        kind : {"caterpillar", "qq"}
        group, term : str, optional
            Only this grouping factor, or only this effect, such as ``"(Intercept)"``.
        level : float
        ax : matplotlib axes, optional
            One for each panel.
        as_frame : bool
            Whether to return the numbers instead.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        from merkit.diagnostics.mode_plots import plot_modes

        return plot_modes(self, kind, group, term, level, ax, as_frame)

    @explains_keywords
    def plot_predictions(
        self,
        x: str,
        *,
        by: str | None = None,
        panels: str | None = None,
        groups: str | bool = True,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        level: float = 0.95,
        ax: Any = None,
        as_frame: bool = False,
    ) -> Any:
        """Plot predictions along a variable: in a ribbon with the random effects at zero, and by group.

        Parameters
        ----------
        x, by, panels : str
            Predictors for the horizontal axis, for the colours, and for the panels.
        groups : str or bool
            The grouping factor whose levels get a thin curve each. True takes that with the fewest levels.
        at : dict, optional
            Values for predictors. Those that are not varied are otherwise at their mean or first level.
        type : {"response", "link"}
        level : float
        ax : matplotlib axes, optional
            One for each panel.
        as_frame : bool
            Whether to return the numbers instead.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        from merkit.diagnostics.prediction_plot import PredictionCurves

        curves = PredictionCurves(cast("MerMod", self), x, by, panels, groups, at, type, level)
        return curves.frame if flag(as_frame, "as_frame") else curves.plot(ax)
