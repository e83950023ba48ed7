"""Parameter values that a user gives by name, as ``start=`` or ``newparams=``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from merkit.errors import DataError
from merkit.model.arguments import Floats, float_vector, one_of, positive_number
from merkit.model.random_effects import RandomEffects


class Parameters(NamedTuple):
    """Any of a model's parameters. The dispersion is ``sigma``, or the negative binomial's ``1 / theta``."""

    theta: Floats | None = None
    beta: Floats | None = None
    dispersion: float | None = None


def read_parameters(
    given: Any, random: RandomEffects, x_names: Sequence[str], dispersion_name: str | None, what: str
) -> Parameters:
    """Check a mapping with any of the keys theta or par, fixef or beta, and sigma or nb_theta."""
    if not isinstance(given, Mapping):
        raise DataError(
            f"{what} must be a dict such as {{'theta': [...], 'fixef': [...]}}, not {given!r:.60}."
        )
    keys = ["theta", "par", "fixef", "beta", *filter(None, [dispersion_name])]
    theta = beta = dispersion = None
    for key, value in given.items():
        subject = f"{what}[{one_of(key, keys, f'For this model, a key of {what}')!r}]"
        if key in ("theta", "par"):
            theta = float_vector(value, random.n_theta if key == "par" else None, subject)
            theta = random.from_cholesky_theta(theta) if key == "theta" else theta
            lower, upper = random.bounds()
            if ((theta < lower) | (theta > upper)).any():
                raise DataError(
                    f"{subject} is {theta.tolist()}, but must lie between {lower.tolist()} "
                    f"and {upper.tolist()}."
                )
        elif key in ("fixef", "beta"):
            beta = _coefficients(value, x_names, subject)
        else:
            number = positive_number(value, subject, may_be_infinite=key == "nb_theta")
            dispersion = 1 / number if key == "nb_theta" else number
    return Parameters(theta, beta, dispersion)


def _coefficients(values: Any, names: Sequence[str], subject: str) -> Floats:
    is_named = isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and values.index.inferred_type == "string"
    )
    if is_named:
        if set(values.keys()) != set(names):
            raise DataError(
                f"{subject} names {list(values.keys())}, but the fixed effects are {list(names)}."
            )
        values = [values[name] for name in names]
    return float_vector(values, len(names), f"{subject}, for {', '.join(names)!s:.200},")
