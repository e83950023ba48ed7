"""Transformations on the left side of a formula, such as ``log(y + 1)``, and their inverses."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from merkit.errors import MerkitError
from merkit.fit.record import Fit, once_per_fit
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.text.syntax import Binary, Call, Node, Parentheses, Sum, Unary
from merkit.model.arguments import Floats


def _normal_cdf(x: Floats) -> Floats:
    from scipy import special

    return np.asarray(special.ndtr(x))


class _Inverse(NamedTuple):
    """A function's inverse, that inverse's slope, and the function's range."""

    value: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    domain: tuple[float, float] = (-math.inf, math.inf)


_INVERSES = {
    "log": _Inverse(np.exp, np.exp),
    "exp": _Inverse(np.log, np.reciprocal, (0, math.inf)),
    "qlogis": _Inverse(lambda x: 1 / (1 + np.exp(-x)), lambda x: 0.25 / np.cosh(x / 2) ** 2),
    "qnorm": _Inverse(_normal_cdf, lambda x: np.exp(-x * x / 2) / math.sqrt(2 * math.pi)),
    "asin": _Inverse(np.sin, np.cos, (-math.pi / 2, math.pi / 2)),
    "asinh": _Inverse(np.sinh, np.cosh),
    "atanh": _Inverse(np.tanh, lambda x: np.cosh(x) ** -2),
}
_EXPONENTS = {"sqrt": 0.5, "cbrt": 1 / 3, "square": 2.0, "reciprocal": -1.0}
_LOG_BASES = {"log2": 2.0, "log10": 10.0}
_STANDARDIZERS = ("scale", "center", "standardize")


class Step:
    """A monotone function on the way from a linear predictor to the response.

    Attributes
    ----------
    name : str
        That of the function which it undoes.
    """

    name: str

    @property
    def turns_at_zero(self) -> bool:
        """Whether it is monotone only on each side of zero."""
        return False

    def value(self, x: Floats, covariate: Floats | None) -> Floats:
        """Apply it."""
        raise NotImplementedError

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:
        """Return its derivative."""
        raise NotImplementedError


@dataclass(frozen=True)
class Affine(Step):
    """Undoes ``factor * y + shift``."""

    factor: float = 1.0
    shift: float = 0.0
    name: str = "affine"

    def value(self, x: Floats, covariate: Floats | None) -> Floats:  # noqa: D102
        return (x - self.shift) / self.factor

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:  # noqa: D102
        return np.full(x.shape, 1 / self.factor)


@dataclass(frozen=True)
class _Power(Step):
    exponent: float
    name: str = "power"

    @property
    def turns_at_zero(self) -> bool:
        return self.exponent < 0

    def value(self, x: Floats, covariate: Floats | None) -> Floats:
        return self._inside(x) ** (1 / self.exponent)

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:
        return self._inside(x) ** (1 / self.exponent - 1) / self.exponent

    def _inside(self, x: Floats) -> Floats:
        return x if self.turns_at_zero else x.clip(min=0)


@dataclass(frozen=True)
class _Named(Step):
    name: str

    def value(self, x: Floats, covariate: Floats | None) -> Floats:
        return _INVERSES[self.name].value(x.clip(*_INVERSES[self.name].domain))

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:
        return _INVERSES[self.name].slope(x.clip(*_INVERSES[self.name].domain))


class Transformation(NamedTuple):
    """The steps that undo the left side of a formula, and the expression that they lead to."""

    steps: tuple[Step, ...]
    inner: str


@once_per_fit
def response_transformation(fit: Fit) -> Transformation:
    """Undo the functions around the response, down to the innermost one and any constant added inside it.

    As in emmeans, a mere change of units is taken to be what the user wants to see: ``log(y / 1000)`` leads
    to ``y / 1000``.
    """
    design, node = fit.examples.problem.design, fit.problem.design.formula.response
    if node is None:  # the component zi or disp
        return Transformation((), fit.problem.response_name)
    found = Transformation((), node.title)
    if fit.problem.family._support.has_trials or fit.problem.family._is_ordinal:
        return found
    peeler, steps = _Peeler(Evaluator(design.table, design.spec.state), design.rows), list[Step]()
    while peeled := peeler.peel(node):
        own, node = peeled
        is_shift = all(isinstance(step, Affine) and step.factor == 1 for step in own)
        follows_function = bool(found.steps) and len(found.steps) == len(steps)
        steps += own
        if any(step.name != "affine" for step in own) or (is_shift and follows_function):
            found = Transformation(tuple(steps), node.title)
    return found


class _Peeler:
    """Takes one function at a time off an expression."""

    def __init__(self, evaluator: Evaluator, rows: np.ndarray | None) -> None:
        self._evaluator, self._rows = evaluator, slice(None) if rows is None else rows

    def peel(self, node: Node) -> tuple[list[Step], Node] | None:
        """Return the steps that undo the outermost function and its argument, if they do so on the data."""
        if isinstance(node, Parentheses) or (isinstance(node, Call) and node.function == "I"):
            return [], node.children[0]
        try:
            with np.errstate(all="ignore"):
                values = [self._evaluator.numbers(child)[self._rows] for child in self._operands(node)]
                varying = [place for place, column in enumerate(values) if np.ptp(column) != 0]
                if len(varying) != 1:
                    return None
                place, outer = varying[0], self._evaluator.numbers(node)[self._rows]
                constants = [float(column[0]) for column in values[:place] + values[place + 1 :]]
                steps = _steps(node, place, constants, values[place], outer)
                for step in steps:
                    outer = step.value(outer, None)
        except (MerkitError, ArithmeticError, ValueError):  # an operand is no number, or a constant is 0
            return None
        is_undone = steps and np.allclose(outer, values[place], rtol=1e-6, atol=1e-9 * np.ptp(values[place]))
        return (steps, node.children[place]) if is_undone else None

    @staticmethod
    def _operands(node: Node) -> tuple[Node, ...]:
        return (
            node.children[:1] if isinstance(node, Call) and node.function in _STANDARDIZERS else node.children
        )


def _steps(node: Node, place: int, constants: list[float], inner: Floats, outer: Floats) -> list[Step]:
    """Propose the inverse of a node in its operand at `place`. No steps means that none is known."""
    name = node.function if isinstance(node, Call) else node.operator if isinstance(node, Binary) else ""
    if name == "/" and place == 1:
        return [Affine(constants[0]), _Power(-1.0)]
    if isinstance(node, Sum | Unary) or name in ("*", "/", *_STANDARDIZERS):
        low, high = inner.argmin(), inner.argmax()
        factor = float((outer[high] - outer[low]) / (inner[high] - inner[low]))
        factor = float(np.sign(factor)) if isinstance(node, Sum | Unary) else factor
        return [
            Affine(
                factor, float(outer[low] - factor * inner[low]), name if name in _STANDARDIZERS else "affine"
            )
        ]
    if name in _EXPONENTS or (name in ("^", "power") and place == 0):
        return [_Power(_EXPONENTS.get(name) or constants[0])]
    if name in _LOG_BASES or (name == "log" and constants):
        return [Affine(1 / math.log(_LOG_BASES.get(name) or constants[0])), _Named("log")]
    if name == "log1p":
        return [_Named("log"), Affine(shift=1.0)]
    return [_Named(name)] if name in _INVERSES else []
