"""The functions in a formula that choose a factor's contrasts: R's, patsy's and lme4's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from merkit.formula.data.factor_functions import factor, to_factor
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels, label_of
from merkit.formula.data.memory import Memory
from merkit.formula.data.schemes import POLYNOMIAL, TREATMENT, Contrast, named_contrast
from merkit.formula.data.values import (
    Floats,
    Matrix,
    Value,
    as_count,
    as_factor,
    as_numbers,
    as_vector,
    is_constant_vector,
)
from merkit.formula.limits import MAX_COLUMNS, require_room
from merkit.formula.messages import ArgumentError, listing


def with_contrast(
    memory: Memory,
    object: Value,
    contrast: Value = None,
    how_many: Value = None,
    *,
    base: Value = None,
    levels: Value = None,
) -> Factor:
    """Attach contrasts to a factor: ``C``, of R and of patsy."""
    source = to_factor(object) if levels is None else factor(memory, object, levels)
    if contrast is None:
        contrast = POLYNOMIAL if source.kind == "ordered" else TREATMENT
    elif isinstance(contrast, str):
        contrast = named_contrast(contrast)
    elif is_constant_vector(contrast):
        contrast = bind_constants([""], [contrast])
    if not isinstance(contrast, Contrast):
        raise ArgumentError("Name the contrasts, as in C(a, contr.sum), or give them, as in c(-0.5, 0.5).")
    if how_many is not None:
        contrast = replace(contrast, how_many=as_count(how_many, "how.many", 1, MAX_COLUMNS))
    if base is not None:
        contrast = _with_base(contrast, base)
    if isinstance(number := contrast.reference, float):
        # A number is looked up among the data's own values, which levels= would have turned into text.
        values = as_factor(object).levels
        label = memory.keep("reference", lambda: _numbered_level(number, values, source.levels))
        contrast = replace(contrast, reference=label)
    return source._replace(contrast=contrast)


def sized_contrast(scheme: str, n: Value, base: Value = None) -> Contrast:
    """Evaluate a call such as ``contr.treatment(3, base = 2)``."""
    n_levels = as_count(n, "The number of levels", 2, MAX_COLUMNS)
    contrast = Contrast(scheme, n_levels=n_levels, is_numbered=True)
    return contrast if base is None else _with_base(contrast, base)


def treatment(reference: Value = None) -> Contrast:
    """Evaluate patsy's ``Treatment``."""
    return Contrast("treatment", reference=_one_level(reference))


def sum_to_zero(omit: Value = None) -> Contrast:
    """Evaluate patsy's ``Sum``."""
    return Contrast("sum", reference=_one_level(omit))


def polynomial(scores: Value = None) -> Contrast:
    """Evaluate patsy's ``Poly``."""
    if scores is None:
        return POLYNOMIAL
    numbers = _constants(scores)
    if not np.isfinite(numbers).all() or len(np.unique(numbers)) < max(2, len(numbers)):
        raise ArgumentError("The scores must be different finite numbers, one for each level.")
    return Contrast("poly", n_levels=len(numbers), numbers=numbers)


def bind_constants(names: Sequence[str], vectors: Sequence[Value]) -> Contrast:
    """Evaluate ``cbind`` of vectors of constants, which can only be meant as contrasts."""
    columns = list(map(_constants, vectors))
    if len(set(map(len, columns))) > 1:
        raise ArgumentError("The vectors differ in length. Give each a number for every level.")
    suffixes = tuple(name or str(number) for number, name in enumerate(names, start=1))
    return Contrast.from_matrix(np.column_stack(columns), suffixes)


def dummy(memory: Memory, f: Value, levelsToKeep: Value = None) -> Value:
    """Make numeric indicators of some levels, by default all but the first: lme4's ``dummy``."""
    source = factor(memory, f)
    source.require_seen("The factor in dummy()")
    levels = source.levels
    wanted = levels[1:] if levelsToKeep is None else list(map(label_of, as_vector(levelsToKeep)))
    if not wanted:
        raise ArgumentError("dummy() needs a factor of two or more levels, or a level to keep.")
    positions = levels.locate(Levels.from_labels(wanted))
    if (positions < 0).any():
        raise ArgumentError(
            f"{wanted[int(positions.argmin())]!r} is not one of the levels {listing(levels)}."
        )
    require_room(len(source.codes), len(wanted), "dummy()", "Name fewer levels.")
    columns = np.where(source.codes[:, None] < 0, np.nan, source.codes[:, None] == positions)
    return columns[:, 0] if len(wanted) == 1 else Matrix(columns, tuple(wanted))


def _constants(vector: Value) -> Floats:
    return np.array([as_numbers(entry) for entry in as_vector(vector)], dtype=np.float64)


def _one_level(level: Value) -> str | float | None:
    if not (level is None or isinstance(level, str | float | bool)):
        raise ArgumentError("Give one level, or its position counted from 0.")
    return label_of(level) if isinstance(level, bool) else level


def _numbered_level(number: float, values: Levels, levels: Levels) -> str:
    """Read a number as patsy does: as a level if one has that value, and otherwise as a Python index."""
    for value, label in zip(values.values, values, strict=True):
        if not isinstance(value, str) and label == label_of(number):
            return label
    if not (number.is_integer() and -len(levels) <= number < len(levels)):
        raise ArgumentError(
            f"{label_of(number)} is neither one of the levels {listing(levels)} nor a position among them, "
            "counted from 0."
        )
    return levels[int(number)]


def _with_base(contrast: Contrast, base: Value) -> Contrast:
    if contrast.scheme != "treatment" or contrast.reference is not None:
        raise ArgumentError("Only treatment contrasts have a base, and they have only one.")
    return replace(contrast, base=as_count(base, "base", 1, MAX_COLUMNS))
