"""A model's parameters as intervals report them: SDs and correlations, the dispersion, the fixed effects."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.fit.fitted_model import FittedModel
from merkit.model.arguments import Floats, one_of
from merkit.model.problem import Problem
from merkit.model.random_effects import make_unique


def parameter_names(problem: Problem) -> list[str]:
    """Name every parameter, in the order of ``confint``'s rows."""
    dispersion = [problem.dispersion_name] if problem.dispersion_name else []
    return make_unique([*problem.random.reported_names(), *dispersion, *problem.x_names])


def first_fixed(problem: Problem) -> int:
    """Return the place of the first fixed effect among the parameters."""
    return problem.random.n_theta + (problem.dispersion_name is not None)


def parameter_values(fit: FittedModel) -> Floats:
    """Return the estimates, with the negative binomial's as ``1 / theta``, which is finite."""
    problem, estimates = fit._problem, fit._estimates
    dispersion = {None: [], "sigma": [fit.sigma()], "nb_theta": [estimates.dispersion]}
    spreads = sds_and_correlations(problem, estimates.theta, fit._effect_scale)
    return np.concatenate([spreads, dispersion[problem.dispersion_name], estimates.beta])


def sds_and_correlations(problem: Problem, theta: Floats, scale: float) -> Floats:
    """Return what each element of theta stands for. The correlation of a zero variance is NaN."""
    random = problem.random
    if random.pattern is not None:
        return theta.copy()
    values = []
    for term, template in zip(random.terms, random.templates(theta), strict=True):
        covariance = template @ template.T
        sd = np.sqrt(covariance.diagonal())
        for is_scale, row, column, *_ in term.parameters:
            product = sd[row] * sd[column]
            if is_scale:
                values.append(scale * sd[row])
            else:
                values.append(np.clip(covariance[row, column] / product, -1, 1) if product else np.nan)
    return np.array(values)


def parameter_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """Return the range of each parameter."""
    random, count = problem.random, first_fixed(problem) + len(problem.x_names)
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    lower[: first_fixed(problem)] = 0
    if random.pattern is not None:
        lower[: random.n_theta] = random.pattern.lower
        return lower, upper
    for place, parameter in enumerate(p for term in random.terms for p in term.parameters):
        if not parameter.is_scale:
            lower[place], upper[place] = max(parameter.lower, -1), 1
    return lower, upper


def reciprocal_place(problem: Problem) -> int | None:
    """Return the place of the parameter that is computed as ``1 / theta`` and shown as ``nb_theta``."""
    return problem.random.n_theta if problem.dispersion_name == "nb_theta" else None


def reciprocal(values: Any) -> Floats:
    """Return ``1 / values``, which is infinite at zero."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.asarray(values, dtype=float))


def choose_parameters(parm: Any, names: Sequence[str], n_variance: int) -> list[int]:
    """Return the places that ``parm=`` asks for. The first `n_variance` names are not fixed effects."""
    everything = list(range(len(names)))
    if parm is None:
        return everything
    groups = {"theta_": everything[:n_variance], "beta_": everything[n_variance:]}
    groups |= {name: [place] for place, name in enumerate(names)}
    places: list[int] = []
    for wanted in parm if isinstance(parm, Iterable) and not isinstance(parm, str) else [parm]:
        if isinstance(wanted, numbers.Number):
            raise DataError(f"parm takes names, not positions such as {wanted!r}: {', '.join(names)}.")
        places += groups[one_of(wanted, groups, "parm")]
    if not places:
        raise DataError(f"parm={parm!r} selects none of the parameters, which are {', '.join(names)}.")
    return list(dict.fromkeys(places))


def interval_table(limits: Any, names: Iterable[Any], level: float) -> pd.DataFrame:
    """Label a row of two limits for each name, as R does."""
    columns = [f"{50 * (1 + side * level):.6g} %" for side in (-1, 1)]
    return pd.DataFrame(np.reshape(limits, (-1, 2)), pd.Index(list(names), dtype=object), columns)
