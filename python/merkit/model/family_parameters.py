"""The parameters that a family estimates beside the linear predictors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from merkit.errors import DataError


@dataclass(frozen=True)
class FamilyParameter:
    """A parameter that a family estimates.

    Attributes
    ----------
    name : str
    is_inverted : bool
        Whether users see the reciprocal of the working value.
    power : float
        For a dispersion, the core's is the working value to this power.
    at_lower, at_upper : str
        What a working value on a bound means, where the search can reach it exactly.
    lower, upper : float
        The range of the working value.
    is_dispersion : bool
        Whether it is the parameter that a ``dispformula`` takes the place of.
    is_threshold : bool
        Whether it is one of a run of parameters that must increase.
    slack : float
        How near a bound counts as on it, where the search can only approach one.
    """

    name: str
    is_inverted: bool = False
    power: float = 1.0
    at_lower: str = ""
    at_upper: str = ""
    lower: float = 0.0
    upper: float = math.inf
    is_dispersion: bool = True
    is_threshold: bool = False
    slack: float = 0.0


class Runaway(NamedTuple):
    """Parameters that a family's likelihood takes to infinity, with the cause and what to do."""

    parameters: tuple[str, ...]
    cause: str
    advice: str


SIGMA = FamilyParameter("sigma", power=2.0)
_MOST_PARAMETERS = 6
_RESERVED_NAMES = ("sd", "cor", "theta", "par", "fixef", "beta", "sigma", "zi", "disp", "thresholds")


def declared_parameters(declared: Any, family: str) -> list[tuple[str, float, float, float]]:
    """Check a user's ``extra_parameters``, and return the name, start and bounds of each."""
    subject = f"{family}.extra_parameters"
    if not isinstance(declared, Mapping) or len(declared) > _MOST_PARAMETERS:
        raise DataError(
            f"{subject} must be a dict of at most {_MOST_PARAMETERS} entries, each of the form "
            "name: (start, lower, upper)."
        )
    return [_checked_parameter(name, values, subject) for name, values in declared.items()]


def user_parameters(declared: Any, family: str) -> tuple[FamilyParameter, ...]:
    """Describe a user's ``extra_parameters``."""
    return tuple(
        FamilyParameter(
            name,
            at_lower=f"The parameter {name} of the {family} family is at its lower limit, {lower:g}.",
            at_upper=f"The parameter {name} of the {family} family is at its upper limit, {upper:g}.",
            lower=lower,
            upper=upper,
            is_dispersion=False,
            slack=1e-4 * min(start - lower, upper - start, 1e4),
        )
        for name, start, lower, upper in declared_parameters(declared, family)
    )


def _checked_parameter(name: Any, values: Any, subject: str) -> tuple[str, float, float, float]:
    if not isinstance(name, str) or name in _RESERVED_NAMES:
        raise DataError(f"{subject} cannot have the name {name!r}. Use text other than {_RESERVED_NAMES}.")
    try:
        start, lower, upper = map(float, values)
    except (TypeError, ValueError):
        start = lower = upper = math.nan
    if not lower < start < upper:
        raise DataError(
            f"{subject}[{name!r}] must be (start, lower, upper), with the start strictly between the bounds, "
            f"not {values!r:.60}."
        )
    return name, start, lower, upper


def reciprocal(value: float) -> float:
    """Return ``1 / value``, which is infinite at zero."""
    return 1 / value if value else math.inf
