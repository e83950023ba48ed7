"""One draw of the coefficients and random effects from their distribution given the data.

The modes lie too close to the data to stand in for the true effects. A draw does not: if the model holds, the
responses are distributed about it just as they are about the truth. The normal approximation at the modes is
too rough for small counts, so it only starts and preconditions a short run of Hamiltonian Monte Carlo.
"""

from __future__ import annotations

import math

import numpy as np

from merkit.diagnostics.leverage import Linearization
from merkit.fit.record import Fit
from merkit.model.arguments import Floats

_TRAJECTORIES = 30
_MAX_STEPS = 25


def draw_linear_predictor(fit: Fit, rng: np.random.Generator) -> Floats:
    """Return the linear predictor at one draw, with the variance parameters held at their estimates."""
    target = _Target(fit)
    position = target.velocity(target.momentum(rng))
    if fit.is_lmm:
        return fit.estimates.eta + fit.sigma * target.eta_change(position)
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
    return fit.estimates.eta + target.eta_change(position)


class _Target:
    """The density of the departures of u, then beta, from their estimates, under a flat prior for beta."""

    def __init__(self, fit: Fit) -> None:
        problem, linear = fit.problem, Linearization(fit)
        # Under separation beta has no proper distribution, so it stays where it is.
        p = 0 if fit.optinfo.separated else len(problem.x_names)
        self._X, self._shift, self._unscaled = problem.X[:, :p], linear.shift[:, :p], linear.pp.unsc()[:p, :p]
        self._U, self._Ut, self._pp = linear.U, linear.U.T.tocsr(), linear.pp
        self._root_weights, self._u, self._q = np.sqrt(linear.weights), fit.estimates.u, problem.random.q
        self._fitted = linear.pp.linPred()
        self._resp = fit.new_response()

    def eta_change(self, position: Floats) -> Floats:
        return np.asarray(self._U @ position[: self._q] + self._X @ position[self._q :])

    def evaluate(self, position: Floats) -> tuple[float, Floats]:
        """Return minus the log-density, and the gradient of the log-density."""
        u = self._u + position[: self._q]
        self._resp.updateMu(self._fitted + self.eta_change(position))
        energy = self._resp.Laplace(0.0, float(u @ u)) / 2
        if not math.isfinite(energy):
            return math.inf, position
        return energy, self._project(self._resp.score(), -u)

    def momentum(self, rng: np.random.Generator) -> Floats:
        """Draw a normal vector whose covariance is the information at the mode."""
        noise = self._root_weights * rng.standard_normal(len(self._root_weights))
        return self._project(noise, rng.standard_normal(self._q))

    def velocity(self, momentum: Floats) -> Floats:
        """Solve with the information, by eliminating u."""
        random, fixed = momentum[: self._q], momentum[self._q :]
        beta = self._unscaled @ (fixed - random @ self._shift)
        return np.concatenate([self._pp.solveH(random[:, None]).ravel() - self._shift @ beta, beta])

    def _project(self, by_row: Floats, by_effect: Floats) -> Floats:
        return np.concatenate([self._Ut @ by_row + by_effect, by_row @ self._X])
