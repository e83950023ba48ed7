"""Checks of the small arguments that many functions share."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.messages import listing, suggestion

Floats: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def one_of(value: Any, choices: Collection[str], what: str) -> str:
    """Return the option among `choices` that `value` spells, in any letter case, or else list them."""
    if isinstance(value, str) and value not in choices:
        value = next((choice for choice in choices if choice.casefold() == value.casefold()), value)
    return name_among(value, choices, what)


def name_among(value: Any, names: Collection[str], what: str) -> str:
    """Return `value` if it is exactly one of `names`, such as the data's columns, or else list them."""
    if isinstance(value, str) and value in names:
        return value
    if not names:
        raise DataError(f"{what} cannot be {value!r:.60}: this model has none to choose from.")
    hint = suggestion(value, list(names)) if isinstance(value, str) else ""
    raise DataError(f"{what} must be one of {listing(list(names), 60)}, not {value!r:.80}.{hint}")


def as_list(given: Any) -> list[Any]:
    """Return the items of an argument that may also be a single one."""
    is_single = isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    return [given] if is_single else list(given)


def whole_number(value: Any, what: str, lowest: int, highest: int = 2**31 - 1) -> int:
    """Return `value` as an int within the given range."""
    is_number = type(value) is int or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if is_number and lowest <= value <= highest and value == int(value):
        return int(value)
    bounds = f"from {lowest} to {highest}" if highest < 2**31 - 1 else f"of at least {lowest}"
    raise DataError(f"{what} must be a whole number {bounds}, not {value!r}.")


def positive_number(value: Any, what: str, may_be_infinite: bool = False) -> float:
    """Return `value` as a positive float."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and value > 0 and (may_be_infinite or value < np.inf):
        return float(value)
    raise DataError(f"{what} must be a positive number, not {value!r}.")


def flag(value: Any, what: str) -> bool:
    """Return `value` as a bool; text such as "FALSE" would otherwise count as true."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise DataError(f"{what} must be True or False, not {value!r}.")


def confidence_level(value: Any) -> float:
    """Return a level strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise DataError(f"level must lie between 0 and 1, such as 0.95, not {value!r}.")


def random_generator(seed: Seed) -> np.random.Generator:
    """Return the generator that a ``seed=`` argument stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(
            f"seed must be a whole number of at least 0, or a NumPy Generator, not {seed!r:.60}."
        ) from None


def float_vector(values: Any, length: int | None, what: str) -> Floats:
    """Return a copy of `values` as finite doubles, of the given length if there is one."""
    try:
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{what} must be numbers, not {values!r:.60}.") from None
    if vector.ndim != 1 or length not in (None, len(vector)):
        wanted = "one dimension" if length is None else f"{length:,} value{'s' * (length != 1)}"
        raise DataError(f"{what} must have {wanted}, but its shape is {vector.shape}.")
    if not np.isfinite(vector).all():
        raise DataError(f"{what} must be finite, but holds {vector[~np.isfinite(vector)][0]}.")
    return vector


def extremes(values: Floats) -> tuple[float, float]:
    """Return the least and greatest of some numbers. In a small fit, ``min`` and ``max`` take far longer."""
    return values.item(values.argmin()), values.item(values.argmax())
