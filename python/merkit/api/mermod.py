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
    """A fitted model, as `glmer`, `lmer`, `glmer_nb`, `glm`, `mkMerMod` and `load` return it.

    A fit never changes, and it keeps its own copy of the data. Results with a value for each row carry the
    data's index. A fit to a Dask DataFrame gives those as lazy collections, and refuses the methods that need
    all the rows in one place.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> fit.converged, fit.formula, fit.family
    (True, 'Reaction ~ Days + (Days | Subject)', gaussian(link='identity'))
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
        """How the search for the estimates ended."""
        return self._record.optinfo

    @property
    def formula(self) -> str:
        """The model's formula, as text."""
        return self._record.formula

    @property
    def family(self) -> Family:
        """The family and its link, with the estimates of parameters such as ``theta`` or ``df``."""
        return as_family(self._record.family)

    def fixef(self, *, component: str = "cond") -> pd.Series[float]:
        """Return the estimates of the fixed effects.

        Parameters
        ----------
        component : {"cond", "zi", "disp"}
            The linear predictor to report on: that of the model's own formula, of its ``ziformula``, or of
            its ``dispformula``.

        Returns
        -------
        pandas.Series
            A coefficient for each column of `model_matrix`, on the scale of the link.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.fixef().round(2)
        (Intercept)    251.41
        Days            10.47
        dtype: float64
        """
        return components.fixed_effects(self._record.part(component))

    def family_params(self) -> pd.Series[float]:
        """Return the estimates of the family's parameters, other than its dispersion.

        Returns
        -------
        pandas.Series
            Tweedie's ``power``, the t's ``df``, the cut points of `ordbeta`, an ordinal model's thresholds,
            or your own family's extra parameters. It is empty if none was estimated.

        Examples
        --------
        >>> fit = mk.glmer("rating ~ temp + contact + (1 | judge)", mk.datasets.load("wine"), "cumulative")
        >>> fit.family_params().round(2)
        1|2   -1.62
        2|3    1.51
        3|4    4.23
        4|5    6.09
        dtype: float64
        """
        return self._record.family_params

    def vcov(self, *, type: str | None = None, cluster: Any = None, component: str = "cond") -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects.

        In a GLMM it comes from the observed information of all the parameters together, with any that are on
        a boundary held there. In an LMM, and with ``nAGQ=0``, it takes the covariance parameters as known.

        Parameters
        ----------
        type : {"CR0", "CR1", "CR2"}, optional
            Asks for a cluster-robust matrix instead, which needs only that the clusters be independent.
            ``"CR0"`` is the plain sandwich, and ``"CR1"`` multiplies it by m / (m - 1) for m clusters.
            ``"CR2"``, for an LMM, is unbiased if the model holds.
        cluster : str or array_like, optional
            The clusters, as a column's name or a value for each row. By default they are the levels of the
            outermost grouping factor.
        component
            As in `fixef`.

        Returns
        -------
        pandas.DataFrame
            With the names of the fixed effects on both sides.

        References
        ----------
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression with
        multi-stage samples. *Survey Methodology* 28, 169-181.

        Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance estimation
        and hypothesis testing in fixed effects models. *Journal of Business and Economic Statistics* 36,
        672-683.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.vcov().round(2)
                     (Intercept)  Days
        (Intercept)        46.57 -1.45
        Days               -1.45  2.39
        """
        return components.fixed_covariance(self._record.part(component), type, cluster)

    def logLik(self) -> float:
        """Return the log-likelihood at the estimates, with all its constants.

        Returns
        -------
        float
            For an REML fit, minus half the REML criterion. The density of any priors is left out.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> round(fit.logLik(), 2)
        -92.03
        """
        return self._record.logLik

    def AIC(self) -> float:
        """Return Akaike's information criterion. Among fits to the same rows, lower is better.

        Returns
        -------
        float
            ``-2 * logLik() + 2 * npar()``.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> round(fit.AIC(), 1)
        194.1
        """
        return self._record.AIC

    def AICc(self) -> float:
        """Return the AIC with its correction for small samples.

        Returns
        -------
        float
            ``AIC() + 2 * k * (k + 1) / (n - k - 1)``, for k parameters and n rows. It is infinite unless n is
            greater than k + 1.

        References
        ----------
        Hurvich, C. M. and Tsai, C.-L. (1989). Regression and time series model selection in small samples.
        *Biometrika* 76, 297-307.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> round(fit.AICc(), 1)
        195.3
        """
        return self._record.AICc

    def BIC(self) -> float:
        """Return the Bayesian information criterion.

        Returns
        -------
        float
            ``-2 * logLik() + log(nobs()) * npar()``.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> round(fit.BIC(), 1)
        204.2
        """
        return self._record.BIC

    def sigma(self) -> float:
        """Return the residual standard deviation, or the family's other measure of dispersion.

        Returns
        -------
        float
            Each family says what its own is, and it is 1 if the family has none. Under a ``dispformula`` it
            is NaN, and ``predict(type="disp")`` gives each row's. Under ``dispformula="~ 0"`` it is 0, and
            `VarCorr` has the covariance of the residuals.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> round(fit.sigma(), 2)
        25.59
        """
        return self._record.shown_sigma

    def nobs(self) -> int:
        """Return the number of observations.

        Returns
        -------
        int
            The rows that were used, not counting any of weight zero.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.nobs()
        180
        """
        return self._record.nobs

    def npar(self) -> int:
        """Return the number of estimated parameters.

        Returns
        -------
        int
            The fixed effects and covariance parameters of all components, and the family's own parameters,
            such as a residual SD. The random effects themselves are not counted.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.npar()
        6
        """
        return self._record.npar

    def df_residual(self) -> int:
        """Return the residual degrees of freedom. These are not the degrees of freedom of an LMM's tests.

        Returns
        -------
        int
            ``nobs() - npar()``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.df_residual()
        174
        """
        return self._record.df_residual

    def ngrps(self, *, component: str = "cond") -> pd.Series[int]:
        """Return the number of levels of each grouping factor.

        Parameters
        ----------
        component
            As in `fixef`.

        Returns
        -------
        pandas.Series
            By the factor's name. A level counts if it has a row of positive weight.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.ngrps().to_dict()
        {'Subject': 18}
        """
        return pd.Series(self._record.part(component).ngrps).astype(int)

    def isREML(self) -> bool:
        """Return whether the model was fitted by restricted maximum likelihood.

        Returns
        -------
        bool
            False for a fit by maximum likelihood, which every GLMM is.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.isREML()
        True
        """
        return self._record.is_REML

    def isLMM(self) -> bool:
        """Return whether this is a linear mixed model.

        Returns
        -------
        bool
            True for a Gaussian response with the identity link, unless its ``dispformula`` has random terms.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.isLMM()
        True
        """
        return self._record.is_lmm

    def isGLMM(self) -> bool:
        """Return whether this is a generalized linear mixed model.

        Returns
        -------
        bool
            The opposite of `isLMM`.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.isGLMM()
        True
        """
        return not self._record.is_lmm

    def isSingular(self, tol: float = SINGULAR_TOLERANCE) -> bool:
        """Return whether a variance is estimated as zero, or a covariance matrix as singular.

        Parameters
        ----------
        tol : float
            How near to that boundary counts. A standard deviation is measured against the spread of the
            linear predictor, whatever the units of the data, and a correlation against its bounds.

        Returns
        -------
        bool
            True if some random term is on the boundary, or if the residual SD is zero.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.isSingular()
        False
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
        """Return the summary of the fit, with a test of each fixed effect.

        Parameters
        ----------
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            How to find the degrees of freedom of an LMM's t tests. Kenward and Roger's method needs an REML
            fit, and adjusts the standard errors too. None finds no degrees of freedom. A GLMM has z tests.
        correlation : bool, optional
            Whether to print the correlations of the fixed effects. By default they are printed for up to 20.
        vcov, cluster
            For cluster-robust errors, as `type` and `cluster` in `MerMod.vcov`.

        Returns
        -------
        Summary
            Print it, or read its tables.

        References
        ----------
        Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance components.
        *Biometrics Bulletin* 2, 110-114.

        Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from restricted
        maximum likelihood. *Biometrics* 53, 983-997.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.summary().coefficients[["Estimate", "Std. Error", "df", "t value"]].round(2)
                     Estimate  Std. Error    df  t value
        (Intercept)    251.41        6.82  17.0    36.84
        Days            10.47        1.55  17.0     6.77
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
        """Return one flat table of the parameters, with the columns of R's broom.mixed.

        Parameters
        ----------
        conf_int : bool
            Whether to add Wald limits for the fixed effects, the family's parameters and any modes.
        level : float
            The confidence level of the limits.
        exponentiate : bool
            Whether to show the fixed effects as odds or rate ratios, with errors by the delta method.
        effects : str or list of str, optional
            The kinds of row: ``"fixed"``; ``"ran_pars"`` for standard deviations and correlations;
            ``"family"``; and ``"ran_vals"`` for the conditional modes. By default, all but the last.
        ddf, vcov, cluster
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            With ``effect``, ``group``, ``term``, ``estimate``, ``std.error``, ``statistic`` and ``p.value``.
            Where they apply, it also has ``component``, ``level``, ``df``, ``conf.low`` and ``conf.high``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.tidy()[["effect", "term", "estimate", "std.error"]].round(2)
             effect                   term  estimate  std.error
        0     fixed            (Intercept)    251.41       6.82
        1     fixed                   Days     10.47       1.55
        2  ran_pars        sd__(Intercept)     24.74        NaN
        3  ran_pars               sd__Days      5.92        NaN
        4  ran_pars  cor__(Intercept).Days      0.07        NaN
        5  ran_pars        sd__Observation     25.59        NaN
        """
        return flat_tables.tidy(
            self._record, self._uncertainty(ddf, vcov, cluster), conf_int, level, exponentiate, effects
        )

    def glance(self) -> pd.DataFrame:
        """Return the overall figures of the fit as one row, with the columns of R's broom.mixed.

        Returns
        -------
        pandas.DataFrame
            With ``nobs``, ``sigma``, ``logLik``, ``AIC``, ``BIC``, either ``deviance`` or ``REMLcrit``, and
            ``df.residual``. Priors add ``penalty``, and the iterative solver adds ``logLik.error``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.glance().round(1)
           nobs  sigma  logLik     AIC     BIC  REMLcrit  df.residual
        0   180   25.6  -871.8  1755.6  1774.8    1743.6          174
        """
        return flat_tables.glance(self._record)

    def augment(self) -> pd.DataFrame:
        """Return the model's variables, with each row's fitted value and residual beside them.

        Returns
        -------
        pandas.DataFrame
            The `model_frame`, with the mean ``.fitted``, the response residual ``.resid`` and the linear
            predictor ``.eta``. A ``ziformula`` adds ``.zprob``, and a ``dispformula`` adds ``.disp``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.augment().head(2).round(1)
           Reaction  Days Subject  .fitted  .resid   .eta
        0     249.6   0.0     308    253.7    -4.1  253.7
        1     258.7   1.0     308    273.3   -14.6  273.3
        """
        return flat_tables.augment(self._record)

    def VarCorr(self, *, component: str = "cond") -> variance_components.VarCorr:
        """Return the standard deviations and correlations of the random effects.

        Parameters
        ----------
        component
            As in `fixef`.

        Returns
        -------
        VarCorr
            It prints as a table, and maps each grouping factor to its covariance matrix.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.VarCorr()["Subject"].round(1)
                     (Intercept)  Days
        (Intercept)        612.1   9.6
        Days                 9.6  35.1
        """
        return variance_components.variance_components(self._record.part(component))

    def rePCA(self, *, component: str = "cond") -> dict[str, pd.DataFrame]:
        """Return the principal components of each grouping factor's random effects.

        A component with next to no variance shows that the term has more effects than the data can support.

        Parameters
        ----------
        component
            As in `fixef`.

        Returns
        -------
        dict of pandas.DataFrame
            For each factor, a column for each component: its importance, and then its loadings, whose overall
            sign is arbitrary. As in lme4, an LMM's standard deviations are relative to `sigma`.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.rePCA()["Subject"].head(3).round(3)
                                  PC1    PC2
        Standard deviation      0.967  0.231
        Proportion of Variance  0.946  0.054
        Cumulative Proportion   0.946  1.000
        """
        return variance_components.principal_components(self._record.part(component))

    def ranef(self, condVar: bool = True, *, labels: str = "text", component: str = "cond") -> modes.RanEf:
        """Return the conditional modes: the most likely value of each random effect, given the data.

        A level of a ``relmat`` that has no rows gets a mode from its relatives. Smooths, and a term that is
        the residual, have none.

        Parameters
        ----------
        condVar : bool
            Accepted for lme4's sake, and changes nothing. The variances are computed when they are first
            read.
        labels : {"text", "data"}
            Whether the levels are labelled as text, or by the data's own values, ready for a merge.
        component
            As in `fixef`.

        Returns
        -------
        RanEf
            A dict with a DataFrame for each grouping factor.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.ranef()["Subject"].head(3).round(2)
                 (Intercept)  Days
        Subject
        308             2.26  9.20
        309           -40.40 -8.62
        310           -38.96 -5.45
        """
        return modes.conditional_modes(self._record.part(component), condVar, labels)

    def coef(self, *, labels: str = "text", component: str = "cond") -> dict[str, pd.DataFrame]:
        """Return each group's own coefficients: the fixed effects plus its random effects.

        Parameters
        ----------
        labels, component
            As in `ranef`.

        Returns
        -------
        dict of pandas.DataFrame
            For each grouping factor, a row for each level, in the fixed effects' own coding. A random effect
            with no fixed counterpart comes first.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.coef()["Subject"].head(3).round(2)
                 (Intercept)   Days
        Subject
        308           253.66  19.67
        309           211.01   1.85
        310           212.44   5.02
        """
        return coefficients(self._record.part(component), labels)

    def deviance(self) -> float:
        """Return the sum of the squared deviance residuals, as lme4 does.

        Returns
        -------
        float
            That sum for an exponential family with no ``ziformula`` or ``dispformula``. For an LMM, and for
            any other model, it is ``-2 * logLik()``.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> round(fit.deviance(), 1)
        73.5
        """
        return self._record.deviance

    def fitted(self) -> pd.Series[float]:
        """Return the fitted mean of each row, given the conditional modes.

        Returns
        -------
        pandas.Series
            On the scale of the formula's left side, counting any structural zeros. A binomial mean is a
            proportion.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.fitted().head(3).round(3)
        0    0.308
        1    0.142
        2    0.126
        dtype: float64
        """
        return self._by_row(residuals.fitted_means(self._record))

    def residuals(self, type: str | None = None, *, scaled: bool = False) -> pd.Series[float]:
        """Return the residual of each row, given the conditional modes.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working", "normalized"}, optional
            By default ``"deviance"`` for a GLMM of an exponential family with no further formula, and
            otherwise ``"response"``. An LMM's ``"normalized"`` residuals have an SD of 1, and are freed of
            the correlation that they have under ``dispformula="~ 0"``.
        scaled : bool
            Whether to divide them by the residual SD or the root of the dispersion, if the model has a single
            one.

        Returns
        -------
        pandas.Series
            Under the data's index.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.residuals("pearson").head(3).round(2)
        0   -1.34
        1    1.08
        2    2.88
        dtype: float64
        """
        return self._by_row(decorrelation.residuals(self._record, type, flag(scaled, "scaled")))

    def weights(self, type: str = "prior") -> pd.Series[float]:
        """Return the weight of each row.

        Parameters
        ----------
        type : {"prior", "working"}
            The weights that the fit was given, which include a binomial's trials, or those of the last step
            of iteratively reweighted least squares.

        Returns
        -------
        pandas.Series
            Under the data's index.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.weights().head(3).tolist()
        [14.0, 12.0, 9.0]
        """
        return self._by_row(residuals.weights(self._record, type))

    def model_matrix(self, *, component: str = "cond") -> pd.DataFrame:
        """Return the matrix X of the fixed effects.

        Parameters
        ----------
        component
            As in `fixef`.

        Returns
        -------
        pandas.DataFrame
            A row for each row used, and a column for each coefficient.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.model_matrix().head(3)
           (Intercept)  period2  period3  period4
        0          1.0      0.0      0.0      0.0
        1          1.0      1.0      0.0      0.0
        2          1.0      0.0      1.0      0.0
        """
        return components.model_matrix(self._record.part(component))

    def model_frame(self) -> pd.DataFrame:
        """Return the variables of the model's formulas, as they were evaluated.

        Returns
        -------
        pandas.DataFrame
            A row for each row used.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.model_frame().head(2).round(1)
           Reaction  Days Subject
        0     249.6   0.0     308
        1     258.7   1.0     308
        """
        return components.model_frame(self._record)

    def getME(self, name: str | list[str], *, component: str = "cond") -> Any:
        """Return a part of the model, under lme4's name for it.

        Parameters
        ----------
        name : str or list of str
            Such as X, Z, Zt, Lambda, Lambdat, Lind, L, RX, RZX, theta, par, beta, u, b, y, mu, flist or cnms;
            or ALL. ``theta`` holds the entries of Lambda, and ``par`` the covariance parameters of the
            deviance function, which differ for structures such as ``cs`` and ``ar1``. ``L @ L.T`` is
            ``U'WU + I``, with its rows and columns in the order ``perm``.
        component
            As in `fixef`.

        Returns
        -------
        object
            A copy of that part, or a dict of parts for a list of names. Sparse matrices are SciPy's, and
            positions count from 0.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.getME("Z").shape
        (180, 36)
        >>> fit.getME("theta").round(3)
        Subject.(Intercept)         0.967
        Subject.Days.(Intercept)    0.015
        Subject.Days                0.231
        dtype: float64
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
        """Predict the linear predictor or the mean, for the fitted rows or for new ones.

        Parameters
        ----------
        newdata : data frame or dict, optional
            The rows to predict; by default, the fitted ones. A row with a missing value, or in a cell that
            the fitted data left empty, predicts NaN.
        type : {"link", "response", "unlink", "conditional", "zprob", "zlink", "disp", "prob", "class"}
            ``"link"`` is the linear predictor. ``"response"`` is the whole mean, with any transformation such
            as ``log(y)`` undone, and ``"unlink"`` leaves that transformation in place. ``"conditional"`` is
            the mean apart from structural zeros, ``"zprob"`` their probability and ``"zlink"`` its logit.
            ``"disp"`` is each row's `sigma`. An ordinal response has each category's ``"prob"``, and the
            likeliest ``"class"``.
        re_form : str, optional
            The random terms to include: None for all, ``"~0"`` for none, or a formula of some terms or of
            their parts. A term is included in every component that has it.
        allow_new_levels : bool
            Whether a group may be new. Its effect is then 0, and its variance adds to the standard error.
        se_fit : bool
            Whether to add standard errors, from the joint covariance of the fixed and random effects.
        interval : {"confidence", "prediction"}, optional
            Adds limits for the mean, or for a new response. The latter include the variance of the terms that
            are left out.
        level : float
            The level of those limits.
        population_average : bool
            Whether to average the mean over the terms that `re_form` leaves out, or over all if it is None.
        offset, weights : str or array_like, optional
            Those of `newdata`, where the fit was given arrays. Weights matter only to prediction intervals.
        seed : int or numpy.random.Generator, optional
            For a GLMM's prediction intervals, which are simulated.
        ddf : {"Satterthwaite", "Kenward-Roger"}, optional
            Gives an LMM t limits, as `emmeans` has them. By default the limits are normal.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A Series, unless `se_fit` or `interval` asks for more. Then it has those of the columns ``fit``,
            ``se``, ``lower`` and ``upper`` that apply. For ``"prob"``, each of those has a column for each
            category.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.predict({"period": [1, 4]}, type="response", re_form="~0", interval="confidence").round(3)
             fit  lower  upper
        0  0.198  0.135  0.280
        1  0.048  0.021  0.106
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
        """Simulate responses from the fitted model.

        Parameters
        ----------
        nsim : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Give one to get the same draws again.
        re_form : str or None
            The random terms to hold at their conditional modes, while the others are drawn anew. ``"~0"``
            holds none, and None holds all.
        newparams : dict, optional
            Values to use in place of the estimates, named as in `merkit.simulate`. It need not give them all.
        newdata, allow_new_levels, offset, weights
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, which `refit` takes. It holds the successes for a ``cbind`` response, and
            the categories' scores for an ordinal one. Incomplete rows hold NaN, as do rows of weight zero
            unless the response is ``cbind``.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.simulate(3, seed=1).head(2)
           sim_1  sim_2  sim_3
        0    3.0    7.0    7.0
        1    0.0    1.0    2.0
        """
        return simulate_fit(
            self._record, nsim, seed, re_form, newdata, newparams, allow_new_levels, offset, weights
        )

    def update(self, formula: str | None = None, **changes: Any) -> MerMod:
        """Fit the model again, with another formula or other arguments.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present formula, as in ``". ~ . - x + (1 | g)"``.
        **changes
            ``data``, ``family``, or any keyword of `glmer` or `lmer`. Those that are not given carry over,
            except ``start`` and ``verbose``.

        Returns
        -------
        MerMod
            The new fit. Its rows are chosen afresh, so dropping a variable with missing values brings those
            rows back.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.update(". ~ . - Days", REML=False).formula
        'Reaction ~ (Days | Subject)'
        """
        return announced(refitting.update(self._record, formula, changes))

    def refit(self, y: Any = None) -> MerMod:
        """Fit the same model to a new response. This is quicker than `update`, since it reuses the matrices.

        Parameters
        ----------
        y : array_like, optional
            A value for each row used, or for each row of the data. For a ``cbind`` response, the successes
            out of the same trials, or both columns. By default, the present response.

        Returns
        -------
        MerMod
            The new fit.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.refit(fit.getME("y") / 1000).fixef().round(4)
        (Intercept)    0.2514
        Days           0.0105
        dtype: float64
        """
        return announced(refitting.refit(self._record, y))

    def refitML(self) -> MerMod:
        """Refit an REML fit by maximum likelihood.

        Returns
        -------
        MerMod
            The new fit, or this one if it is not an REML fit.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> round(fit.logLik(), 2), round(fit.refitML().logLik(), 2)
        (-871.81, -875.97)
        """
        return announced(refitting.maximum_likelihood_fit(self._record)) if self.isREML() else self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, its data included, to a file that `load` reads. The file holds no pickle.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.save("sleep.merkit")
        >>> mk.load("sleep.merkit").nobs()
        180
        """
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
        """Profile the likelihood: hold each parameter at a series of values, and maximize over the others.

        The random effects are profiled as standard deviations and correlations. An REML fit is profiled by
        maximum likelihood. A fit with ``nAGQ=0`` is profiled by the Laplace approximation, with a warning.

        Parameters
        ----------
        parm
            As in `confint`.
        zeta_max : float
            How far to go in zeta, the signed square root of the rise in the deviance.
        zeta_step : float
            About how far apart the points are in zeta.
        n_jobs, progress
            As in `bootMer`.

        Returns
        -------
        Profile
            The curves, with their intervals and plots.

        References
        ----------
        Bates, D. M. and Watts, D. G. (1988). *Nonlinear Regression Analysis and Its Applications*. Wiley.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.profile("Days").confint(0.99).round(2)
              0.5 %  99.5 %
        Days   6.21   14.72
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
            Profile limits follow the skew of the likelihood, and work on a boundary. Wald limits cost almost
            nothing; those of the random effects come by the delta method, and are missing if the fit is
            singular. The parametric bootstrap refits `nsim` times.
        level : float
            The confidence level.
        parm : str or list of str, optional
            The rows to give, by name. ``"beta_"`` stands for the fixed effects of all components, and
            ``"theta_"`` for the other parameters.
        boot_type
            As `type` in `Bootstrap.confint`.
        FUN : callable, optional
            For the bootstrap, a function of a fit, whose values take the place of the parameters.
        nsim, seed, n_jobs, progress
            As in `bootMer`.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the lower and the upper limit.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.confint().round(2)
                             2.5 %  97.5 %
        sd_(Intercept)|herd   0.35    1.10
        (Intercept)          -1.90   -0.95
        period2              -1.62   -0.41
        period3              -1.80   -0.51
        period4              -2.50   -0.80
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
        """Test each fixed term by the likelihood ratio, refitting without it on the same rows.

        The fits are by maximum likelihood, and a penalized fit is tested without its priors.

        Parameters
        ----------
        scope : str or list of str, optional
            The terms to drop. By default, those that no interaction contains.
        component
            As in `fixef`.
        n_jobs, progress
            As in `bootMer`.

        Returns
        -------
        pandas.DataFrame
            A row ``<none>`` for the full model, and one for each term, with the ``npar`` dropped, ``AIC``,
            ``LRT`` and ``Pr(Chi)``.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.drop1()
        Single terms dropped from cbind(incidence, size - incidence) ~ period + (1 | herd)
                npar     AIC    LRT   Pr(Chi)
        <none>        194.05
        period     3  213.66  25.61  1.15e-05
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
        """Test each fixed term without refitting. To compare fits, use `merkit.anova`.

        The hypotheses do not depend on the contrasts. A smooth is tested against zero, after all other terms.

        Parameters
        ----------
        type : {3, 2, 1}
            Type 1 tests each term after those before it, and type 2 after all that do not contain it. Type 3
            tests it after all others, averaged with equal weights over the factors that it interacts with.
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            The denominator degrees of freedom of an LMM's F tests. None, or a GLMM, gives Wald chi-squared
            tests.
        component
            As in `fixef`.
        vcov, cluster
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with ``NumDF``, ``DenDF``, ``F value`` and ``Pr(>F)``, or with ``Chisq``,
            ``Df`` and ``Pr(>Chisq)``.

        References
        ----------
        Kuznetsova, A., Brockhoff, P. B. and Christensen, R. H. B. (2017). lmerTest package: tests in linear
        mixed effects models. *Journal of Statistical Software* 82(13), 1-26.

        Wood, S. N. (2013). On p-values for smooth components of an extended generalized additive model.
        *Biometrika* 100, 221-228.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.anova()
        Type III tests of Reaction ~ Days + (Days | Subject)
              NumDF  DenDF  F value    Pr(>F)
        Days      1  17.00    45.85  3.26e-06
        <BLANKLINE>
        Degrees of freedom: Satterthwaite.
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
        """Estimate marginal means: the predictions for each level of some variables, averaged over the rest.

        The random effects are at zero. The other factors, and numbers with only two values, are averaged over
        on the link's scale. Other covariates are held at their means.

        Parameters
        ----------
        specs : str or list of str
            The columns of the data whose levels get a mean each, or a formula of them such as
            ``"~ a * b | c"``.
        by : str or list of str, optional
            The variables within whose levels contrasts are taken, like those after the bar.
        at : dict, optional
            For a variable's name, the value or values to use instead.
        type : {"link", "response", "unlink"}
            The scale of the means, as in `predict`.
        component : {"cond", "zi", "disp", "response", "cmean"}
            The first three are as in `fixef`. ``"response"`` is the whole mean, and ``"cmean"`` the mean
            apart from structural zeros. Those two are averaged on the response's scale, and their contrasts
            are differences.
        mode : {"latent", "prob", "cum.prob", "exc.prob", "mean.class"}, optional
            For an ordinal response, what to average: by default the latent variable. The probabilities are
            those of each category, or of one below or above each ``cut``. ``"mean.class"`` is the mean score.
        offset : float, optional
            Takes the place of the mean of the model's offsets. 0 gives rates.
        weights : {"equal", "proportional", "cells"}
            The weights of the levels that are averaged over: equal, by their frequency, or by their frequency
            within each mean.
        nesting : bool
            Whether to look for factors nested in others, and average over only the cells that they have.
        level, ddf, vcov, cluster
            As in `tidy`.

        Returns
        -------
        MarginalMeans
            It prints as a table, and takes contrasts of the means.

        References
        ----------
        Searle, S. R., Speed, F. M. and Milliken, G. A. (1980). Population marginal means in the linear model:
        an alternative to least squares means. *The American Statistician* 34, 216-221.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.emmeans("period", type="response")
         period  emmean       SE   df  lower.CL  upper.CL
              1  0.1980  0.03692  inf    0.1354    0.2803
              2  0.0839  0.02384  inf    0.0475    0.1440
              3  0.0740  0.02262  inf    0.0401    0.1324
              4  0.0484  0.01980  inf    0.0214    0.1057
        <BLANKLINE>
        On the response's scale, P(success), back-transformed from logit(P(success)), with 95% Wald limits.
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
        """Estimate the slope of each marginal mean in one variable.

        The slope is on the link's scale, unless `component` or `mode` asks for a mean or a probability.

        Parameters
        ----------
        specs : str or list of str
            The columns of the data whose levels get a slope each. ``"1"`` gives one overall slope.
        var : str
            The number or date along which to take the slope. A date's is by the day.
        by, at, component, mode, level, ddf, weights, nesting, vcov, cluster
            As in `emmeans`.

        Returns
        -------
        MarginalMeans
            The column of its slopes is named like ``"x.trend"``.

        Examples
        --------
        >>> women = mk.datasets.load("Contraception")
        >>> fit = mk.glmer("use ~ age * urban + (1 | district)", women, "binomial")
        >>> fit.emtrends("urban", var="age").to_frame().round(3)
         urban  age.trend     SE   df  lower.CL  upper.CL
             N      0.011  0.006  inf    -0.001     0.024
             Y      0.003  0.010  inf    -0.017     0.023
        <BLANKLINE>
        On the scale of the slope of logit(P(use = Y)) in age, with 95% Wald limits.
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
            Such as ``"x + 2 * z = 1"``, in the names of `fixef`. Put an unusual name in backticks. A list is
            also tested jointly.
        component
            As in `fixef`.
        exponentiate : bool
            Whether to show each estimate and its limits as a ratio.
        level, ddf, vcov, cluster
            As in `tidy`.

        Returns
        -------
        pandas.DataFrame
            For each equation, its left side less its right, with the columns of `MarginalMeans.contrast`. A
            joint test is printed below the table, and is ``attrs["joint"]``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.hypothesis("Days = 10")
         hypothesis  estimate     SE     df  lower.CL  upper.CL  t.ratio  p.value
          Days = 10    0.4673  1.546  17.00    -2.794     3.729   0.3023    0.766
        <BLANKLINE>
        Each estimate is the left side less the right, with 95% limits and no adjustment.
        Degrees of freedom: Satterthwaite.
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

        The mean is averaged over the fitted rows and integrated over the random effects. Its error comes by
        the delta method, and includes that of the variance parameters and of every component.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all the predictors. A number gets its slope. A factor, or a number with two values,
            has each level compared with the first.
        by : str or list of str, optional
            Columns of the data, within whose values the rows are averaged.
        comparison : {"difference", "ratio"}
            A number's ratio is for an increase of 1. Ratios are tested on the log scale.
        type : str
            As in `predict`, except that there is no ``"class"``. ``"prob"`` gives a row for each category.
        level, ddf, vcov, cluster
            As in `tidy`.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``contrast``, any ``by`` variables, and then the columns of `MarginalMeans.contrast`.

        Examples
        --------
        >>> women = mk.datasets.load("Contraception")
        >>> fit = mk.glmer("use ~ age + urban + (1 | district)", women, "binomial")
        >>> fit.marginal_effects("urban")[["term", "contrast", "estimate", "SE"]].round(3)
            term contrast  estimate     SE
        0  urban    Y - N      0.15  0.027
        """
        return marginal_effects(
            self._record, variables, by, comparison, type, self._uncertainty(ddf, vcov, cluster), level
        )

    def ranova(
        self, *, reduce_terms: bool = True, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Test each random term by the likelihood ratio, refitting without it on the same rows.

        It covers every component. An REML fit is compared by REML, and a penalized one without its priors.

        Parameters
        ----------
        reduce_terms : bool
            Whether to take one slope at a time out of a term, rather than drop the whole term.
        n_jobs, progress
            As in `bootMer`.

        Returns
        -------
        pandas.DataFrame
            A row ``<none>`` for the full model, and one for each test, with ``npar``, ``logLik``, ``AIC``,
            ``LRT``, ``Df`` and ``Pr(>Chisq)``. That p-value is too large, because a variance of zero is on
            the boundary. ``Pr(mixture)`` allows for this where it can.

        References
        ----------
        Stram, D. O. and Lee, J. W. (1994). Variance components testing in the longitudinal mixed effects
        model. *Biometrics* 50, 1171-1177.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.ranova()
        Tests of the random terms, by REML, in Reaction ~ Days + (Days | Subject)
                                  npar   logLik      AIC    LRT  Df  Pr(>Chisq)  Pr(mixture)
        <none>                       6  -871.81  1755.63
        Days in (Days | Subject)     4  -893.23  1794.47  42.84   2    4.99e-10     2.79e-10
        <BLANKLINE>
        Pr(mixture) allows for the boundary, where a test is of one variance and its covariances.
        """
        return ranova(self._record, reduce_terms, n_jobs, progress)

    def proportional_odds(self) -> pd.DataFrame:
        """Test whether each fixed term of an ordinal model has the same effect at every threshold.

        These are score tests that allow for the random effects, so nothing is refitted. Under the probit and
        cloglog links they test the same parallelism.

        Returns
        -------
        pandas.DataFrame
            A row for each term, and a row ``<all>`` for them together, with ``Chisq``, ``Df`` and
            ``Pr(>Chisq)``.

        Examples
        --------
        >>> fit = mk.glmer("rating ~ temp + contact + (1 | judge)", mk.datasets.load("wine"), "cumulative")
        >>> fit.proportional_odds()
        Score tests of equal effects at all thresholds, in rating ~ temp + contact + (1 | judge)
                 Chisq  Df  Pr(>Chisq)
        temp     1.625   3       0.654
        contact  0.519   3       0.915
        <all>    2.229   6       0.897
        <BLANKLINE>
        A small p-value says that a term's effect differs between thresholds.
        Some level expects less than one row in some category, so the p-values are rough.
        """
        return proportional_odds(self._record)

    def hatvalues(self) -> pd.Series[float]:
        """Return the leverage of each row: how strongly its response pulls its own fitted value.

        It counts the pull through the random effects as well as the fixed ones. A GLMM's is at the working
        weights. A model with a ``ziformula``, or of a family that is not exponential, has none.

        Returns
        -------
        pandas.Series
            Values from 0 to 1.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.hatvalues().head(3).round(3)
        0    0.229
        1    0.170
        2    0.127
        dtype: float64
        """
        return self._by_row(hat_values(self._record))

    def cooks_distance(self) -> pd.Series[float]:
        """Return each row's Cook's distance, from its leverage and residual. `influence` refits instead.

        Returns
        -------
        pandas.Series
            ``r**2 * h / (p * (1 - h))``, for the standardized residual r, the leverage h of `hatvalues`, and
            p fixed effects.

        References
        ----------
        Cook, R. D. and Weisberg, S. (1982). *Residuals and Influence in Regression*. Chapman and Hall.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.cooks_distance().nlargest(2).round(2)
        59    4.33
        56    2.12
        dtype: float64
        """
        return self._by_row(cooks_distances(self._record))

    def influence(
        self, groups: str | None = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Influence:
        """Refit the model without each row, or each group, in turn.

        Parameters
        ----------
        groups : str, optional
            A grouping factor or a column of the data, whose levels are left out in turn. By default, each row
            is.
        n_jobs, progress
            As in `bootMer`.

        Returns
        -------
        Influence
            The estimates of every refit, and measures of how far they moved.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.influence("Subject").sdcor["sigma"].nsmallest(2).round(1)
        Subject
        332    21.8
        308    23.6
        Name: sigma, dtype: float64
        """
        return Influence(self._record, groups, n_jobs, progress)

    def overdispersion(self) -> Overdispersion:
        """Test whether counts vary more than their family allows, by Pearson's statistic.

        The test is quick, and rough when the counts are small: `quantile_residuals` has a better one.

        Returns
        -------
        Overdispersion
            The statistic, its ratio to the residual degrees of freedom, and a p-value.

        Raises
        ------
        FitError
            If the response is binary or ordinal, or if the model estimates a dispersion other than the theta
            of a plain negative binomial.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.overdispersion()
        Dispersion ratio 1.237 (Pearson chi-squared 63.08 on 51 df, p = 0.119)
        """
        return overdispersion(self._record)

    def r2(self) -> R2:
        """Return the shares of the variance that the model explains, on the scale of the link.

        Returns
        -------
        R2
            The marginal share, of the fixed effects, and the conditional one, which adds the random effects.

        Raises
        ------
        FitError
            If the mean is not the inverse link of one predictor, as with a ``ziformula``.

        References
        ----------
        Nakagawa, S. and Schielzeth, H. (2013). A general and simple method for obtaining R² from generalized
        linear mixed-effects models. *Methods in Ecology and Evolution* 4, 133-142.

        Nakagawa, S., Johnson, P. C. D. and Schielzeth, H. (2017). The coefficient of determination R² and
        intra-class correlation coefficient from generalized linear mixed-effects models revisited and
        expanded. *Journal of the Royal Society Interface* 14, 20170213.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.r2()
        R2: marginal 0.279, conditional 0.799
        """
        return r2(self._record)

    def icc(self) -> ICC:
        """Return the intraclass correlation: the share of the variance that lies between groups.

        It divides up the same variances as `r2`, and refuses the same models.

        Returns
        -------
        ICC
            That share, with and without the variance of the fixed effects in the total.

        References
        ----------
        Nakagawa, S., Johnson, P. C. D. and Schielzeth, H. (2017). The coefficient of determination R² and
        intra-class correlation coefficient from generalized linear mixed-effects models revisited and
        expanded. *Journal of the Royal Society Interface* 14, 20170213.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.icc()
        ICC: adjusted 0.722, unadjusted 0.521
        """
        return icc(self._record)

    def vif(self, *, component: str = "cond") -> pd.DataFrame:
        """Return the factor by which collinearity inflates the variance of each fixed term.

        Parameters
        ----------
        component
            As in `fixef`.

        Returns
        -------
        pandas.DataFrame
            Each term's generalized ``VIF``, its number of columns ``Df``, and ``SE_factor``. The last is
            ``VIF ** (0.5 / Df)``, which is comparable between terms of different sizes.

        References
        ----------
        Fox, J. and Monette, G. (1992). Generalized collinearity diagnostics. *Journal of the American
        Statistical Association* 87, 178-183.

        Examples
        --------
        >>> women = mk.datasets.load("Contraception")
        >>> mk.glmer("use ~ age + livch + (1 | district)", women, "binomial").vif().round(2)
                VIF  Df  SE_factor
        term
        age    1.96   1       1.40
        livch  1.96   3       1.12
        """
        return variance_inflation(self._record.part(component))

    def quantile_residuals(
        self, nsim: int = 250, seed: Seed = 0, *, effects: str = "drawn"
    ) -> QuantileResiduals:
        """Find each response's quantile among simulated ones, and test those quantiles.

        They are uniform if the model is right, whatever the family and however small the counts.

        Parameters
        ----------
        nsim : int
            The number of simulated responses for each row, at least 20.
        seed : int or numpy.random.Generator, optional
            The result depends on it, so try several before you act on a borderline p-value.
        effects : {"drawn", "modes", "new"}
            The random effects to simulate at: one draw from their distribution given the data, the
            conditional modes, or new ones each time. Only the first leaves a correct model's residuals
            independent and uniform.

        Returns
        -------
        QuantileResiduals
            The residuals, with their tests and a plot.

        References
        ----------
        Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. *Journal of Computational and
        Graphical Statistics* 5, 236-244.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.quantile_residuals().tests.round(2)
                        observed  expected  p_value
        uniformity          0.12      0.11     0.34
        dispersion          1.55      1.02     0.06
        zero_inflation     22.00     20.55     0.78
        outliers            0.00      0.12     1.00
        """
        return QuantileResiduals(self._record, nsim, seed, effects)

    def check_laplace(self, nAGQ: int = 3) -> LaplaceCheck:
        """Compare each group's conditional density with the normal one that Laplace's method assumes.

        The model must be a GLMM with a single scalar random term, such as ``(1 | g)``.

        Parameters
        ----------
        nAGQ : int
            The quadrature rule, of up to 25 nodes, whose polynomial is shown beside the exact curve.

        Returns
        -------
        LaplaceCheck
            The error in each group's log-likelihood, and the curves behind it.

        References
        ----------
        Ly, A., Christensen, R. H. B., Bates, D., Mächler, M. and Bolker, B. M. (2026). Fitting generalized
        linear mixed-effects models using lme4. Manuscript.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.check_laplace().errors.nlargest(2).round(4)
        herd
        14    0.0046
        8     0.0044
        dtype: float64
        """
        return LaplaceCheck(self._record, nAGQ)

    def climb_nAGQ(self, nodes: Sequence[int] | None = None, *, tol: float = 0.01) -> NodeLadder[MerMod]:
        """Refit with more and more quadrature nodes, until the estimates settle. It warns if they do not.

        Parameters
        ----------
        nodes : sequence of int, optional
            The values of ``nAGQ`` to try. By default they are 1, 3, 5, 9, 15, 25, 41, 65 and 100, or fewer if
            each group has several effects.
        tol : float
            The most that the last step may change any estimate, in standard errors, and the log-likelihood.

        Returns
        -------
        NodeLadder
            The last fit, and the estimates at each step.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> ladder = fit.climb_nAGQ()
        >>> ladder.settled, ladder.nAGQ
        (True, 9)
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
        """Draw the main checks of the model in one figure.

        The panels are a predictive check, binned residuals or a scale-location plot, the influential rows,
        collinearity, the quantile residuals and the normality of the random effects. Those that do not apply
        are left out.

        Parameters
        ----------
        nsim, seed
            As in `quantile_residuals`.
        effects : {"new", "modes"}
            Whether the predictive check draws new random effects, or holds them at their modes.
        as_frame, labels
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure or dict of pandas.DataFrame
            The figure, or the numbers of each panel.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> list(fit.check_model(as_frame=True))
        ['predictive', 'scale_location', 'leverage', 'quantile_residuals', 'ranef']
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
        """Plot the residuals. Like every plot, this needs matplotlib.

        Parameters
        ----------
        kind : {"fitted", "scale_location", "qq", "box", "binned", "leverage"}, optional
            The residuals against the fitted values; the roots of their sizes against those; their normal Q-Q
            plot; boxes; their means in bins of the prediction; or standardized ones against leverage. By
            default it is ``"fitted"``, or ``"box"`` if there is a `by`.
        by : str, optional
            A grouping factor or a column of the data, whose levels get a box each.
        type : str, optional
            As in `residuals`, but by default ``"pearson"``.
        ax : matplotlib axes, optional
            Your own axes to draw on, one for each panel. By default there is a new figure.
        as_frame : bool
            Whether to return the plot's numbers instead of drawing it. That needs no matplotlib.
        labels : dict, optional
            Your own text for any variables, levels or coefficients, by their names. The keys ``"x"``, ``"y"``
            and ``"title"`` set the titles of the axes and the figure.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> figure = fit.plot(labels={"title": "Sleep study"})
        >>> fit.plot(as_frame=True).head(2).round(1)
           fitted  residual  smooth
        0   253.7      -4.1    -1.8
        1   273.3     -14.6    -2.1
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
        """Draw a forest plot of the fixed effects, with their Wald limits.

        Parameters
        ----------
        exponentiate : bool
            Whether to show ratios, on a logarithmic axis.
        intercept : bool
            Whether to include the intercept.
        component
            As in `fixef`.
        level, ddf
            As in `tidy`.
        ax, as_frame, labels
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.plot_fixef(exponentiate=True, as_frame=True).round(2)
              term  estimate  lower  upper
        0  period2      0.37   0.20   0.68
        1  period3      0.32   0.17   0.61
        2  period4      0.21   0.09   0.48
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
            By default a caterpillar plot, but a series is drawn along its time, and a field as a map.
        group : str, optional
            Draws only this grouping factor.
        term : str, optional
            Draws only this effect, such as ``"(Intercept)"``.
        component
            As in `fixef`.
        level : float
            The level of the intervals.
        ax, as_frame, labels
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.plot_ranef(as_frame=True).head(2).round(2)
          grpvar         term grp  condval  condsd  lower  upper  quantile
        0   herd  (Intercept)  13    -0.69    0.38  -1.44   0.06     -1.83
        1   herd  (Intercept)  10    -0.54    0.37  -1.27   0.19     -1.28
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
        """Plot predictions along a variable, for the population and for each group.

        The thick curve has the random effects at zero, and lies in a ribbon of confidence limits. On a curved
        scale, such as a probability's, it is that of a typical group and not the average of all groups.

        Parameters
        ----------
        x : str
            The predictor for the horizontal axis.
        by, panels : str, optional
            Predictors whose values get a colour each, and a panel each.
        groups : str or bool
            The grouping factor whose levels get a thin curve each. True takes the one with the fewest levels,
            and False draws none.
        at : dict, optional
            Values for predictors. Those that are neither varied nor given are averaged over, as in `emmeans`.
        type, level, ddf
            As in `predict`.
        component
            As in `fixef`.
        ax, as_frame, labels
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> cbpp = mk.datasets.load("cbpp")
        >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> fit.plot_predictions("period", groups=False, as_frame=True).drop(columns="group").round(3)
          period    fit  lower  upper
        0      1  0.198  0.135  0.280
        1      2  0.084  0.047  0.144
        2      3  0.074  0.040  0.132
        3      4  0.048  0.021  0.106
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
            Draws only these, such as ``"s(x)"`` or ``"s(x):fb"``.
        component
            As in `fixef`.
        level, ddf
            As in `predict`.
        ax, as_frame, labels
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure or pandas.DataFrame
            The figure, or its numbers.

        Examples
        --------
        >>> fit = mk.lmer("follicles ~ s(Time) + (1 | Mare)", mk.datasets.load("Ovary"))
        >>> fit.plot_smooths(as_frame=True).head(2).round(2)
            smooth  Time   fit    se  lower  upper
        0  s(Time) -0.17  0.58  0.96  -1.31   2.46
        1  s(Time) -0.16  0.54  0.90  -1.24   2.31
        """
        return plot_smooths(self._record.part(component), smooth, level, ddf, ax, as_frame, labels)

    def _by_row(self, values: Any) -> pd.Series[float]:
        return components.by_row(self._record, values)

    def _uncertainty(self, ddf: str | None, vcov: str | None, cluster: Any) -> Uncertainty:
        return choose_uncertainty(self._record, ddf, vcov, cluster)


def announced(record: Fit) -> MerMod:
    """Wrap a new fit, and warn of anything that its user should know."""
    return MerMod(announce(record))
