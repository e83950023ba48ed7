"""Settings of the fitting algorithm."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from merkit.errors import DataError
from merkit.model.arguments import flag, name_among, one_of, positive_number, whole_number
from merkit.model.keywords import explains_keywords

Optimizer: TypeAlias = str | Callable[..., Any]

DEFAULT_OPTIMIZER = "quasi_newton"
OPTIMIZERS = (DEFAULT_OPTIMIZER, "bobyqa", "Nelder_Mead", "L-BFGS-B")
SOLVERS = ("exact", "iterative")
_BUNDLE = 8  # the core takes its probes so many at a time
_MOST_PROBES = 65_536
_PROBES_FOR_VARIANCES = 128


@dataclass(frozen=True)
class Control:
    """The settings that `glmerControl` and `lmerControl` return, for ``control=``. They never change.

    Attributes
    ----------
    optimizer : tuple
        The optimizers of the two stages.
    nAGQ0initStep, tolPwrss, curvature, threads, optCtrl, solver, probes, progress
        As in `glmerControl`.
    """

    optimizer: tuple[Optimizer, Optimizer] = (DEFAULT_OPTIMIZER, DEFAULT_OPTIMIZER)
    nAGQ0initStep: bool = True
    tolPwrss: float = 1e-10
    curvature: str | None = None
    threads: int | None = None
    optCtrl: Mapping[str, Any] = field(default_factory=dict)
    solver: str = "exact"
    probes: int | None = None
    progress: bool | None = None

    @property
    def is_iterative(self) -> bool:
        """Whether the solver is the iterative one."""
        return self.solver == "iterative"

    @property
    def for_variances(self) -> Control:
        """The settings for the variances of single effects, which need more probes than a sum over all."""
        if not self.is_iterative:
            return self
        return replace(self, probes=max(self.probes or 0, _PROBES_FOR_VARIANCES))


DEFAULT_CONTROL = Control()


@explains_keywords
def glmerControl(
    optimizer: Optimizer | tuple[Optimizer, Optimizer] = DEFAULT_OPTIMIZER,
    *,
    nAGQ0initStep: bool = True,
    tolPwrss: float = 1e-10,
    curvature: str | None = None,
    threads: int | None = None,
    optCtrl: Mapping[str, Any] | None = None,
    solver: str = "exact",
    probes: int | None = None,
    progress: bool | None = None,
) -> Control:
    """Choose how `glmer` searches, and which Laplace approximation it uses.

    Parameters
    ----------
    optimizer : str, callable, or a pair of them for the two stages
        ``"quasi_newton"``, ``"bobyqa"``, ``"Nelder_Mead"`` or ``"L-BFGS-B"``. A callable is called as
        ``optimizer(fn, par)``, with those of the keywords ``lower``, ``upper``, ``bounds``, ``jac`` and
        ``control`` that it declares, and returns the parameters or an object with ``x`` or ``par``.
    nAGQ0initStep : bool
        Whether the search starts from a fit with ``nAGQ=0``.
    tolPwrss : float
        The search for the conditional modes (PIRLS) ends when its largest step in the spherical random
        effects is smaller than this.
    curvature : {"expected", "observed"}, optional
        The weights in the log-determinant: Fisher's, as in lme4, or the observed ones, as in glmmTMB. By
        default they are expected for the binomial and Poisson, and otherwise observed.
    threads : int, optional
        By default ``OMP_NUM_THREADS``, or else every available core. It never changes a result.
    optCtrl : mapping, optional
        ``maxfun``, the limit on evaluations, and ``tol``, the remaining decrease in the deviance below which
        a fit has converged. A callable optimizer gets the whole mapping as ``control``.
    solver : {"exact", "iterative"}
        ``"iterative"`` is for crossed factors with thousands of levels. It needs no factorization, and
        estimates the log-determinant from fixed random probes, so logLik has a small Monte Carlo error.
    probes : int, optional
        The least number of those probes, rounded up to a multiple of 8. The search adds more, up to 1,024,
        until logLik has a standard error of about 0.1.
    progress : bool, optional
        Whether the search reports on stderr. By default it does after three seconds, unless it runs in a
        worker, and an exact fit that will take minutes says so first.

    Returns
    -------
    Control
        To pass as ``control=``.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> fit.update(control=mk.glmerControl("bobyqa", optCtrl={"maxfun": 5000})).optinfo.optimizer
    'bobyqa'
    """
    pair = tuple(optimizer) if isinstance(optimizer, tuple | list) else (optimizer, optimizer)
    if len(pair) != 2:
        raise DataError(f"optimizer must be one optimizer or a pair for the two stages, not {optimizer!r}.")
    first, second = map(check_optimizer, pair)
    return Control(
        (first, second),
        flag(nAGQ0initStep, "nAGQ0initStep"),
        positive_number(tolPwrss, "tolPwrss"),
        None if curvature is None else one_of(curvature, ("expected", "observed"), "curvature"),
        None if threads is None else whole_number(threads, "threads", 1),
        check_options(optCtrl, free_form=callable(first) or callable(second)),
        solver := one_of(solver, SOLVERS, "solver"),
        None if probes is None else _check_probes(probes, solver),
        None if progress is None else flag(progress, "progress"),
    )


@explains_keywords
def lmerControl(
    optimizer: Optimizer = DEFAULT_OPTIMIZER,
    *,
    threads: int | None = None,
    optCtrl: Mapping[str, Any] | None = None,
    solver: str = "exact",
    probes: int | None = None,
    progress: bool | None = None,
) -> Control:
    """Choose how `lmer` searches.

    Parameters
    ----------
    optimizer : str or callable
        As in `glmerControl`, but an LMM's search has only one stage.
    threads, optCtrl, solver, probes, progress
        As in `glmerControl`.

    Returns
    -------
    Control
        To pass as ``control=``.

    Examples
    --------
    >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
    >>> fit.update(control=mk.lmerControl("Nelder_Mead")).optinfo.optimizer
    'Nelder_Mead'
    """
    return glmerControl(
        check_optimizer(optimizer),
        threads=threads,
        optCtrl=optCtrl,
        solver=solver,
        probes=probes,
        progress=progress,
    )


def as_control(control: Control | None) -> Control:
    """Return a private copy of the settings that a ``control=`` argument stands for."""
    if control is not None and not isinstance(control, Control):
        raise DataError(f"control must come from glmerControl() or lmerControl(), not be {control!r:.60}.")
    return DEFAULT_CONTROL if control is None else replace(control, optCtrl=_private(control.optCtrl))


def check_optimizer(optimizer: Optimizer) -> Optimizer:
    """Return a valid optimizer."""
    return (
        optimizer
        if callable(optimizer)
        else one_of(optimizer, OPTIMIZERS, "optimizer, unless it is a callable,")
    )


def check_options(options: Mapping[str, Any] | None, free_form: bool) -> dict[str, Any]:
    """Return a copy of a valid ``optCtrl``."""
    if options is not None and not isinstance(options, Mapping):
        raise DataError(f"optCtrl must be a dict such as {{'maxfun': 10000}}, not {options!r}.")
    checked = _private(options or {})
    for key, value in checked.items():
        if key == "maxfun":
            checked[key] = whole_number(value, "optCtrl['maxfun']", 1)
        elif key == "tol":
            checked[key] = positive_number(value, "optCtrl['tol']")
        elif not free_form:
            name_among(key, ("maxfun", "tol"), "A key of optCtrl")
    return checked


def _check_probes(probes: int, solver: str) -> int:
    if solver != "iterative":
        raise DataError("probes belongs to solver='iterative'. The exact solver has no use for any.")
    return -(-whole_number(probes, "probes", 1, _MOST_PROBES) // _BUNDLE) * _BUNDLE


def _private(options: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the containers among a callable optimizer's options. Other objects may be meant to be shared."""
    return {
        key: copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        for key, value in options.items()
    }
