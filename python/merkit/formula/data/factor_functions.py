"""The functions in a formula that make or change factors."""

from __future__ import annotations

import numpy as np

from merkit.formula.data.bases import finite_values, sorted_numbers
from merkit.formula.data.factors import Factor, combine, text_factor
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.memory import Memory
from merkit.formula.data.values import Floats, Value, as_column, as_count, as_factor, as_flag, as_vector
from merkit.formula.limits import MAX_COLUMNS
from merkit.formula.messages import ArgumentError, listing


def factor(
    memory: Memory, x: Value, levels: Value = None, labels: Value = None, *, ordered: Value = None
) -> Factor:
    """Make a factor of the values that occur, or of those in `levels`."""
    source = as_factor(x)
    is_ordered = source.kind == "ordered" if ordered is None else as_flag(ordered, "ordered")
    if levels is None:
        result = memory.factor("observed", source.without_unused())
    else:
        wanted = Levels.from_labels([label_of(level) for level in as_vector(levels)])
        if len(set(wanted)) < len(wanted):
            raise ArgumentError(f"The levels {listing(wanted)} hold a repeat.")
        result = Factor(source.spread(wanted.locate(source.levels), -1), wanted)
    if labels is not None:
        result.require_seen("The factor")
        result = _relabelled(result, labels)
    return Factor(result.codes, result.levels, "ordered" if is_ordered else "factor", None, result.unseen)


def ordered(memory: Memory, x: Value, levels: Value = None, labels: Value = None) -> Factor:
    """Make an ordered factor."""
    return factor(memory, x, levels, labels, ordered=True)


def to_factor(x: Value) -> Factor:
    """Make a factor, leaving one as it is."""
    result = as_factor(x)
    return result if result.kind == "ordered" else result._replace(kind="factor")


def to_text(x: Value) -> Factor:
    """Replace values by their labels."""
    source = as_factor(x)
    return text_factor(source.codes, source.levels)


def relevel(memory: Memory, x: Value, ref: Value) -> Factor:
    """Move one level to the front. For a factor, a number is the level's position, as in R."""
    source = memory.factor("source", x)
    if source.kind == "ordered":
        raise ArgumentError("An ordered factor has no reference level. Use factor(x, ordered = FALSE) in it.")

    def locate() -> int:
        if isinstance(ref, float) and isinstance(x, Factor):
            return as_count(ref, "ref, as a position among the levels,", 1, len(source.levels)) - 1
        if not isinstance(ref, str | float | bool):
            raise ArgumentError("ref must be one level.")
        if label_of(ref) not in source.levels:
            raise ArgumentError(f"{label_of(ref)!r} is not one of the levels {listing(source.levels)}.")
        return source.levels.index(label_of(ref))

    first = memory.keep("reference", locate)
    order = np.concatenate([[first], np.delete(np.arange(len(source.levels)), first)])
    return source.select(order)._replace(kind="factor", contrast=None)


def interaction(
    memory: Memory,
    first: Value,
    *others: Value,
    sep: Value = ".",
    lex_order: Value = False,
    drop: Value = True,
) -> Factor:
    """Make a factor of the combinations that occur. A model never keeps the others, whatever `drop` is."""
    as_flag(drop, "drop")
    if not isinstance(sep, str):
        raise ArgumentError("sep must be a string.")
    factors = [memory.factor(f"part {number}", part) for number, part in enumerate((first, *others))]
    return combine(factors, sep, first_fastest=not as_flag(lex_order, "lex.order"))


def cut(
    memory: Memory,
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    *,
    ordered_result: Value = False,
) -> Value:
    """Sort numbers into the intervals between given breaks, or into a number of equal ones."""
    column, is_right_closed = as_column(x), as_flag(right, "right")
    edges = memory.keep("breaks", lambda: _breaks(column, breaks))
    codes = np.searchsorted(edges, column, side="left" if is_right_closed else "right") - 1
    names = _interval_names(edges, is_right_closed)
    if as_flag(include_lowest, "include.lowest"):
        end = 0 if is_right_closed else len(names) - 1
        codes[column == edges[0 if is_right_closed else -1]] = end
        names[end] = f"[{names[end][1:-1]}]"
    codes[codes >= len(names)] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    result = Factor(codes, Levels.from_labels(names))
    if labels is not None:
        result = _relabelled(result, labels)
    return result._replace(kind="ordered" if as_flag(ordered_result, "ordered_result") else "factor")


def _relabelled(source: Factor, labels: Value) -> Factor:
    """Rename the levels, merging those that get one label."""
    names, size = [label_of(label) for label in as_vector(labels)], len(source.levels)
    if len(names) == 1 < size:
        names = [f"{names[0]}{number + 1}" for number in range(size)]
    if len(names) != size:
        raise ArgumentError(f"There are {len(names)} labels for the {size} levels {listing(source.levels)}.")
    merged = Levels.from_labels(list(dict.fromkeys(names)))
    return Factor(source.spread(merged.locate(Levels.from_labels(names)), -1), merged)


def _breaks(x: Floats, breaks: Value) -> Floats:
    if isinstance(breaks, float):
        known = finite_values(x)
        edges = np.linspace(known.min(), known.max(), as_count(breaks, "breaks", 2, MAX_COLUMNS) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(known) / 1000
    else:
        edges = sorted_numbers(breaks)
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ArgumentError("The breaks must be two or more different numbers.")
    return edges


def _interval_names(edges: Floats, is_right_closed: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{edge + 0:.{digits}g}".replace("-inf", "-Inf").replace("inf", " Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    pattern = "({},{}]" if is_right_closed else "[{},{})"
    return list(map(pattern.format, ends, ends[1:]))
