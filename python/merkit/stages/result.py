"""What an optimizer returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from merkit import _core
from merkit.model.arguments import Floats


@dataclass
class OptResult:
    """The outcome of `optimizeGlmer` or `optimizeLmer`.

    Attributes
    ----------
    par : numpy.ndarray
        The deviance function's parameters.
    fval : float
        Its value there.
    converged : bool
        Whether a Newton step from `par` promises next to nothing, whichever optimizer found it.
    feval : int
        The number of evaluations.
    message : str
        Why the search ended.
    optimizer : str
        The name of the optimizer.
    """

    par: Floats
    fval: float
    converged: bool
    feval: int
    message: str
    optimizer: str
    _beta: Floats | None = field(default=None, repr=False)
    _judged: tuple[_core.Criterion, _core.Optimum] | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_judged": None}


def parameters_in(result: Any) -> Any:
    """Find the parameters in a result: SciPy's, lme4's, a ``(par, value)`` pair, or an array."""
    for name in ("par", "x"):
        found = result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)
        if found is not None:
            return found
    return result[0] if isinstance(result, tuple) and result and hasattr(result[0], "__len__") else result
