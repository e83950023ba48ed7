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
    coef, term : str
        What to test: one coefficient, as ``summary`` does, or a whole fixed term, as ``anova`` does.
    component : {"cond", "zi", "disp"}
        Where that coefficient or term is.
    newparams : dict, optional
        The true ``fixef``, the random effects' ``sd`` and ``cor`` by name, the family's parameters, and
        such a dict for ``zi`` or ``disp``. A formula needs all that its model has. A pilot's estimates stand
        for any that are left out.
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
        That of the binomial confidence limits for the power.
    ddf : {"Satterthwaite", "Kenward-Roger", None}
        For an LMM's tests.
    vcov, cluster
        For cluster-robust errors, as in ``summary``.
    seed, n_jobs, progress
        As in `bootMer`.
    **options
        With a formula: ``weights``, ``offset``, ``contrasts``, ``REML``, ``nAGQ``, ``control``,
        ``ziformula``, ``dispformula``, ``priors``, ``relmat`` and ``sigma``, as in `lmer` and `glmer`.
        Binomial weights are numbers of trials.

    Returns
    -------
    PowerCurve
        With ``to_frame()`` and ``plot()``.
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
