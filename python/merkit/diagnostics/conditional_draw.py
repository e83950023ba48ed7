"""One draw of the coefficients and random effects from their distribution given the data.

The modes lie too close to the data to stand in for the true effects. A draw does not: if the model holds, the
responses are distributed about it just as they are about the truth. The normal approximation at the modes is
too rough for small counts, so it only starts and preconditions a short run of Hamiltonian Monte Carlo.
"""

from __future__ import annotations

import math

import numpy as np

from merkit.diagnostics.leverage import Linearization, expected_weights, has_least_squares
from merkit.diagnostics.observations import observed_weights
from merkit.fit.record import Fit
from merkit.model.arguments import Floats

_TRAJECTORIES = 30
_MAX_STEPS = 25


def draw_predictors(fit: Fit, rng: np.random.Generator) -> dict[str, Floats]:
    """Return each component's linear predictor at one draw of all the random effects and of cond's beta.

    The variance parameters, the family's, and the coefficients of zi and disp are held at their estimates.
    """
    target = _Target(fit)
    position = target.velocity(target.momentum(rng))
    if fit.is_lmm or not len(position):
        return target.predictors(fit.effect_scale * position)
    energy, force = target.evaluate(position)
    while not math.isfinite(energy):  # outside the family's domain, and the mode is inside
        position = position / 2
        energy, force = target.evaluate(position)
    step = min(0.5, len(position) ** -0.25)
    for _ in range(_TRAJECTORIES):
        momentum, jittered = target.momentum(rng), step * rng.uniform(0.8, 1.2)
        before = energy + momentum @ target.velocity(momentum) / 2
        new_position, new_energy, new_force = position, energy, force
        # A quarter of a period takes a normal target to an independent point.
        for _ in range(min(_MAX_STEPS, math.ceil(math.pi / 2 / step))):
            momentum = momentum + jittered / 2 * new_force
            new_position = new_position + jittered * target.velocity(momentum)
            new_energy, new_force = target.evaluate(new_position)
            if not new_energy < before + 1000:
                new_energy = math.inf
                break
            momentum = momentum + jittered / 2 * new_force
        chance = math.exp(min(0.0, float(before - new_energy - momentum @ target.velocity(momentum) / 2)))
        if rng.random() < chance:
            position, energy, force = new_position, new_energy, new_force
        step = min(0.8, step * math.exp(0.7 * (chance - 0.75)))
    return target.predictors(position)


class _Target:
    """The density of the departures from the estimates, in a run for each component that has any."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._resp = fit, fit.new_response()
        self._blocks = {
            part.component: _Block(part) for part in fit.parts if part is fit or part.problem.random.terms
        }
        self._ends = np.cumsum([block.size for block in self._blocks.values()])[:-1]
        self._offset = fit.problem.stacked_offset()

    def predictors(self, position: Floats) -> dict[str, Floats]:
        etas = self._fit.etas
        return etas | {name: etas[name] + block.eta_change(own) for name, block, own in self._runs(position)}

    def evaluate(self, position: Floats) -> tuple[float, Floats]:
        """Return minus the log-density, and the gradient of the log-density."""
        etas, runs = self.predictors(position), self._runs(position)
        self._resp.updateMu(np.concatenate(list(etas.values())) - self._offset)
        energy = self._resp.Laplace(0.0, sum(block.penalty(own) for _, block, own in runs)) / 2
        if not math.isfinite(energy):
            return math.inf, position
        scores = dict(zip(etas, self._resp.score().reshape(len(etas), -1), strict=True))
        return energy, np.concatenate([block.force(scores[name], own) for name, block, own in runs])

    def momentum(self, rng: np.random.Generator) -> Floats:
        """Draw a normal vector whose covariance is the information at the mode, within each component."""
        return np.concatenate([block.momentum(rng) for block in self._blocks.values()])

    def velocity(self, momentum: Floats) -> Floats:
        """Solve with that information."""
        return np.concatenate([block.velocity(own) for _, block, own in self._runs(momentum)])

    def _runs(self, values: Floats) -> list[tuple[str, _Block, Floats]]:
        return list(zip(self._blocks, self._blocks.values(), np.split(values, self._ends), strict=True))


class _Block:
    """One component's u and then, in cond, its beta, whose prior is flat unless the fit has one."""

    def __init__(self, fit: Fit) -> None:
        is_cond = fit.component == "cond"
        is_expected = is_cond and has_least_squares(fit)
        weights = expected_weights(fit) if is_expected else observed_weights(fit).clip(min=0)
        # Under separation beta has no proper distribution, so it stays where it is.
        linear = Linearization(fit, weights, holds_beta=not is_cond or bool(fit.unbounded))
        self._X, self._shift, self._q, p = linear.X, linear.shift, fit.problem.random.q, linear.X.shape[1]
        inverse_root = np.linalg.inv(linear.root()) if p else np.empty((0, 0))
        self._unscaled = inverse_root @ inverse_root.T
        self._linear, self._pp, random = linear, linear.pp, fit.problem.random
        self._residual = slice(0) if random.residual is None else random.effect_slices[random.residual]
        self._root_weights = np.sqrt(linear.weights)
        self._estimates = np.concatenate([fit.estimates.u, fit.estimates.beta[:p]])
        self._precisions = np.concatenate([np.ones(self._q), linear.precisions])
        self.size = self._q + p

    def eta_change(self, position: Floats) -> Floats:
        b = self._linear.times_Lambda(position[: self._q])
        b[self._residual] = 0  # a term that is the residual is no part of the predictor
        return np.asarray(self._linear.Z @ b + self._X @ position[self._q :])

    def penalty(self, position: Floats) -> float:
        return float(self._precisions @ (self._estimates + position) ** 2)

    def force(self, score: Floats, position: Floats) -> Floats:
        return np.asarray(self._project(score) - self._precisions * (self._estimates + position))

    def momentum(self, rng: np.random.Generator) -> Floats:
        momentum = self._project(self._root_weights * rng.standard_normal(len(self._root_weights)))
        has_prior = self._precisions > 0
        momentum[has_prior] += np.sqrt(self._precisions[has_prior]) * rng.standard_normal(has_prior.sum())
        return momentum

    def velocity(self, momentum: Floats) -> Floats:
        """Solve with the information, by eliminating u."""
        random, fixed = momentum[: self._q], momentum[self._q :]
        beta = self._unscaled @ (fixed - random @ self._shift)
        return np.concatenate([self._pp.solveH(random[:, None]).ravel() - self._shift @ beta, beta])

    def _project(self, by_row: Floats) -> Floats:
        return np.concatenate([self._linear.times_Ut(by_row), by_row @ self._X])
