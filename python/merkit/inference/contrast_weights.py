"""The weights of contrasts among means, under emmeans's names."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from math import gcd, lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula.data.levels import label_of
from merkit.model.arguments import float_vector, name_among, one_of

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
DEFAULT_ADJUSTMENTS = {
    "pairwise": "tukey",
    "revpairwise": "tukey",
    "trt.vs.ctrl": "dunnettx",
    "consec": "mvt",
    "poly": "none",
    "eff": "fdr",
}


class Level(NamedTuple):
    """A mean: as it is named in a contrast's label, and by the bare values of its variables."""

    name: str
    bare: str


class Weights(NamedTuple):
    """A label for each contrast, and a SciPy matrix with a row for each and a column for each mean."""

    labels: list[str]
    matrix: Any


def method_name(method: Any) -> str:
    """Return the family of contrasts that a string names."""
    spelt = method.replace("_", ".") if isinstance(method, str) else method
    return one_of(spelt, DEFAULT_ADJUSTMENTS, "method, unless it is a dict of weights,")


def contrast_weights(method: Any, levels: Sequence[Level], ref: Any, minus: str) -> Weights:
    """Return the contrasts of one family. `minus` is the sign to write between two means."""
    from scipy import sparse

    names, count = [level.name for level in levels], len(levels)
    if isinstance(method, Mapping):
        rows = [_own_weights(label, given, levels) for label, given in method.items()]
        return Weights(list(map(str, method)), sparse.csr_matrix(np.reshape(rows, (-1, count))))
    method = method_name(method)
    if method == "poly":
        rows = _polynomials(count)
        return Weights(list(_DEGREES[: len(rows)]), sparse.csr_matrix(np.reshape(rows, (-1, count))))
    if method == "eff":
        return Weights([f"{name} effect" for name in names], sparse.csr_matrix(np.eye(count) - 1 / count))
    control = 0 if ref is None else _place(ref, levels, "ref")
    pairs: dict[str, Callable[[], Any]] = {
        "pairwise": lambda: np.triu_indices(count, 1),
        "revpairwise": lambda: np.tril_indices(count, -1),
        "consec": lambda: (np.arange(1, count), np.arange(count - 1)),
        "trt.vs.ctrl": lambda: (np.delete(np.arange(count), control), np.full(count - 1, control)),
    }
    (first, second), each = pairs[method](), sparse.identity(count, format="csr")
    return Weights(
        [f"{names[i]} {minus} {names[j]}" for i, j in zip(first, second, strict=True)],
        each[first] - each[second],
    )


def _place(given: Any, levels: Sequence[Level], what: str) -> int:
    places = {level.name: place for place, level in enumerate(levels)}
    places |= {level.bare: place for place, level in enumerate(levels)}
    label = " ".join(map(label_of, given)) if isinstance(given, tuple) else label_of(given)
    return places[name_among(label, places, what)]


def _own_weights(label: Any, given: Any, levels: Sequence[Level]) -> Any:
    subject = f"The weights of {label!r}"
    is_named = isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    )
    if is_named:
        weights = np.zeros(len(levels))
        places = [_place(key, levels, f"A key of the weights of {label!r}") for key, _ in given.items()]
        weights[places] = float_vector([value for _, value in given.items()], None, subject)
    else:
        weights = float_vector(
            given, len(levels), f"{subject}, for {', '.join(level.name for level in levels)!s:.200},"
        )
    if not weights.any():
        raise DataError(f"{subject} are all zero.")
    return weights


def _polynomials(count: int) -> list[Any]:
    """Return the orthogonal polynomials on equally spaced points, each in its smallest whole numbers."""
    points = np.array([Fraction(2 * place - count + 1) for place in range(count)])
    previous, current, rows = points * 0, points * 0 + 1, []
    for _ in range(min(count - 1, len(_DEGREES))):
        following = points * current
        following = (
            following - (following @ previous / (previous @ previous) if previous.any() else 0) * previous
        )
        whole = [int(value * lcm(*(each.denominator for each in following))) for value in following]
        rows.append(np.array(whole, dtype=float) / gcd(*whole))
        previous, current = current, following
    return rows
