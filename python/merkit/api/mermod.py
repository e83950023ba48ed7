"""The fitted model. Its methods are thin: each hands the fit's record to the module of its subject."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from merkit import storage
from merkit.diagnostics.collinearity import variance_inflation
from merkit.diagnostics.dispersion import Overdispersion, overdispersion
from merkit.diagnostics.explained_variance import ICC, R2, icc, r2
from merkit.diagnostics.forest_plot import plot_fixed_effects
from merkit.diagnostics.influence import Influence
from merkit.diagnostics.laplace_check import LaplaceCheck
from merkit.diagnostics.leverage import cooks_distances, hat_values
from merkit.diagnostics.mode_plots import plot_modes
from merkit.diagnostics.node_ladder import NodeLadder
from merkit.diagnostics.overview import check_model
from merkit.diagnostics.prediction_curves import PredictionCurves
from merkit.diagnostics.prediction_plot import plot_curves
from merkit.diagnostics.quantile_residuals import QuantileResiduals
from merkit.diagnostics.residual_plots import plot_residuals
from merkit.diagnostics.smooth_plots import plot_smooths
from merkit.estimands.robust import choose_uncertainty
from merkit.estimands.uncertainty import Uncertainty, model_based
from merkit.fit import residuals
from merkit.fit.concerns import announce
from merkit.fit.estimates import SINGULAR_TOLERANCE, OptInfo
from merkit.fit.record import Fit
from merkit.graphics.labels import GivenLabels
from merkit.inference.bootstrap import UserStatistic
from merkit.inference.drop_terms import drop1
from merkit.inference.equations import equation_table
from merkit.inference.intervals import confint
from merkit.inference.marginal_effects import marginal_effects
from merkit.inference.marginal_means import MarginalMeans
from merkit.inference.mean_requests import MeanRequest, Subject, marginal_means, marginal_trends
from merkit.inference.prediction import predict
from merkit.inference.profiles.tracing import Profile, profile
from merkit.inference.proportional_odds import proportional_odds
from merkit.inference.random_tests import ranova
from merkit.inference.simulation import simulate_fit
from merkit.inference.term_tests import term_table
from merkit.model.arguments import Seed, flag, positive_number
from merkit.model.builtin_families import as_family
from merkit.model.family import Family
from merkit.model.foreign_names import missing_attribute
from merkit.model.keywords import explains_methods
from merkit.reports import components, decorrelation, flat_tables, modes, summary, variance_components
from merkit.reports.coefficients import coefficients
from merkit.stages import refitting


@explains_methods
class MerMod:
    """A fitted mixed model, as `glmer`, `lmer` and `mkMerMod` return it. It never changes.

    A method's `component` is ``"cond"`` for the formula, ``"zi"`` for `ziformula` or ``"disp"`` for
    `dispformula`.

    Attributes
    ----------
    converged : bool
    optinfo : OptInfo
    family : Family
    formula : str
    """

    def __init__(self, record: Fit) -> None:
        self._record = record

    def __repr__(self) -> str:
        return summary.describe(self._record)

    def _repr_html_(self) -> str:
        return self.summary(ddf=None)._repr_html_()

    if not TYPE_CHECKING:  # which would let any attribute pass

        def __getattr__(self, name: str) -> Any:
            raise missing_attribute(name)

    @property
    def converged(self) -> bool:
        """Whether the estimates are at an optimum, and finite. `optinfo` has the details."""
        return self._record.converged

    @property
    def optinfo(self) -> OptInfo:
        """How the search ended."""
        return self._record.optinfo

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._record.formula

    @property
    def family(self) -> Family:
        """The family and its link. A negative binomial has its estimate as ``theta``."""
        return as_family(self._record.family)

    def fixef(self, *, component: str = "cond") -> pd.Series[float]:
        """Return the fixed effects of one `component`: ``"cond"``, ``"zi"`` or ``"disp"``."""
        return components.fixed_effects(self._record.part(component))

    def family_params(self) -> pd.Series[float]:
        """Return the family's estimates other than `sigma`, such as Tweedie's power or the thresholds."""
        return self._record.family_params

    def vcov(self, *, type: str | None = None, cluster: Any = None, component: str = "cond") -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects.

        The model's own comes from the observed information of all parameters together, with any on the
        boundary held fixed; for an LMM and for ``nAGQ=0``, from RX.

        Parameters
        ----------
        type : {"CR0", "CR1", "CR2"}, optional
            A cluster-robust one instead. ``"CR1"`` multiplies ``"CR0"`` by m / (m - 1) for m clusters.
            ``"CR2"``, for an LMM, is unbiased if the model holds.
        cluster : str or array_like, optional
            A column, or a value for each row. By default, the outermost grouping factor.
        component : {"cond", "zi", "disp"}
        """
        return components.fixed_covariance(self._record.part(component), type, cluster)

    def logLik(self) -> float:
        """Return the log-likelihood, constants included; for REML, minus half its criterion."""
        return self._record.logLik

    def AIC(self) -> float:
        """Return Akaike's information criterion."""
        return self._record.AIC

    def AICc(self) -> float:
        """Return the AIC with its correction for few rows, ``2 k (k + 1) / (n - k - 1)``."""
        return self._record.AICc

    def BIC(self) -> float:
        """Return the Bayesian information criterion."""
        return self._record.BIC

    def sigma(self) -> float:
        """Return the residual SD or other dispersion, on glmmTMB's scale.

        It is 1 if the family has none, and NaN under a ``dispformula``: see ``predict(type="disp")``. Under
        ``dispformula="~ 0"`` it is 0, and `VarCorr` has the residuals' covariance.
        """
        return self._record.shown_sigma

    def nobs(self) -> int:
        """Return the number of rows used, not counting any of weight zero."""
        return self._record.nobs

    def npar(self) -> int:
        """Return the number of estimated parameters."""
        return self._record.npar

    def df_residual(self) -> int:
        """Return the number of rows less the number of parameters."""
        return self._record.df_residual

    def ngrps(self, *, component: str = "cond") -> pd.Series[int]:
        """Return the number of levels of each grouping factor that have a row of positive weight."""
        return pd.Series(self._record.part(component).ngrps).astype(int)

    def isREML(self) -> bool:
        """Return whether the model was fitted by REML."""
        return self._record.is_REML

    def isLMM(self) -> bool:
        """Return whether this is a linear mixed model."""
        return self._record.is_lmm

    def isGLMM(self) -> bool:
        """Return whether this is a generalized linear mixed model."""
        return not self._record.is_lmm

    def isSingular(self, tol: float = SINGULAR_TOLERANCE) -> bool:
        """Return whether some term's covariance matrix is within `tol` of singular, or the residual SD is 0.

        Standard deviations are measured against the spread of the linear predictor, whatever the units of
        the data, and correlations against their bounds.
        """
        return self._record.is_singular_within(positive_number(tol, "tol"))

    def summary(
        self,
        ddf: str | None = "Satterthwaite",
        *,
        correlation: bool | None = None,
        vcov: str | None = None,
        cluster: Any = None,
    ) -> summary.Summary:
        """Return the summary, with a test of each fixed effect.

        Parameters
        ----------
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            The degrees of freedom of an LMM's t tests. A GLMM has z tests.
        correlation : bool, optional
            Whether to print the correlations of the fixed effects. By default, for up to 20 of them.
        vcov, cluster
            For cluster-robust errors, as `type` and `cluster` in `vcov`.
        """
        return summary.Summary(self._record, self._uncertainty(ddf, vcov, cluster), correlation)

    def tidy(
        self,
        *,
        conf_int: bool = False,
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        exponentiate: bool = False,
        effects: str | Sequence[str] | None = None,
        vcov: str | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Return a row for each parameter, as broom.mixed does.

        Parameters
        ----------
        conf_int : bool
            Whether to add Wald limits, at `level`, for the fixed effects and any modes.
        exponentiate : bool
            Whether to show the fixed effects as ratios, with errors by the delta method.
        effects : str or list of str, optional
            Any of ``"fixed"``, ``"ran_pars"``, ``"family"`` and ``"ran_vals"``. By default, all but the last.
        ddf, vcov, cluster
            As in `summary`.
        """
        return flat_tables.tidy(
            self._record, self._uncertainty(ddf, vcov, cluster), conf_int, level, exponentiate, effects
        )

    def glance(self) -> pd.DataFrame:
        """Return the fit's overall figures as one row, as broom.mixed does."""
        return flat_tables.glance(self._record)

    def augment(self) -> pd.DataFrame:
        """Return the model's variables on the rows used, with each row's fitted values and residual."""
        return flat_tables.augment(self._record)

    def VarCorr(self, *, component: str = "cond") -> variance_components.VarCorr:
        """Return the variances and correlations of the random effects."""
        return variance_components.variance_components(self._record.part(component))

    def rePCA(self, *, component: str = "cond") -> dict[str, pd.DataFrame]:
        """Return each grouping factor's principal components: their importance, then their loadings.

        As in lme4, an LMM's standard deviations are relative to sigma.
        """
        return variance_components.principal_components(self._record.part(component))

    def ranef(self, condVar: bool = True, *, labels: str = "text", component: str = "cond") -> modes.RanEf:
        """Return the conditional modes by grouping factor, with their variances as ``condVar``.

        The variances are computed when first read, so lme4's switch `condVar` changes nothing. The levels are
        labelled as text, or with ``labels="data"`` by the data's own values, ready for a merge. Relatives
        with no records have modes too. Smooths, and a term that is the residual, have none.
        """
        return modes.conditional_modes(self._record.part(component), condVar, labels)

    def coef(self, *, labels: str = "text", component: str = "cond") -> dict[str, pd.DataFrame]:
        """Return, for each grouping factor, each level's fixed plus random coefficients.

        They are in the fixed effects' own coding. `labels` is as in `ranef`.
        """
        return coefficients(self._record.part(component), labels)

    def deviance(self) -> float:
        """Return the sum of the squared deviance residuals, as lme4 does.

        For an LMM, and for a model with no deviance residuals, it is ``-2 * logLik()``.
        """
        return self._record.deviance

    def fitted(self) -> pd.Series[float]:
        """Return the fitted means, given the conditional modes. They count structural zeros too."""
        return self._by_row(residuals.fitted_means(self._record))

    def residuals(self, type: str | None = None, *, scaled: bool = False) -> pd.Series[float]:
        """Return the residuals.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working", "normalized"}, optional
            By default ``"deviance"``; ``"response"`` for an LMM, or with further components or a family that
            is not exponential. An LMM's ``"normalized"`` ones have an SD of 1, and are freed of the
            correlation that they have under ``dispformula="~ 0"``.
        scaled : bool
            Whether to divide them by the residual SD or root dispersion, if the model has a single one.
        """
        return self._by_row(decorrelation.residuals(self._record, type, flag(scaled, "scaled")))

    def weights(self, type: str = "prior") -> pd.Series[float]:
        """Return the ``"prior"`` weights, which include the binomial's trials, or the ``"working"`` ones."""
        return self._by_row(residuals.weights(self._record, type))

    def model_matrix(self, *, component: str = "cond") -> pd.DataFrame:
        """Return the fixed-effects matrix."""
        return components.model_matrix(self._record.part(component))

    def model_frame(self) -> pd.DataFrame:
        """Return the formula's variables on the rows used."""
        return components.model_frame(self._record)

    def getME(self, name: str | list[str], *, component: str = "cond") -> Any:
        """Return a part of the model under lme4's name for it.

        Parameters
        ----------
        name : str, or a list of them for a dict of parts
            Such as X, Z, Zt, Lambda, Lambdat, Lind, L, RX, RZX, theta, par, beta, u, b, y, mu, flist or
            cnms; an unknown one lists them all. ``theta`` holds the entries of Lambda, and ``par`` the
            parameters of the deviance function, which differ for ``cs`` and ``ar1``. ``L @ L.T`` is
            ``U'WU + I`` with its rows and columns in the order ``perm``.
        component : {"cond", "zi", "disp"}
        """
        return components.component(self._record.part(component), name)

    def predict(
        self,
        newdata: Any = None,
        type: str = "link",
        re_form: str | None = None,
        allow_new_levels: bool = False,
        se_fit: bool = False,
        *,
        interval: str | None = None,
        level: float = 0.95,
        population_average: bool = False,
        offset: Any = None,
        weights: Any = None,
        seed: Seed = 0,
        ddf: str | None = None,
    ) -> Any:
        """Predict the linear predictor or the mean.

        Parameters
        ----------
        newdata : data frame, optional
            By default, the fitted rows. A row with a missing value, or in an empty cell, predicts NaN.
        type : {"link", "response", "unlink", "conditional", "zprob", "zlink", "disp", "prob", "class"}
            ``"response"`` is the whole mean, with any transformation such as ``log(y)`` undone; ``"unlink"``
            leaves that. ``"conditional"`` is the mean apart from structural zeros, ``"zprob"`` their
            probability and ``"zlink"`` its logit. ``"disp"`` is each row's `sigma`. An ordinal response has
            each category's ``"prob"`` and the likeliest ``"class"``.
        re_form : str, optional
            The random terms to include: None for all, ``"~0"`` for none, or a formula of some or of their
            parts. A term is included in every component that has it.
        allow_new_levels : bool
            Whether a group may be new. Its effect is then 0, and its variance adds to the standard error.
        se_fit : bool
            Whether to add standard errors, from the joint covariance of the fixed and random effects.
        interval : {"confidence", "prediction"}, optional
            For the mean, or for a new response. The latter includes the variance of terms left out.
        level : float
        population_average : bool
            Whether to average the mean over the terms that `re_form` leaves out: all, if it is None.
        offset, weights : str or array_like, optional
            For `newdata`, where the fit was given arrays. Weights matter to prediction intervals alone.
        seed : int
            For a GLMM's prediction intervals, which are simulated.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            For t limits in an LMM, as `emmeans` has them. By default they are normal.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With `se_fit` or `interval`, the columns ``fit``, ``se``, ``lower`` and ``upper`` that apply.
            For ``"prob"``, there is a column for each category, under each of those.
        """
        return predict(
            self._record,
            model_based(self._record, ddf),
            newdata=newdata,
            kind=type,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            se_fit=se_fit,
            interval=interval,
            level=level,
            population_average=population_average,
            offset=offset,
            weights=weights,
            seed=seed,
        )

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        re_form: str | None = "~0",
        newdata: Any = None,
        newparams: Mapping[str, Any] | None = None,
        *,
        allow_new_levels: bool = False,
        offset: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Simulate responses.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional
        re_form : str or None
            The terms to hold at their conditional modes; the others are drawn anew. None holds all.
        newdata : data frame, optional
        newparams : dict, optional
            In place of the estimates: any of ``fixef``, ``sd`` and ``cor`` (or ``theta``); the family's
            parameters, such as ``sigma`` or ``thresholds``; and such a dict for ``zi`` or ``disp``.
        allow_new_levels, offset, weights
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, which `refit` takes. For a ``cbind`` response it holds the successes,
            and for an ordinal one, the categories' scores.
            Incomplete rows, and others of weight zero, hold NaN.
        """
        return simulate_fit(
            self._record, nsim, seed, re_form, newdata, newparams, allow_new_levels, offset, weights
        )

    def update(self, formula: str | None = None, **changes: Any) -> MerMod:
        """Fit again with changes.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present one, as in ``". ~ . - x + (1 | g)"``.
        **changes
            ``data``, ``family``, or any keyword of `glmer` or `lmer`.
        """
        return announced(refitting.update(self._record, formula, changes))

    def refit(self, y: Any = None) -> MerMod:
        """Fit the same model to a new response, reusing its matrices and their symbolic analysis.

        `y` has a value for each row used, or for each row of the data. For a ``cbind`` response it is the
        successes out of the same trials, or both columns.
        """
        return announced(refitting.refit(self._record, y))

    def refitML(self) -> MerMod:
        """Return the maximum-likelihood fit of an REML one, and any other as it is."""
        return announced(refitting.maximum_likelihood_fit(self._record)) if self.isREML() else self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, its data included, to a file that `merkit.load` reads. It holds no pickle."""
        storage.save(self._record, path)

    def profile(
        self,
        parm: str | Sequence[str] | None = None,
        *,
        zeta_max: float = 4.0,
        zeta_step: float = 0.4,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Profile:
        """Profile the likelihood in each parameter, on the scale of standard deviations and correlations.

        An REML fit is profiled by ML. A fit with ``nAGQ=0`` is profiled by Laplace, with a warning.

        Parameters
        ----------
        parm : str or list of str, optional
            As in `confint`.
        zeta_max, zeta_step : float
            How far to go, and in steps of about what size, in the signed root of the rise in the deviance.
        n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        Profile
            With ``to_frame()``, ``confint()`` and plots.
        """
        return profile(self._record, parm, zeta_max, zeta_step, n_jobs, progress)

    def confint(
        self,
        method: str = "profile",
        level: float = 0.95,
        *,
        parm: str | Sequence[str] | None = None,
        nsim: int = 500,
        boot_type: str = "percentile",
        FUN: Callable[[MerMod], Any] | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return confidence limits for the SDs, correlations, family's parameters and fixed effects.

        Parameters
        ----------
        method : {"profile", "Wald", "boot"}
            Wald limits for the random effects are by the delta method, and missing if the fit is singular.
        level : float
        parm : str or list of str, optional
            Names of rows; ``"beta_"`` for all components' fixed effects, or ``"theta_"`` for the others.
        boot_type : {"percentile", "basic", "normal"}
        FUN : callable, optional
            For the bootstrap, a function of a fit whose values take the place of the parameters.
        nsim, seed, n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        pandas.DataFrame
        """
        return confint(
            self._record,
            method,
            level,
            parm,
            nsim,
            boot_type,
            None if FUN is None else UserStatistic(FUN, self),
            seed,
            n_jobs,
            progress,
        )

    def drop1(
        self,
        scope: str | Sequence[str] | None = None,
        *,
        component: str = "cond",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test each fixed term by the likelihood ratio, refitting by ML without it on the same rows.

        A penalized fit is tested without its priors.

        Parameters
        ----------
        scope : str or list of str, optional
            The terms to drop. By default, those that no interaction contains.
        component : {"cond", "zi", "disp"}
        n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        pandas.DataFrame
            A row ``<none>`` and one for each term: the ``npar`` dropped, ``AIC``, ``LRT`` and ``Pr(Chi)``.
        """
        return drop1(self._record.part(component), scope, n_jobs, progress)

    def anova(
        self,
        type: int | str = 3,
        ddf: str | None = "Satterthwaite",
        *,
        component: str = "cond",
        vcov: str | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Test each fixed term without refitting, by hypotheses that do not depend on the contrasts.

        Parameters
        ----------
        type : {1, 2, 3}
            Each term after those before it; after all that do not contain it; or after all, averaged with
            equal weights over the factors that it interacts with.
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            For an LMM's F tests. A GLMM, or None, gives Wald chi-squared tests.
        component : {"cond", "zi", "disp"}
        vcov, cluster
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            ``NumDF, DenDF, F value, Pr(>F)``, or ``Chisq, Df, Pr(>Chisq)``.
        """
        return term_table(self._record.part(component), type, ddf, vcov, cluster)

    def emmeans(
        self,
        specs: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        type: str = "link",
        component: str = "cond",
        mode: str | None = None,
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        offset: float | None = None,
        weights: str = "equal",
        nesting: bool = True,
        vcov: str | None = None,
        cluster: Any = None,
    ) -> MarginalMeans:
        """Estimate marginal means, with the random effects at zero.

        The other factors, and numbers with only two values, are averaged over on the link's scale. Other
        covariates are held at their means.

        Parameters
        ----------
        specs : str or list of str
            Columns of the data, or a formula of them such as ``"~ a * b | c"``.
        by : str or list of str, optional
            The variables within whose levels ``pairs`` compares, like those after the bar.
        at : dict, optional
            For a variable, the value or values to use instead.
        type : {"link", "response", "unlink"}
            The scale of the component's predictor, or that with its link undone, as in `predict`.
        component : {"cond", "zi", "disp", "response", "cmean"}
            The last two are the whole mean, and that apart from structural zeros. They are averaged on the
            response's scale, and their contrasts are differences.
        mode : {"latent", "prob", "cum.prob", "exc.prob", "mean.class"}, optional
            For an ordinal response: by default the latent variable. The probabilities are of each category,
            or below or above each ``cut``, and ``"mean.class"`` is the mean score.
        level : float
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            For an LMM.
        offset : float, optional
            In place of the mean of the model's offsets. 0 gives rates.
        weights : {"equal", "proportional", "cells"}
            For the levels that are averaged over: equal, by their frequency, or by that within each mean.
        nesting : bool
            Whether to look for factors nested in others, and average over only the cells that they have.
        vcov, cluster
            As in `summary`.

        Returns
        -------
        MarginalMeans
            With ``to_frame()``, ``pairs()`` and ``contrast()``.
        """
        return marginal_means(
            Subject.of(self._record, component, mode, type),
            MeanRequest(specs, by, at, nesting, weights, level, ddf, vcov, cluster),
            offset,
        )

    def emtrends(
        self,
        specs: str | Sequence[str] = "1",
        by: str | Sequence[str] | None = None,
        *,
        var: str,
        at: Mapping[str, Any] | None = None,
        component: str = "cond",
        mode: str | None = None,
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        weights: str = "equal",
        nesting: bool = True,
        vcov: str | None = None,
        cluster: Any = None,
    ) -> MarginalMeans:
        """Estimate the slope in `var` of each marginal mean, on the link's scale; for a date, by the day.

        The other arguments, and the result, are as in `emmeans`. Its column is named like ``"x.trend"``.
        Where `component` or `mode` asks for a mean or a probability, the slope is of that.
        """
        return marginal_trends(
            Subject.of(self._record, component, mode, "link"),
            MeanRequest(specs, by, at, nesting, weights, level, ddf, vcov, cluster),
            var,
        )

    def hypothesis(
        self,
        equations: str | Sequence[str],
        *,
        component: str = "cond",
        exponentiate: bool = False,
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        vcov: str | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Test linear equations in the fixed effects.

        Parameters
        ----------
        equations : str or list of str
            Such as ``"x + 2 * `x:fb` = 1"``, with the names of `fixef`. A list is also tested jointly.
        component : {"cond", "zi", "disp"}
        exponentiate : bool
            Whether to show each estimate and its limits as a ratio.
        level, ddf, vcov, cluster
            As in `tidy`.

        Returns
        -------
        pandas.DataFrame
            For each equation, its left side less its right, as in ``contrast``. A joint test is printed
            below, and is ``attrs["joint"]``.
        """
        return equation_table(
            self._record.part(component), equations, exponentiate, level, ddf, vcov, cluster
        )

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        comparison: str = "difference",
        type: str = "response",
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        vcov: str | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Estimate how each predictor changes the mean response of the population.

        The mean is averaged over the fitted rows and integrated over the random effects. Its error, by the
        delta method, includes that of the variance parameters and of every component.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all. A number gets its slope; a factor, or a number with two values, each level
            against the first.
        by : str or list of str, optional
            Columns of the data, within whose values the rows are averaged.
        comparison : {"difference", "ratio"}
            A number's ratio is for an increase of 1. Ratios are tested on the log scale.
        type
            As in `predict`, but for ``"class"``. ``"prob"`` gives a row for each category.
        level, ddf, vcov, cluster
            As in `tidy`.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``contrast``, any ``by`` variables, and then the columns of ``contrast``.
        """
        return marginal_effects(
            self._record, variables, by, comparison, type, self._uncertainty(ddf, vcov, cluster), level
        )

    def ranova(
        self, *, reduce_terms: bool = True, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Test each random term by the likelihood ratio, on the same rows; an REML fit by REML.

        It covers every component. A penalized fit is tested without its priors.

        Parameters
        ----------
        reduce_terms : bool
            Whether to take one slope at a time out of a term, and not to drop it whole.
        n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        pandas.DataFrame
            A row ``<none>`` and one for each test, in the formula's order: ``npar, logLik, AIC, LRT, Df``,
            ``Pr(>Chisq)``, and ``Pr(mixture)``, which allows for the boundary where it can.
        """
        return ranova(self._record, reduce_terms, n_jobs, progress)

    def proportional_odds(self) -> pd.DataFrame:
        """Test whether each fixed term of an ordinal model has the same effect at every threshold.

        These are score tests that allow for the random effects, so nothing is refitted. Under the probit and
        cloglog links they test the same parallelism.

        Returns
        -------
        pandas.DataFrame
            A row for each term and one ``<all>`` for them together: ``Chisq, Df, Pr(>Chisq)``.
        """
        return proportional_odds(self._record)

    def hatvalues(self) -> pd.Series[float]:
        """Return each row's leverage, through the fixed and random effects, at the working weights."""
        return self._by_row(hat_values(self._record))

    def cooks_distance(self) -> pd.Series[float]:
        """Return each row's Cook's distance, from its leverage and residual. `influence` refits instead."""
        return self._by_row(cooks_distances(self._record))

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
        return Influence(self._record, groups, n_jobs, progress)

    def overdispersion(self) -> Overdispersion:
        """Test Pearson's statistic against the residual degrees of freedom: see ``ratio`` and ``p_value``."""
        return overdispersion(self._record)

    def r2(self) -> R2:
        """Return Nakagawa's ``marginal`` and ``conditional`` R-squared, on the scale of the link."""
        return r2(self._record)

    def icc(self) -> ICC:
        """Return the ``adjusted`` and ``unadjusted`` intraclass correlations, on the scale of the link."""
        return icc(self._record)

    def vif(self, *, component: str = "cond") -> pd.DataFrame:
        """Return each fixed term's generalized ``VIF``, its ``Df``, and ``SE_factor = VIF ** (0.5 / Df)``."""
        return variance_inflation(self._record.part(component))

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
        return QuantileResiduals(self._record, nsim, seed, effects)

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
        return LaplaceCheck(self._record, nAGQ)

    def climb_nAGQ(self, nodes: Sequence[int] | None = None, *, tol: float = 0.01) -> NodeLadder[MerMod]:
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
        return NodeLadder(self._record, nodes, tol, MerMod)

    def check_model(
        self,
        nsim: int = 250,
        seed: Seed = 0,
        *,
        effects: str = "new",
        as_frame: bool = False,
        labels: GivenLabels = None,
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
        labels : dict, optional
            Your own text for any names, and for ``"x"``, ``"y"`` and ``"title"``.

        Returns
        -------
        matplotlib.figure.Figure or dict of pandas.DataFrame
        """
        return check_model(self._record, nsim, seed, effects, as_frame, labels)

    def plot(
        self,
        kind: str | None = None,
        *,
        by: str | None = None,
        type: str | None = None,
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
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
        labels : dict, optional
            Your own text for any names, and for ``"x"``, ``"y"`` and ``"title"``.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        return plot_residuals(self._record, kind, by, type, ax, as_frame, labels)

    def plot_fixef(
        self,
        *,
        exponentiate: bool = False,
        intercept: bool = False,
        component: str = "cond",
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Draw a forest plot of the fixed effects.

        Parameters
        ----------
        exponentiate : bool
            Whether to show ratios, on a logarithmic axis.
        intercept : bool
            Whether to include the intercept.
        component : {"cond", "zi", "disp"}
        level : float
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            For an LMM's t limits.
        ax : matplotlib.axes.Axes, optional
        as_frame : bool
            Whether to return ``term, estimate, lower, upper`` instead.
        labels : dict, optional
            Your own text for any names, and for ``"x"``, ``"y"`` and ``"title"``.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        return plot_fixed_effects(
            self._record.part(component), ddf, exponentiate, intercept, level, ax, as_frame, labels
        )

    def plot_ranef(
        self,
        kind: str | None = None,
        *,
        group: str | None = None,
        term: str | None = None,
        component: str = "cond",
        level: float = 0.95,
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Plot the conditional modes with their intervals, in a panel for each effect.

        Parameters
        ----------
        kind : {"caterpillar", "qq"}, optional
            By default a caterpillar plot; but a series is drawn along its time, and a field as a map.
        group, term : str, optional
            Only this grouping factor, or only this effect, such as ``"(Intercept)"``.
        component : {"cond", "zi", "disp"}
        level : float
        ax : matplotlib axes, optional
            One for each panel.
        as_frame : bool
            Whether to return the numbers instead.
        labels : dict, optional
            Your own text for any names, and for ``"x"``, ``"y"`` and ``"title"``.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        return plot_modes(self._record.part(component), kind, group, term, level, ax, as_frame, labels)

    def plot_predictions(
        self,
        x: str,
        *,
        by: str | None = None,
        panels: str | None = None,
        groups: str | bool = True,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        component: str = "cond",
        level: float = 0.95,
        ddf: str | None = None,
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Plot predictions along a variable: in a ribbon with the random effects at zero, and by group.

        Parameters
        ----------
        x, by, panels : str
            Predictors for the horizontal axis, for the colours, and for the panels.
        groups : str or bool
            The grouping factor whose levels get a thin curve each. True takes that with the fewest levels.
        at : dict, optional
            Values for predictors. Those that are not varied are otherwise averaged over, as in `emmeans`.
        type, level, ddf
            As in `predict`.
        component : {"cond", "zi", "disp"}
        ax : matplotlib axes, optional
            One for each panel.
        as_frame : bool
            Whether to return the numbers instead.
        labels : dict, optional
            Your own text for any names, and for ``"x"``, ``"y"`` and ``"title"``.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        return plot_curves(
            PredictionCurves(self._record.part(component), x, by, panels, groups, at, type, ddf, level),
            ax,
            as_frame,
            labels,
        )

    def plot_smooths(
        self,
        smooth: str | Sequence[str] | None = None,
        *,
        component: str = "cond",
        level: float = 0.95,
        ddf: str | None = None,
        ax: Any = None,
        as_frame: bool = False,
        labels: GivenLabels = None,
    ) -> Any:
        """Plot what each smooth adds to the linear predictor: a curve in a pointwise band, or a map.

        Parameters
        ----------
        smooth : str or list of str, optional
            Only these, such as ``"s(x)"`` or ``"s(x):fb"``.
        component : {"cond", "zi", "disp"}
        level, ddf
            As in `predict`.
        ax : matplotlib axes, optional
            One for each panel.
        as_frame : bool
            Whether to return ``smooth``, the variables, and ``fit, se, lower, upper`` instead.
        labels : dict, optional
            Your own text for any names, and for ``"x"``, ``"y"`` and ``"title"``.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
        """
        return plot_smooths(self._record.part(component), smooth, level, ddf, ax, as_frame, labels)

    def _by_row(self, values: Any) -> pd.Series[float]:
        return components.by_row(self._record, values)

    def _uncertainty(self, ddf: str | None, vcov: str | None, cluster: Any) -> Uncertainty:
        return choose_uncertainty(self._record, ddf, vcov, cluster)


def announced(record: Fit) -> MerMod:
    """Wrap a new fit, and warn of anything that its user should know."""
    return MerMod(announce(record))
