"""One model fitted by every optimizer, to see whether they agree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from merkit.errors import DataError
from merkit.fit.mermod import MerMod
from merkit.inference.bootstrap import require_fit
from merkit.inference.parallel import run_tasks
from merkit.inference.parameters import first_fixed, parameter_names, parameter_values, reciprocal
from merkit.inference.refits import fit_afresh
from merkit.model.control import OPTIMIZERS, Control, Optimizer, glmerControl
from merkit.model.keywords import explains_keywords
from merkit.model.random_effects import make_unique


@dataclass(frozen=True, eq=False, repr=False)
class AllFitSummary:
    """The results by optimizer. After `which_OK`, they cover the optimizers that gave a fit.

    Attributes
    ----------
    which_OK : pandas.Series
        Whether each optimizer gave a fit, converged or not.
    llik : pandas.Series
    fixef, sdcor, theta : pandas.DataFrame
        The fixed effects; the standard deviations, correlations and dispersion; the entries of Lambda.
    msgs : pandas.Series
        For every optimizer, its error or what its fit would warn of.
    """

    which_OK: pd.Series[bool]
    llik: pd.Series[float]
    fixef: pd.DataFrame
    sdcor: pd.DataFrame
    theta: pd.DataFrame
    msgs: pd.Series[str]

    def __repr__(self) -> str:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        parts["msgs"] = self.msgs[self.msgs != ""]
        return "\n\n".join(f"{name}\n{part.to_string()}" for name, part in parts.items() if len(part))


class AllFit(Mapping[str, MerMod]):
    """What `allFit` returns: a mapping from each optimizer that gave a fit to that fit."""

    def __init__(self, original: MerMod, outcomes: dict[str, MerMod | str]) -> None:
        self._original, self._outcomes = original, outcomes
        self._fits = {name: fit for name, fit in outcomes.items() if not isinstance(fit, str)}

    def __getitem__(self, name: str) -> MerMod:
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        def status(outcome: MerMod | str) -> str:
            if isinstance(outcome, str):
                return f"[failed] {outcome}"
            return f"[{'OK' if outcome.converged else 'not converged'}] logLik {outcome.logLik():.5f}"

        return "\n".join(f"{name} : {status(outcome)}" for name, outcome in self._outcomes.items())

    def summary(self) -> AllFitSummary:
        """Return the estimates side by side."""
        problem, fits = self._original._problem, self._fits.values()

        def table(rows: Iterable[Any], columns: Iterable[str]) -> pd.DataFrame:
            return pd.DataFrame([list(row) for row in rows], list(self), list(columns), dtype=float)

        count, entries = first_fixed(problem), problem.random.cholesky_theta
        sdcor = table((parameter_values(fit)[:count] for fit in fits), parameter_names(problem)[:count])
        if problem.dispersion_name == "nb_theta":
            sdcor["nb_theta"] = reciprocal(sdcor["nb_theta"])
        messages = {
            name: outcome if isinstance(outcome, str) else " ".join(text for text, _ in outcome._concerns())
            for name, outcome in self._outcomes.items()
        }
        return AllFitSummary(
            pd.Series({name: name in self for name in self._outcomes}),
            pd.Series([fit.logLik() for fit in fits], list(self), dtype=float),
            table((fit._estimates.beta for fit in fits), problem.x_names),
            sdcor,
            table(
                (entries(fit._estimates.theta).values() for fit in fits),
                entries(self._original._estimates.theta),
            ),
            pd.Series(messages),
        )


@explains_keywords
def allFit(
    fit: MerMod,
    optimizers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    maxfun: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> AllFit:
    """Fit a model again with each optimizer, from the data's own starting values.

    An optimizer that fails is recorded, and the others go on.

    Parameters
    ----------
    fit : MerMod
    optimizers : list or dict, optional
        Anything that `glmerControl` takes as ``optimizer``; a dict names them. By default, all built in.
    maxfun : int, optional
        The limit on each optimizer's evaluations. The fit's own ``optCtrl`` is not inherited.
    n_jobs, progress
        As in `bootMer`.

    Returns
    -------
    AllFit
        The fits by optimizer, with ``summary()``.
    """
    require_fit(fit, "allFit")
    if not isinstance(optimizers, Mapping):
        given: Any = OPTIMIZERS if optimizers is None else optimizers
        listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        optimizers = dict(zip(make_unique(map(_name_of, listed)), listed, strict=True))
    if not optimizers:
        raise DataError(f"optimizers is empty. The built-in ones are {', '.join(OPTIMIZERS)}.")
    limit = None if maxfun is None else {"maxfun": maxfun}
    controls = [glmerControl(optimizer, optCtrl=limit) for optimizer in optimizers.values()]
    outcomes = run_tasks(_fit_with, fit, controls, n_jobs=n_jobs, progress=progress, label="allFit")
    for outcome in outcomes:
        if not isinstance(outcome, str):  # what is done with it later may use every thread again
            control = replace(outcome._problem.control, threads=fit._problem.control.threads)
            outcome._problem, outcome._prototype = replace(outcome._problem, control=control), fit._prototype
    return AllFit(fit, dict(zip(optimizers, outcomes, strict=True)))


def _name_of(optimizer: Optimizer | tuple[Optimizer, Optimizer]) -> str:
    if isinstance(optimizer, tuple | list):
        return "+".join(map(_name_of, optimizer))
    return (
        optimizer if isinstance(optimizer, str) else getattr(optimizer, "__name__", type(optimizer).__name__)
    )


def _fit_with(fit: MerMod, chosen: Control) -> MerMod | str:
    control = replace(fit._problem.control, optimizer=chosen.optimizer, optCtrl=chosen.optCtrl)
    try:
        return fit_afresh(replace(fit._problem, control=control), fit._new_predictor())
    except Exception as error:  # a user's optimizer may raise anything
        return f"{type(error).__name__}: {error}"
