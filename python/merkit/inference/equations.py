"""Tests of linear equations in the fixed effects."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FormulaError
from merkit.estimands.estimate import estimate
from merkit.estimands.linear import LinearFunction
from merkit.estimands.robust import choose_uncertainty
from merkit.estimands.scales import RATIO, UNCHANGED
from merkit.estimands.uncertainty import JointTest, Uncertainty
from merkit.fit.concerns import warn_if_separated
from merkit.fit.record import Fit
from merkit.formula.messages import listing, suggestion
from merkit.formula.text.parser import parse_sides
from merkit.formula.text.syntax import Binary, Constant, Node, Parentheses, Sum, Unary
from merkit.inference.contrasts import estimate_columns
from merkit.model.arguments import Floats, as_list, flag
from merkit.tables import result_table

# A lone '=', unless it is quoted or inside a call, as in "poly(x, degree = 2)".
_EQUALS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\w\([^()]*\)|[<>=!]=|(=)""")


def equation_table(
    fit: Fit,
    equations: Any,
    exponentiate: bool,
    level: float,
    ddf: str | None,
    vcov: str | None,
    cluster: Any,
) -> pd.DataFrame:
    """Do the work of `MerMod.hypothesis`."""
    texts, uncertainty = as_list(equations), choose_uncertainty(fit, ddf, vcov, cluster)
    if isinstance(equations, Mapping) or not texts or not all(isinstance(text, str) for text in texts):
        raise DataError(
            f"A hypothesis is an equation such as 'x + z = 0', or a list of them, not {equations!r:.60}."
        )
    forms = np.array([read_equation(text, fit.problem.x_names) for text in texts])
    function = LinearFunction(forms[:, :-1], forms[:, -1], np.empty((len(forms), 0)))
    result = estimate(fit, function, uncertainty)
    warn_if_separated(fit)
    scale = RATIO if flag(exponentiate, "exponentiate") else UNCHANGED
    table = pd.DataFrame(estimate_columns(result, result.margin(level), scale, uncertainty, result.p_value))
    table.insert(0, "hypothesis", texts)
    held = "Each estimate is the left side less the right" + ", exponentiated" * exponentiate
    notes = [f"{held}, with {100 * level:g}% limits and no adjustment.", uncertainty.note]
    if isinstance(equations, str):
        return result_table(table, notes)
    joint = _joint_test(function.X, result.value, result.error, uncertainty)
    if uncertainty.method is None:
        figures = {"Chisq": joint.F * joint.df, "Df": joint.df, "p.value": joint.p_value}
    else:
        figures = {"F": joint.F, "NumDF": joint.df, "DenDF": joint.denominator_df, "p.value": joint.p_value}
    notes.append(f"Joint test: {', '.join(f'{name} = {value:.4g}' for name, value in figures.items())}.")
    table = result_table(table, notes)
    table.attrs["joint"] = figures
    return table


def _joint_test(L: Floats, values: Floats, errors: Floats, uncertainty: Uncertainty) -> JointTest:
    """Test the equations together, leaving out any that the earlier ones imply."""
    scaled = L * np.sqrt(uncertainty.vcov.diagonal())
    scaled /= (sizes := np.linalg.norm(scaled, axis=1))[:, None]
    kept: list[int] = []
    for row in range(len(L)):
        weights = np.linalg.lstsq(scaled[kept].T, scaled[row], rcond=None)[0] if kept else np.empty(0)
        if np.linalg.norm(scaled[row] - weights @ scaled[kept]) > 1e-10:
            kept.append(row)
        elif abs(values[row] - sizes[row] * weights @ (values / sizes)[kept]) > 1e-6 * errors[row]:
            raise DataError(
                f"The equations contradict each other: number {row + 1} cannot hold with those before it."
            )
    return uncertainty.joint_test(L[kept], values[kept])


def read_equation(text: str, names: Sequence[str]) -> Floats:
    """Return the multiple of each coefficient in the left side less the right, and then the constant."""
    try:
        node = parse_sides("~" + _EQUALS.sub(lambda match: "==" if match[1] else match[0], text))[1]
    except FormulaError as error:
        raise FormulaError(f"The equation {text!r} cannot be read. {error}") from None
    if isinstance(node, Binary) and node.operator == "==":
        form = _linear(node.left, names) - _linear(node.right, names)
    else:
        form = _linear(node, names)
    if not form[:-1].any() or not np.isfinite(form).all():
        raise DataError(f"The equation {text!r} must involve some coefficient, with finite multiples.")
    return form


def _linear(node: Node, names: Sequence[str]) -> Floats:
    form = np.zeros(len(names) + 1)
    for spelling in (node.title, node.text, f"({node.title})" * (node.title == "Intercept")):
        if spelling in names:
            form[names.index(spelling)] = 1
            return form
    if isinstance(node, Constant) and isinstance(node.value, float):
        form[-1] = node.value
        return form
    if isinstance(node, Parentheses | Unary | Sum) and getattr(node, "operator", "+") != "!":
        signs = node.signs if isinstance(node, Sum) else [getattr(node, "operator", "+")]
        parts = zip(signs, node.children, strict=True)
        return sum(((-1.0 if sign == "-" else 1.0) * _linear(child, names) for sign, child in parts), form)
    if isinstance(node, Binary) and node.operator in ("*", "/"):
        left, right = _linear(node.left, names), _linear(node.right, names)
        if not right[:-1].any() and (node.operator == "*" or right[-1]):
            return np.asarray(left * right[-1] if node.operator == "*" else left / right[-1])
        if node.operator == "*" and not left[:-1].any():
            return np.asarray(left[-1] * right)
        raise node.place.error(f"{node.text} is not linear in the coefficients. For that, use bootMer.")
    hint = (
        suggestion(node.title, names) or f" They are {listing(names, 30)}; put an unusual name in backticks."
    )
    raise node.place.error(f"{node.title} is not one of the fixed effects.{hint}")
