"""The optimizers from nlopt and SciPy, and the user's own."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats, float_vector
from merkit.model.control import Optimizer
from merkit.stages.deviance import DevianceFunction
from merkit.stages.progress import Trace
from merkit.stages.result import parameters_in

_RESTARTS = 8
_INFEASIBLE_PENALTY = 1e3


class Recorder:
    """A deviance function that counts its calls and remembers the best."""

    def __init__(self, devfun: DevianceFunction, start: Floats, trace: Trace | None) -> None:
        self.devfun, self.trace = devfun, trace
        self.calls, self.best, self.best_value = 0, start, np.inf

    def __call__(self, par: Any) -> float:
        """Return the value."""
        return self._record(par, self.devfun(par))

    def value_and_gradient(self, par: Any) -> tuple[float, Floats]:
        """Return the value and the gradient."""
        value, gradient = self.devfun.value_and_gradient(par)
        return self._record(par, value), gradient

    def _record(self, par: Any, value: float) -> float:
        self.calls += 1
        if value < self.best_value:
            self.best, self.best_value = np.array(par, dtype=float), value
            if self.trace:
                self.trace(value, self.best)
        return value


def run_optimizer(
    optimizer: Optimizer, function: Recorder, options: Mapping[str, Any], limit: int, rough: bool
) -> Floats:
    """Minimize from `function.best`, within the bounds, and return the parameters found."""
    if callable(optimizer):
        return _run_callable(optimizer, function, options)
    if not np.isfinite(function(function.best)):
        function(function.devfun.start())
    if not np.isfinite(function.best_value):
        raise FitError(
            f"The deviance is undefined where {optimizer} would start. "
            "Give start=, or use the default optimizer."
        )
    # These methods can stall short of the optimum, which a restart, rescaled where they stopped, reveals.
    for _ in range(1 if rough else _RESTARTS):
        before = function.best_value
        box = _ScaledBox(function)
        (_run_lbfgsb if optimizer == "L-BFGS-B" else _run_nlopt)(str(optimizer), box, limit - function.calls)
        if before - function.best_value < 1e-7 or function.calls >= limit:
            break
    return function.best


class _ScaledBox:
    """The function in coordinates whose unit is about a standard error, and whose bounds are still a box."""

    def __init__(self, function: Recorder) -> None:
        devfun = function.devfun
        self.function, self.origin = function, function.best
        self.bounds = devfun.lower, devfun.upper
        self.scaling = devfun._criterion.scaling(self.origin)
        self.lower, self.upper = (
            (bound - self.origin) / np.abs(np.diag(self.scaling)).clip(1e-300) for bound in self.bounds
        )
        self.ceiling = function.best_value + _INFEASIBLE_PENALTY

    def par(self, z: Floats) -> Floats:
        return np.asarray(np.clip(self.origin + self.scaling @ z, *self.bounds))

    def value(self, z: Floats, _: Any = None) -> float:
        value = self.function(self.par(z))
        return value if np.isfinite(value) else self.ceiling

    def value_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.function.value_and_gradient(self.par(z))
        return (value, self.scaling.T @ gradient) if np.isfinite(value) else (self.ceiling, np.zeros(len(z)))


def _run_nlopt(name: str, box: _ScaledBox, limit: int) -> None:
    import nlopt

    search = nlopt.opt(nlopt.LN_BOBYQA if name == "bobyqa" else nlopt.LN_NELDERMEAD, len(box.origin))
    search.set_min_objective(box.value)
    search.set_lower_bounds(box.lower)
    search.set_upper_bounds(box.upper)
    search.set_initial_step(np.minimum(0.5, (box.upper - box.lower) / 4))
    search.set_xtol_abs(1e-5)
    search.set_maxeval(max(limit, 1))
    # After rounding errors the best point so far stands, and is judged like any other.
    with contextlib.suppress(nlopt.RoundoffLimited):
        search.optimize(np.zeros(len(box.origin)))


def _run_lbfgsb(name: str, box: _ScaledBox, limit: int) -> None:
    from scipy import optimize

    bounds = optimize.Bounds(box.lower, box.upper)
    options = {"maxfun": max(limit, 1), "ftol": 1e-15, "gtol": 1e-6}
    optimize.minimize(
        box.value_and_gradient,
        np.zeros(len(box.origin)),
        jac=True,
        method=name,
        bounds=bounds,
        options=options,
    )


def _run_callable(optimizer: Callable[..., Any], function: Recorder, options: Mapping[str, Any]) -> Floats:
    devfun = function.devfun
    offered = {
        "lower": devfun.lower,
        "upper": devfun.upper,
        "bounds": list(zip(devfun.lower, devfun.upper, strict=True)),
        "jac": devfun.gradient,
        "control": dict(options),
    }
    try:
        signature = inspect.signature(optimizer)
        declared = signature.parameters
        signature.bind(None, None, **{name: None for name in offered if name in declared})
    except (TypeError, ValueError):
        raise DataError(
            f"The optimizer {optimizer!r:.60} cannot be called as optimizer(fn, par), with those of the "
            f"keywords {', '.join(offered)} that it declares. Wrap it in a Python function that can."
        ) from None
    keywords = {name: value for name, value in offered.items() if name in declared}
    result = optimizer(function, function.best.copy(), **keywords)
    return float_vector(parameters_in(result), len(devfun.lower), "The optimizer's result")
