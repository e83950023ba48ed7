"""Parameter values that a user gives by name, as ``start=`` or ``newparams=``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.model.arguments import Floats, float_vector, name_among, positive_number
from merkit.model.family_parameters import SIGMA, FamilyParameter
from merkit.model.layout import ParameterLayout, Parameters
from merkit.model.random_effects import RandomEffects
from merkit.model.relations import Kind
from merkit.model.term import Term, partial_autocorrelations

_COMPONENT_KEYS = ("sd", "cor", "theta", "par", "fixef", "beta")
_KINDS: tuple[Kind, ...] = ("sd", "cor", "loading", "rate", "smoothness")
_SAME_PARAMETERS = [("theta", "par"), ("fixef", "beta"), *product(("theta", "par"), _KINDS)]
_ROUNDING = 1e-6  # of a correlation, after a square root of one that is on its boundary


def read_parameters(
    given: Any, layout: ParameterLayout, what: str, current: Parameters | None = None
) -> Parameters:
    """Check a mapping with any of the keys sd and cor (or theta, or par), fixef or beta, and the family's.

    A model that has them takes loading, rate and smoothness beside sd and cor.
    Under the keys zi and disp are mappings of the same kind, for those components.

    Parameters
    ----------
    current : Parameters, optional
        A fit's values. With them, ``sd``, ``cor`` and ``fixef`` may name only those that are to change.
    """
    known, own = (
        current or Parameters(),
        {parameter.name: parameter for parameter in layout.family_parameters},
    )
    further = [component for component in layout.parts if component != "cond"]
    thresholds = [name for name, parameter in own.items() if parameter.is_threshold]
    _require_keys(given, [*_keys_of(layout), *own, *["thresholds"] * bool(thresholds), *further], what)
    family = {
        key: _working_value(value, own[key], f"{what}[{key!r}]") for key, value in given.items() if key in own
    }
    if "thresholds" in given:
        values = float_vector(given["thresholds"], len(thresholds), f"{what}['thresholds']")
        family = dict(zip(thresholds, values.tolist(), strict=True)) | family
    cuts = [value for name in thresholds if (value := (known.family | family).get(name)) is not None]
    if any(low >= high for low, high in pairwise(cuts)):
        raise DataError(f"In {what}, the thresholds come to {cuts}, but they must increase.")
    others = {}
    for component in filter(given.__contains__, further):
        subject, view = f"{what}[{component!r}]", layout.seen_from(component)
        _require_keys(given[component], _keys_of(view), subject)
        others[component] = Parameters(
            *_theta_and_beta(given[component], view, subject, known.of(component), {})
        )
    rest = {key: value for key, value in given.items() if key not in own}
    return Parameters(*_theta_and_beta(rest, layout, what, known, family), family, others)


def _keys_of(layout: ParameterLayout) -> list[str]:
    """Return the keys for the component from which `layout` is seen."""
    rarer = [kind for kind in _KINDS if kind not in _COMPONENT_KEYS and layout.random.is_kind(kind).any()]
    return [*_COMPONENT_KEYS, *rarer]


def _require_keys(given: Any, keys: Sequence[str], what: str) -> None:
    if not isinstance(given, Mapping):
        raise DataError(
            f"{what} must be a dict such as {{'sd': {{'group': 1.5}}, 'fixef': [...]}}, not {given!r:.60}."
        )
    for one, other in _SAME_PARAMETERS:
        if one in given and other in given and other in keys:
            raise DataError(
                f"{what} has both {one!r} and {other!r}, which set the same parameters. Give one."
            )
    for key in given:
        name_among(key, keys, f"For this model, a key of {what}")


def _working_value(value: Any, parameter: FamilyParameter, subject: str) -> float:
    """Check one of the family's parameters, as users see it."""
    if parameter.is_inverted:
        return 1 / positive_number(value, subject, may_be_infinite=True)
    if parameter.is_dispersion and not parameter.at_lower:
        return positive_number(value, subject)
    number = float_vector(value, 1, subject).item()
    if not parameter.lower <= number <= parameter.upper:
        raise DataError(
            f"{subject} is {number:g}, but must lie between {parameter.lower:g} and {parameter.upper:g}."
        )
    return float(number)


def _theta_and_beta(
    given: Mapping[str, Any], layout: ParameterLayout, what: str, known: Parameters, family: dict[str, float]
) -> tuple[Floats | None, Floats | None]:
    """Read the parameters of the component from which `layout` is seen."""
    random, theta, beta = layout.random, None, None
    for key, value in given.items():
        subject = f"{what}[{key!r}]"
        if key in ("theta", "par"):
            theta = _covariance_parameters(value, key, random, subject)
            lower, upper = random.bounds()
            if ((theta < lower) | (theta > upper)).any():
                raise DataError(
                    f"{subject} is {theta.tolist()}, but must lie between {lower.tolist()} "
                    f"and {upper.tolist()}."
                )
        elif key in ("fixef", "beta"):
            beta = _coefficients(value, layout.x_names, subject, known.beta)
    if any(kind in given for kind in _KINDS):
        spreads = _spreads(given, layout, what, known)
        scale = _effect_scale(layout, known.family | family, what)
        theta = np.empty(random.n_theta)
        for term, part in random.structured:
            theta[part] = _theta_of(term, spreads[part], scale, what)
    return theta, beta


def _effect_scale(layout: ParameterLayout, family: Mapping[str, float], what: str) -> float:
    """Return what theta is relative to: sigma where that is profiled out, as in an LMM, and otherwise 1."""
    if layout.family.n_searched or SIGMA not in layout.family_parameters:
        return 1.0
    if SIGMA.name not in family:
        raise DataError(
            f"{what} has 'sd', so in a linear mixed model it needs the residual SD, 'sigma', too."
        )
    return family[SIGMA.name]


def _spreads(given: Mapping[str, Any], layout: ParameterLayout, what: str, known: Parameters) -> Floats:
    """Return the SD, correlation or other value that each covariance parameter is to stand for."""
    random = layout.random
    if len(random.structured) < len(random.terms):
        raise DataError(f"A hand-made Lambda has no SDs or correlations, so {what} must give 'theta'.")
    names = random.reported_names()
    values = np.full(random.n_theta, np.nan)
    if known.theta is not None:  # a correlation beside a zero variance has no value to keep
        values = np.nan_to_num(random.reported(known.theta, _effect_scale(layout, known.family, what)))
        values = np.where(random.is_kind("rate", "smoothness"), known.theta, values)
    for key in _KINDS:
        if key in given:
            is_wanted = random.is_kind(key)
            for place, value in _by_place(given[key], key, random, is_wanted, f"{what}[{key!r}]").items():
                values[place] = value
    if absent := [name for name, value in zip(names, values, strict=True) if np.isnan(value)]:
        lacks_cor = random.is_kind("cor")[np.isnan(values)].any()
        advice = " 'cor': 0 makes all the effects uncorrelated." * bool(lacks_cor)
        keys = " or ".join(repr(kind) for kind in _KINDS if kind in _keys_of(layout))
        raise DataError(f"{what} lacks {', '.join(absent)}. Give each by name, under {keys}.{advice}")
    for name, value, lower, upper in zip(names, values, *random.reported_bounds(), strict=True):
        if not lower <= value <= upper:
            raise DataError(f"In {what}, {name} is {value:g}, but must lie between {lower:g} and {upper:g}.")
    return values


def _by_place(given: Any, key: str, random: RandomEffects, is_wanted: Any, subject: str) -> dict[int, float]:
    """Read values under the names of ``confint``, or under a group's name for all those of its term.

    The order of the terms depends on the data, so no list may run over more than one.
    """
    wanted, names = np.flatnonzero(is_wanted).tolist(), random.reported_names()
    terms = [
        (term.group, places)
        for term, part in random.structured
        if (places := [place for place in wanted if part.start <= place < part.stop])
    ]
    groups = [group for group, _ in terms]
    choices = {names[place]: [place] for place in wanted}
    choices |= {group: places for group, places in terms if groups.count(group) == 1}
    if not _is_named(given):
        values = float_vector(given, None, subject).tolist()
        if key == "cor" and np.ndim(given) == 0 and (wanted or values == [0]):
            return dict.fromkeys(wanted, values[0])
        if not terms:
            raise DataError(f"{subject} is {given!r:.60}, but this model has no such parameter.")
        if len(terms) > 1:
            raise DataError(
                f"{subject} must be a dict by name for this model. The names are {list(choices)}."
            )
        given = {groups[0]: values}
    found: dict[int, float] = {}
    for name, value in given.items():
        places = choices[name_among(name, choices, f"A name in {subject}")]
        listed = ", ".join(names[place] for place in places)
        if not found.keys().isdisjoint(places):
            raise DataError(f"{subject} sets {listed} twice.")
        values = float_vector(value, len(places), f"{subject}, for {listed:.200},").tolist()
        found.update(zip(places, values, strict=True))
    return found


def _theta_of(term: Term, spreads: Floats, scale: float, what: str) -> Floats:
    """Invert `RandomEffects.reported` for one term."""
    alone = RandomEffects((term,), (), 0)
    is_sd = alone.is_sd()
    if term.structure not in ("us", "toep"):  # the others' parameters are what is reported
        return np.where(alone.is_relative(), spreads / scale, spreads)
    correlations = np.eye(term.width)
    for parameter, value in zip(term.parameters, spreads, strict=True):
        if not parameter.is_scale:
            rows = np.arange(parameter.row, term.width if term.structure == "toep" else parameter.row + 1)
            columns = rows - parameter.row + parameter.column
            correlations[rows, columns] = correlations[columns, rows] = value
    factor = _cholesky(correlations)
    if np.abs(factor @ factor.T - correlations).max() > _ROUNDING:
        raise DataError(
            f"In {what}, the correlations of ({term.label}) cannot all hold at once: their matrix has a "
            "negative eigenvalue."
        )
    if term.structure == "toep":
        return np.concatenate([spreads[is_sd] / scale, partial_autocorrelations(spreads[~is_sd])])
    rows, columns, _ = term.template_entries()
    template = spreads[is_sd][:, None] / scale * factor
    return alone.from_cholesky_theta(template[rows, columns])


def _cholesky(correlations: Floats) -> Floats:
    """Factorize a matrix that may be singular, which NumPy refuses."""
    factor = np.zeros_like(correlations)
    for j in range(len(factor)):
        rest = correlations[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _ROUNDING**2:
            factor[j:, j] = rest / np.sqrt(rest[0])
    return factor


def _covariance_parameters(values: Any, key: str, random: RandomEffects, subject: str) -> Floats:
    if _is_named(values):
        names = random.par_names() if key == "par" else random.theta_names()
        # Names from another model say nothing about this one, so a Series of them is taken in order.
        if isinstance(values, Mapping) or not set(names).isdisjoint(values.keys()):
            values = _in_order(values, names, subject, "the covariance parameters")
    if key == "par":
        return float_vector(values, random.n_theta, subject)
    return random.from_cholesky_theta(float_vector(values, None, subject))


def _coefficients(values: Any, names: Sequence[str], subject: str, current: Floats | None) -> Floats:
    if _is_named(values):
        if current is not None and set(values.keys()) < set(names):
            values = dict(zip(names, current.tolist(), strict=True)) | dict(values)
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
