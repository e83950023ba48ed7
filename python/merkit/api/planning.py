"""The power of a study that has yet to be run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from merkit.api.mermod import MerMod
from merkit.errors import DataError
from merkit.estimands.robust import choose_uncertainty
from merkit.fit.record import record_in
from merkit.inference.bootstrap import replicate_seeds
from merkit.inference.power.curve import PlannedTest, PowerCurve, power_curve
from merkit.inference.power.studies import OPTIONS, Studies
from merkit.model.arguments import Seed
from merkit.model.builtin_families import FamilyLike
from merkit.model.keywords import explains_keywords, require_keywords

_KEYWORDS = ("coef", "term", "newparams", "along", "within", "n", "nsim", "alpha", "level", "ddf", "seed")


@explains_keywords
def power(
    model: MerMod | str,
    data: Any = None,
    family: FamilyLike | None = None,
    *,
    coef: str | None = None,
    term: str | None = None,
    component: str = "cond",
    newparams: Mapping[str, Any] | None = None,
    along: str | None = None,
    within: str | Sequence[str] | None = None,
    n: int | Iterable[int] | None = None,
    nsim: int = 500,
    alpha: float = 0.05,
    level: float = 0.95,
    ddf: str | None = "Satterthwaite",
    vcov: str | None = None,
    cluster: str | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PowerCurve:
    """Simulate studies, fit each, and count how often a test finds the effect.

    A study that cannot be fitted, or does not converge, counts as finding nothing, with a warning. Singular
    and separated fits are tested as they are, and counted.

    Parameters
    ----------
    model : MerMod or str
        A pilot fit, or the formula of a planned design, such as ``"~ treated + (1 | clinic)"``.
    data : data frame, optional
        With a formula, the planned rows. They need no response.
    family : str, Family or its class, optional
        With a formula. By default Gaussian.
    coef, term : str, optional
        What to test: one coefficient, as `MerMod.summary` does, or a whole fixed term, as `MerMod.anova`
        does. Give exactly one of them.
    component : {"cond", "zi", "disp"}
        Where that coefficient or term is.
    newparams : dict, optional
        The true parameters, named as in `merkit.simulate`. A formula needs all that its model has. A pilot's
        estimates stand for any that are left out.
    along : str, optional
        A grouping column, which is to have `n` levels.
    within : str or list of str, optional
        Columns, each combination of whose values is to have `n` rows.
    n : int or list of int, optional
        The sizes. By default the design stays as it is.
    nsim : int
        The number of studies of each size.
    alpha : float
        The p-value below which a test finds the effect.
    level : float
        The level of the exact binomial limits for the power, which show the simulation's own error.
    ddf
        As in `MerMod.summary`.
    vcov, cluster
        For cluster-robust errors, as in `MerMod.summary`.
    seed, n_jobs, progress
        As in `bootMer`.
    **options
        With a formula: ``weights``, ``offset``, ``contrasts``, ``REML``, ``nAGQ``, ``control``,
        ``ziformula``, ``dispformula``, ``priors``, ``relmat`` and ``sigma``, as in `lmer` and `glmer`.
        Binomial weights are numbers of trials.

    Returns
    -------
    PowerCurve
        The power at each size. It prints as a table.

    References
    ----------
    Clopper, C. J. and Pearson, E. S. (1934). The use of confidence or fiducial limits illustrated in the case
    of the binomial. *Biometrika* 26, 404-413.

    Examples
    --------
    How many subjects would find a slope of 4 ms a day? A real answer needs more than 50 studies.

    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> truth = {"fixef": {"Days": 4}}
    >>> curve = mk.power(fit, coef="Days", newparams=truth, along="Subject", n=[12, 36], nsim=50, seed=1)
    >>> curve.to_frame()[["nobs", "power", "lower", "upper"]].round(2)
        nobs  power  lower  upper
    n
    12   120   0.44   0.30   0.59
    36   360   0.94   0.83   0.99
    """
    require_keywords(
        "power", options, (*_KEYWORDS, "component", "vcov", "cluster", "n_jobs", "progress", *OPTIONS)
    )
    test, seeds = (
        PlannedTest(
            coef, term, alpha, partial(choose_uncertainty, ddf=ddf, vcov=vcov, cluster=cluster), component
        ),
        replicate_seeds(seed, nsim),
    )
    if (pilot := record_in(model)) is not None:
        for name, value in {"data": data, "family": family, **options}.items():
            if value is not None:
                raise DataError(
                    f"{name} goes with a formula. A pilot fit has its own, which update() changes."
                )
        studies = Studies.of_pilot(pilot, newparams, along, within, n)
    elif not isinstance(model, str):
        raise DataError(f"power needs a pilot fit or a formula, not a {type(model).__name__}.")
    elif data is None:
        raise DataError("A formula needs data: the rows of the planned design.")
    else:
        family = "gaussian" if family is None else family
        studies = Studies.of_plan(model, data, family, options, newparams, along, within, n, seeds)
    return power_curve(studies, test, seeds, level, n_jobs, progress)
