"""The fitted model. Its methods are thin: the work is in the module of each subject."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from merkit.fit import components, modes, prediction, residuals, summary, variance_components
from merkit.fit.diagnostic_methods import DiagnosticMethods
from merkit.fit.inference_methods import InferenceMethods
from merkit.fit.simulation import Simulator
from merkit.model.arguments import Seed, flag
from merkit.model.keywords import explains_keywords


class MerMod(InferenceMethods, DiagnosticMethods):
    """A fitted mixed model, as `glmer`, `lmer` and `mkMerMod` return it. It never changes.

    Attributes
    ----------
    converged : bool
    optinfo : OptInfo
    family : Family
    formula : str
    """

    def __repr__(self) -> str:
        return summary.describe(self)

    def _repr_html_(self) -> str:
        return self.summary(ddf=None)._repr_html_()

    @explains_keywords
    def summary(
        self, ddf: str | None = "Satterthwaite", *, correlation: bool | None = None
    ) -> summary.Summary:
        """Return the summary, with a test of each fixed effect.

        Parameters
        ----------
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            The degrees of freedom of an LMM's t tests. A GLMM has z tests.
        correlation : bool, optional
            Whether to print the correlations of the fixed effects. By default, for up to 20 of them.
        """
        return summary.Summary(self, self._t_tests(ddf), correlation)

    @explains_keywords
    def tidy(
        self, *, conf_int: bool = False, level: float = 0.95, ddf: str | None = "Satterthwaite"
    ) -> pd.DataFrame:
        """Return a row for each parameter; `conf_int` adds Wald limits for the fixed effects."""
        return summary.tidy(self, self._t_tests(ddf), flag(conf_int, "conf_int"), level)

    def glance(self) -> pd.DataFrame:
        """Return the fit's overall figures as one row, as broom.mixed does."""
        return summary.glance(self, self.deviance())

    def VarCorr(self) -> variance_components.VarCorr:
        """Return the variances and correlations of the random effects."""
        return variance_components.variance_components(self)

    def rePCA(self) -> dict[str, pd.DataFrame]:
        """Return each grouping factor's principal components: their importance, then their loadings.

        As in lme4, an LMM's standard deviations are relative to sigma.
        """
        return variance_components.principal_components(self)

    @explains_keywords
    def ranef(self, condVar: bool = True) -> modes.RanEf:
        """Return the conditional modes by grouping factor, with their variances as ``condVar``.

        The variances are computed when first read, so lme4's switch `condVar` changes nothing.
        """
        flag(condVar, "condVar")
        return modes.RanEf(self)

    def coef(self) -> dict[str, pd.DataFrame]:
        """Return, for each grouping factor, each level's fixed plus random coefficients."""
        return modes.coefficients(self)

    def deviance(self) -> float:
        """Return the sum of the squared deviance residuals, as lme4 does; for an LMM, ``-2 * logLik()``."""
        return self._estimates.criterion if self.isLMM() else self._at_optimum[1].resDev()

    def fitted(self) -> pd.Series[float]:
        """Return the fitted means, given the conditional modes."""
        return self._by_row(self._mu)

    @explains_keywords
    def residuals(self, type: str | None = None, *, scaled: bool = False) -> pd.Series[float]:
        """Return the residuals.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working"}, optional
            By default ``"deviance"``, and ``"response"`` for an LMM.
        scaled : bool
            Whether to divide them by `sigma`.
        """
        scale = self.sigma() if flag(scaled, "scaled") else 1.0
        return self._by_row(residuals.residuals(self, type) / scale)

    @explains_keywords
    def weights(self, type: str = "prior") -> pd.Series[float]:
        """Return the ``"prior"`` weights, which include the binomial's trials, or the ``"working"`` ones."""
        return self._by_row(residuals.weights(self, type))

    def model_matrix(self) -> pd.DataFrame:
        """Return the fixed-effects matrix."""
        return components.model_matrix(self)

    def model_frame(self) -> pd.DataFrame:
        """Return the formula's variables on the rows used."""
        return components.model_frame(self)

    def getME(self, name: str | list[str]) -> Any:
        """Return a part of the model under lme4's name for it.

        Parameters
        ----------
        name : str, or a list of them for a dict of parts
            Such as X, Z, Zt, Lambda, Lambdat, Lind, L, RX, RZX, theta, par, beta, u, b, y, mu, flist or
            cnms; an unknown one lists them all. ``theta`` holds the entries of Lambda, and ``par`` the
            parameters of the deviance function, which differ for ``cs`` and ``ar1``. ``L @ L.T`` is
            ``U'WU + I`` with its rows and columns in the order ``perm``.
        """
        return components.component(self, name)

    @explains_keywords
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
    ) -> Any:
        """Predict the linear predictor or the mean.

        Parameters
        ----------
        newdata : data frame, optional
            By default, the fitted rows. A row with a missing value predicts NaN.
        type : {"link", "response"}
        re_form : str, optional
            The random terms to include: None for all, ``"~0"`` for none, or a formula of some.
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

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With `se_fit` or `interval`, the columns ``fit``, ``se``, ``lower`` and ``upper`` that apply.
        """
        return prediction.predict(
            self,
            newdata,
            type,
            re_form,
            allow_new_levels,
            flag(se_fit, "se_fit"),
            interval,
            level,
            flag(population_average, "population_average"),
            offset,
            weights,
            seed,
        )

    @explains_keywords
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
            Any of ``fixef``, ``theta``, and ``sigma`` or ``nb_theta``, in place of the estimates.
        allow_new_levels, offset, weights
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, which `refit` takes. For a ``cbind`` response it holds the successes.
            Incomplete rows, and others of weight zero, hold NaN.
        """
        simulator = Simulator.of(self, re_form, newdata, newparams, allow_new_levels, offset, weights)
        return simulator.table(nsim, seed, as_counts=self._problem.response.trials is not None)

    def update(self, formula: str | None = None, **changes: Any) -> MerMod:
        """Fit again with changes.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present one, as in ``". ~ . - x + (1 | g)"``.
        **changes
            ``data``, ``family``, or any keyword of `glmer` or `lmer`.
        """
        from merkit.stages.refitting import update

        return update(self, formula, changes)

    @explains_keywords
    def refit(self, y: Any = None) -> MerMod:
        """Fit the same model to a new response, reusing its matrices and their symbolic analysis.

        `y` has a value for each row used, or for each row of the data. For a ``cbind`` response it is the
        successes out of the same trials, or both columns.
        """
        from merkit.stages.refitting import refit

        return refit(self, y)

    def refitML(self) -> MerMod:
        """Return the maximum-likelihood fit of an REML one, and any other as it is."""
        from merkit.stages.refitting import refit_ml

        return refit_ml(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, its data included, to a file that `merkit.load` reads. It holds no pickle."""
        from merkit.storage import save

        save(self, path)

    def _by_row(self, values: Any) -> pd.Series[float]:
        labelled: pd.Series[float] = self._problem.design.label_rows(values)
        return labelled
