"""The delta method for a smooth function of several predictors and of the family's parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from merkit.estimands.linear import LinearFunction
from merkit.estimands.variance_errors import family_steps, latent_step, n_others
from merkit.fit.record import Fit
from merkit.model.arguments import Floats

Etas: TypeAlias = Mapping[str, Floats]
Smooth: TypeAlias = Callable[[Etas, Mapping[str, float]], Floats]
"""From each component's predictor and the family's working values, to one or several runs over the rows."""

_STEP = 1e-4


class Tangent(NamedTuple):
    """A smooth function at the estimates.

    Attributes
    ----------
    function : LinearFunction
        Of the whole fit, with its runs one after another.
    value : numpy.ndarray
        With a row for each run.
    slopes : dict
        Likewise, the derivatives in each component's predictor.
    """

    function: LinearFunction
    value: Floats
    slopes: dict[str, Floats]


def predictor_values(fit: Fit, predictors: Mapping[str, LinearFunction]) -> dict[str, Floats]:
    """Evaluate functions that each belong to one component."""
    values = {}
    for component, function in predictors.items():
        part = fit.part(component)
        values[component] = function.at(part.estimates.beta, part.b if function.has_modes else None)
    return values


def tangent(fit: Fit, predictors: Mapping[str, LinearFunction], smooth: Smooth) -> Tangent:
    """Linearize a function of some components' predictors, which are given on the same rows."""
    from scipy import sparse

    etas, family = predictor_values(fit, predictors), fit.parameters.family
    value = np.atleast_2d(smooth(etas, family))
    X, G = np.zeros((value.size, len(fit.estimates.beta))), np.zeros((value.size, n_others(fit)))
    slopes, blocks = {}, []
    for part in fit.parts:
        function, block = (
            predictors.get(part.component),
            sparse.csr_matrix((value.size, part.problem.random.q)),
        )
        if function is not None:
            slopes[part.component] = slope = _slopes(part, smooth, etas, family)
            gradient = (slope[:, :, None] * function.X).reshape(value.size, function.X.shape[1])
            if part.component == "cond":
                X = gradient
            else:
                G[:, part.problem.layout.beta.searched] += gradient
            if function.G is not None:
                G += (slope[:, :, None] * function.G).reshape(G.shape)
            if function.has_modes:
                block = sparse.vstack([sparse.diags(run) @ function.Z for run in slope])
        blocks.append(block)
    for name, (place, step) in family_steps(fit).items():
        after, before = (smooth(etas, family | {name: family[name] + sign * step}) for sign in (1, -1))
        G[:, place] = np.nan_to_num(np.ravel(after - before)) / (2 * step)
    linear = LinearFunction(
        X, np.zeros(value.size), np.empty((value.size, 0)), sparse.hstack(blocks, "csr"), G=G
    )
    rest = value.ravel() - linear.at(fit.estimates.beta, all_modes(fit) if linear.has_modes else None)
    return Tangent(replace(linear, offset=rest), value, slopes)


def all_modes(fit: Fit) -> Floats:
    """Return the conditional modes of all components."""
    return fit.new_predictor().b() if fit.estimates.further else fit.b


def _slopes(part: Fit, smooth: Smooth, etas: Etas, family: Mapping[str, float]) -> Floats:
    """Differentiate in one predictor. The step follows its size, since an inverse link's may be tiny."""
    eta = etas[part.component]
    step = _STEP * (np.abs(eta) + (min(float(np.abs(part.examples.estimates.eta).mean()), 1.0) or 1.0))
    if part.problem.family._is_ordinal:
        step = np.full(eta.shape, latent_step(part))
    after, before = (smooth({**etas, part.component: eta + sign * step}, family) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(np.atleast_2d(after - before) / (2 * step)))
