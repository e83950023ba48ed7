"""Warnings about a model's data, on the rows that it uses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from merkit.formula.data.factors import Factor
from merkit.formula.data.text_checks import warn_if_numbers, warn_of_odd_labels
from merkit.formula.data.time_steps import warn_unless_even
from merkit.formula.data.unused_labels import written_labels
from merkit.formula.matrices.model_frame import ModelFrame
from merkit.formula.text.formula import Formula, warn_of_idle_powers
from merkit.formula.text.syntax import Binary, Name, unwrap


def warn_of_lost_powers(powers: Sequence[Binary], frame: ModelFrame) -> None:
    """Warn of ``x^2`` among the terms. A factor loses nothing by it, since every level has its own effect."""
    warn_of_idle_powers(
        power for power in powers if not isinstance(frame.variables.get(unwrap(power.left).text), Factor)
    )


def warn_of_odd_data(frame: ModelFrame) -> None:
    """Warn of data that can be used, but are probably not what was meant."""
    _warn_of_odd_text(frame)
    for term in frame.formula.random:
        if term.structure in ("ar1", "toep") and len(term.effects.variables) == 1:
            node = term.effects.variables[0]
            if isinstance(times := frame.variables[node.text], Factor):
                declared = frame.declared_levels(node)
                warn_unless_even(times.levels, declared, node.text, f"{term.structure}({term.label})")


def _warn_of_odd_text(frame: ModelFrame) -> None:
    """Check the columns and not the variables, since a stray label spoils ``y == "yes"`` as it does ``y``."""
    for name, labels, is_bare in _columns_of(frame.formula):
        if isinstance(frame.evaluator.columns.get(name), Factor):
            factor = frame.factor_column(name)
            if not (is_bare and factor.kind == "text" and warn_if_numbers(factor, name)):
                warn_of_odd_labels(factor, name, labels)


@lru_cache(maxsize=256)
def _columns_of(formula: Formula) -> list[tuple[str, set[str], bool]]:
    """Return each name in a formula, the labels written beside it, and whether it is a predictor as it is."""
    meant: dict[str, set[str]] = defaultdict(set)
    nodes = (formula.response, *formula.predictors.values(), *formula.grouping_factors.values())
    for node in filter(None, nodes):
        for part in node.names():
            meant[part.name].update(written_labels(node))
    effects = (*formula.fixed_inputs, *(node for term in formula.random for node in term.effects.variables))
    bare = {node.name for node in effects if isinstance(node, Name)}
    return [(name, labels, name in bare) for name, labels in meant.items()]
