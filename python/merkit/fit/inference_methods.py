"""A fit's methods for tests and intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from merkit.fit.fitted_model import FittedModel
from merkit.fit.summary import TTests
from merkit.model.arguments import Seed

if TYPE_CHECKING:
    from merkit.fit.mermod import MerMod
    from merkit.inference.profile import Profile
    from merkit.inference.sensitivity import Sensitivity


class InferenceMethods(FittedModel):
    """The methods of `MerMod` whose work is in `merkit.inference`."""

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
            Wald limits for the random effects come by the delta method, and are missing if the fit is singular.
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

    def _t_tests(self, ddf: str | None) -> TTests | None:
        return None

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        from merkit.inference.sensitivity import sensitivity

        return sensitivity(self)
