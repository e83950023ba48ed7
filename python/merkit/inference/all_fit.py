"""One model fitted by every optimizer, to see whether they agree."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import pandas as pd

from merkit.errors import DataError
from merkit.fit.concerns import concerns
from merkit.fit.record import Fit
from merkit.inference.parallel import run_tasks
from merkit.model.arguments import as_list
from merkit.model.control import OPTIMIZERS, Control, Optimizer, glmerControl
from merkit.model.keywords import explains_methods
from merkit.model.random_effects import make_unique
from merkit.stages.refitting import fit_afresh

_Shown = TypeVar("_Shown")


@dataclass(frozen=True, eq=False, repr=False)
class AllFitSummary:
    """What `AllFit.summary` returns. Its estimates have a row for each optimizer that gave a fit.

    Attributes
    ----------
    which_OK : pandas.Series
        For every optimizer, whether it gave a fit, converged or not.
    llik : pandas.Series
        The maximized log-likelihood, with the penalty of any priors.
    fixef : pandas.DataFrame
        The fixed effects.
    sdcor : pandas.DataFrame
        The standard deviations and correlations, and the family's parameters.
    theta : pandas.DataFrame
        The entries of Lambda.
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


@explains_methods
class AllFit(Mapping[str, _Shown]):
    """What `allFit` returns: a mapping from each optimizer that gave a fit to that fit."""

    def __init__(self, original: Fit, outcomes: dict[str, Fit | str], show: Callable[[Fit], _Shown]) -> None:
        self._original, self._outcomes = original, outcomes
        self._fits = {name: fit for name, fit in outcomes.items() if not isinstance(fit, str)}
        self._shown = {name: show(fit) for name, fit in self._fits.items()}

    def __getitem__(self, name: str) -> _Shown:
        return self._shown[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        label = "penalized logLik" if self._original.is_penalized else "logLik"

        def status(outcome: Fit | str) -> str:
            if isinstance(outcome, str):
                return f"[failed] {outcome}"
            return f"[{'OK' if outcome.converged else 'not converged'}] {label} {_maximum(outcome):.5f}"

        return "\n".join(f"{name} : {status(outcome)}" for name, outcome in self._outcomes.items())

    def summary(self) -> AllFitSummary:
        """Return the estimates side by side.

        Returns
        -------
        AllFitSummary
            Tables with a row for each optimizer.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.allFit(fit).summary().fixef.round(2)
                      (Intercept)   Days
        quasi_newton       251.41  10.47
        bobyqa             251.41  10.47
        Nelder_Mead        251.41  10.47
        L-BFGS-B           251.41  10.47
        """
        problem, fits = self._original.problem, self._fits.values()

        def table(rows: Iterable[Any], columns: Iterable[str]) -> pd.DataFrame:
            return pd.DataFrame([list(row) for row in rows], list(self), list(columns), dtype=float)

        def reported(places: slice) -> pd.DataFrame:
            return table((fit.labelled.iloc[places] for fit in fits), problem.layout.names[places])

        coefficients = [own.prefix + name for own in problem.submodels for name in own.x_names]
        messages = {
            name: outcome if isinstance(outcome, str) else " ".join(text for text, _ in concerns(outcome))
            for name, outcome in self._outcomes.items()
        }
        return AllFitSummary(
            pd.Series({name: name in self for name in self._outcomes}),
            pd.Series([_maximum(fit) for fit in fits], list(self), dtype=float),
            table((fit.estimates.joint("beta") for fit in fits), coefficients),
            reported(problem.layout.variance_parameters),
            table((_entries(fit).values() for fit in fits), _entries(self._original)),
            pd.Series(messages),
        )


def _maximum(fit: Fit) -> float:
    return -fit.estimates.criterion / 2


def _entries(fit: Fit) -> dict[str, float]:
    """Return the entries of every component's Lambda, by name."""
    return {
        own.prefix + name: value
        for own, part in zip(fit.problem.submodels, fit.parts, strict=True)
        for name, value in own.random.cholesky_theta(part.estimates.theta).items()
    }


def fit_with_each(
    fit: Fit, optimizers: Any, maxfun: int | None, n_jobs: int | None, progress: bool | None
) -> dict[str, Fit | str]:
    """Return each optimizer's fit, or its error. The arguments are those of `allFit`."""
    if not isinstance(optimizers, Mapping):
        listed = as_list(OPTIMIZERS if optimizers is None else optimizers)
        optimizers = dict(zip(make_unique(map(_name_of, listed)), listed, strict=True))
    if not optimizers:
        raise DataError(f"optimizers is empty. The built-in ones are {', '.join(OPTIMIZERS)}.")
    limit = None if maxfun is None else {"maxfun": maxfun}
    controls = [glmerControl(optimizer, optCtrl=limit) for optimizer in optimizers.values()]
    outcomes = run_tasks(_fit_with, fit, controls, n_jobs=n_jobs, progress=progress, label="allFit")
    return {name: _with_threads_of(fit, outcome) for name, outcome in zip(optimizers, outcomes, strict=True)}


def _with_threads_of(original: Fit, outcome: Fit | str) -> Fit | str:
    """Let what is done later with a worker's fit use every thread again."""
    if isinstance(outcome, str):
        return outcome
    problem = outcome.problem.with_control(threads=original.problem.control.threads)
    return replace(outcome, problem=problem, prototype=original.prototype)


def _name_of(optimizer: Optimizer | tuple[Optimizer, Optimizer]) -> str:
    if isinstance(optimizer, tuple | list):
        return "+".join(map(_name_of, optimizer))
    return (
        optimizer if isinstance(optimizer, str) else getattr(optimizer, "__name__", type(optimizer).__name__)
    )


def _fit_with(fit: Fit, chosen: Control) -> Fit | str:
    problem = fit.problem.with_control(optimizer=chosen.optimizer, optCtrl=chosen.optCtrl)
    try:
        return fit_afresh(problem, fit.new_predictor())
    except Exception as error:  # a user's optimizer may raise anything
        return f"{type(error).__name__}: {error}"
