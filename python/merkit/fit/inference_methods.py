"""A fit's methods for tests and intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from merkit.fit.fitted_model import FittedModel
from merkit.fit.summary import TTests
from merkit.model.arguments import Floats, Seed
from merkit.model.keywords import explains_keywords

if TYPE_CHECKING:
    from merkit.fit.mermod import MerMod
    from merkit.inference.marginal_means import MarginalMeans
    from merkit.inference.profile import Profile
    from merkit.inference.sensitivity import Sensitivity


class InferenceMethods(FittedModel):
    """The methods of `MerMod` whose work is in `merkit.inference`."""

    @explains_keywords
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
        from merkit.inference.profile import profile

        return profile(cast("MerMod", self), parm, zeta_max, zeta_step, n_jobs, progress)

    @explains_keywords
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
        """Return confidence limits for the standard deviations, correlations, dispersion and fixed effects.

        Parameters
        ----------
        method : {"profile", "Wald", "boot"}
            Wald limits for the random effects are by the delta method, and missing if the fit is singular.
        level : float
        parm : str or list of str, optional
            Names of rows; ``"beta_"`` for the fixed effects, or ``"theta_"`` for the others.
        boot_type : {"percentile", "basic", "normal"}
        FUN : callable, optional
            For the bootstrap, a function of a fit whose values take the place of the parameters.
        nsim, seed, n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        pandas.DataFrame
        """
        from merkit.inference.intervals import confint

        return confint(
            cast("MerMod", self), method, level, parm, nsim, boot_type, FUN, seed, n_jobs, progress
        )

    @explains_keywords
    def drop1(
        self,
        scope: str | Sequence[str] | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test each fixed term by the likelihood ratio, refitting by ML without it on the same rows.

        Parameters
        ----------
        scope : str or list of str, optional
            The terms to drop. By default, those that no interaction contains.
        n_jobs, progress
            As in `merkit.bootMer`.

        Returns
        -------
        pandas.DataFrame
            A row ``<none>`` and one for each term: the ``npar`` dropped, ``AIC``, ``LRT`` and ``Pr(Chi)``.
        """
        from merkit.inference.drop_terms import drop1

        return drop1(cast("MerMod", self), scope, n_jobs, progress)

    @explains_keywords
    def anova(self, type: int | str = 3, ddf: str | None = "Satterthwaite") -> pd.DataFrame:
        """Test each fixed term without refitting, by hypotheses that do not depend on the contrasts.

        Parameters
        ----------
        type : {1, 2, 3}
            Each term after those before it; after all that do not contain it; or after all, averaged with
            equal weights over the factors that it interacts with.
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            For an LMM's F tests. A GLMM, or None, gives Wald chi-squared tests.

        Returns
        -------
        pandas.DataFrame
            ``NumDF, DenDF, F value, Pr(>F)``, or ``Chisq, Df, Pr(>Chisq)``.
        """
        from merkit.inference.term_tests import term_table

        return term_table(cast("MerMod", self), type, ddf)

    @explains_keywords
    def emmeans(
        self,
        specs: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        type: str = "link",
        level: float = 0.95,
        ddf: str | None = "Satterthwaite",
        offset: float | None = None,
    ) -> MarginalMeans:
        """Estimate marginal means, with the random effects at zero.

        The other factors are averaged over with equal weights, on the link's scale, and covariates are held
        at their means.

        Parameters
        ----------
        specs : str or list of str
            Columns of the data, or a formula of them such as ``"~ a * b | c"``.
        by : str or list of str, optional
            The variables within whose levels ``pairs`` compares, like those after the bar.
        at : dict, optional
            For a variable, the value or values to use instead.
        type : {"link", "response"}
        level : float
        ddf : {"Satterthwaite", "Kenward-Roger", None}
            For an LMM.
        offset : float, optional
            In place of the mean of the model's offsets. 0 gives rates.

        Returns
        -------
        MarginalMeans
            With ``to_frame()`` and ``pairs()``.
        """
        from merkit.inference.marginal_means import MarginalMeans

        return MarginalMeans(cast("MerMod", self), specs, by, at, type, level, ddf, offset)

    def _t_tests(self, ddf: str | None) -> TTests | None:
        from merkit.inference.linear_tests import LinearTests

        tests, each = LinearTests.of(self, ddf), np.eye(len(self._estimates.beta))
        return None if tests.method is None else TTests(tests.method, tests.errors(each), tests.df(each))

    @cached_property
    def _kenward_roger(self) -> tuple[Floats, Floats]:
        from merkit.inference.kenward_roger import kenward_roger

        return kenward_roger(self)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        from merkit.inference.sensitivity import sensitivity

        return sensitivity(self)
