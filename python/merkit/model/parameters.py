"""Parameter values that a user gives by name, as ``start=`` or ``newparams=``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from merkit.errors import DataError
from merkit.model.arguments import Floats, float_vector, name_among, positive_number
from merkit.model.layout import ParameterLayout, Parameters
from merkit.model.random_effects import RandomEffects


def read_parameters(given: Any, layout: ParameterLayout, what: str) -> Parameters:
    """Check a mapping with any of the keys theta or par, fixef or beta, and the family's parameters."""
    if not isinstance(given, Mapping):
        raise DataError(
            f"{what} must be a dict such as {{'theta': [...], 'fixef': [...]}}, not {given!r:.60}."
        )
    random, own = layout.random, {parameter.name: parameter for parameter in layout.family_parameters}
    keys = ["theta", "par", "fixef", "beta", *own]
    for one, other in (("theta", "par"), ("fixef", "beta")):
        if one in given and other in given:
            raise DataError(
                f"{what} has both {one!r} and {other!r}, which set the same parameters. Give one."
            )
    theta, beta, family = None, None, {}
    for key, value in given.items():
        subject = f"{what}[{name_among(key, keys, f'For this model, a key of {what}')!r}]"
        if key in ("theta", "par"):
            theta = _covariance_parameters(value, key, random, subject)
            lower, upper = random.bounds()
            if ((theta < lower) | (theta > upper)).any():
                raise DataError(
                    f"{subject} is {theta.tolist()}, but must lie between {lower.tolist()} "
                    f"and {upper.tolist()}."
                )
        elif key in ("fixef", "beta"):
            beta = _coefficients(value, layout.x_names, subject)
        else:
            number = positive_number(value, subject, may_be_infinite=own[key].is_inverted)
            family[key] = 1 / number if own[key].is_inverted else number
    return Parameters(theta, beta, family)


def _covariance_parameters(values: Any, key: str, random: RandomEffects, subject: str) -> Floats:
    if _is_named(values):
        names = random.par_names() if key == "par" else random.theta_names()
        # Names from another model say nothing about this one, so a Series of them is taken in order.
        if isinstance(values, Mapping) or not set(names).isdisjoint(values.keys()):
            values = _in_order(values, names, subject, "the covariance parameters")
    if key == "par":
        return float_vector(values, random.n_theta, subject)
    return random.from_cholesky_theta(float_vector(values, None, subject))


def _coefficients(values: Any, names: Sequence[str], subject: str) -> Floats:
    if _is_named(values):
        values = _in_order(values, names, subject, "the fixed effects")
    return float_vector(values, len(names), f"{subject}, for {', '.join(names)!s:.200},")


def _is_named(values: Any) -> bool:
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and values.index.inferred_type == "string"
    )


def _in_order(values: Any, names: Sequence[str], subject: str, kind: str) -> list[Any]:
    given = list(values.keys())
    if given == list(names):  # names may repeat
        return [value for _, value in values.items()]
    if set(given) != set(names):
        raise DataError(f"{subject} names {given}, but {kind} are {list(names)}.")
    return [values[name] for name in names]
