"""From the linear predictor's scale to the response's: through the link, and any transformation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from merkit.errors import DataError, FitError
from merkit.estimands.estimate import Estimate
from merkit.estimands.linear import LinearFunction
from merkit.estimands.transformations import Affine, Step, response_transformation
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, one_of
from merkit.model.family import Family
from merkit.model.links import BuiltinLink, Link, apply_link

KINDS = ("link", "response", "unlink")


@dataclass(frozen=True)
class _InverseLink(Step):
    link: Link
    name: str

    @property
    def turns_at_zero(self) -> bool:
        return self.name in ("sqrt", "inverse", "1/mu^2")

    def value(self, x: Floats, covariate: Floats | None) -> Floats:
        return apply_link(self.link.linkinv, x, covariate)

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:
        return apply_link(self.link.mu_eta, x, covariate)


@dataclass(frozen=True)
class _Edges(Step):
    """Holds eta inside its range. The slope is that from inside, so that an error there is not zero."""

    family: Family
    name: str = "edges"

    def value(self, x: Floats, covariate: Floats | None) -> Floats:
        return self.family._inside(x)

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:
        return np.ones(x.shape)


class Shown(NamedTuple):
    """Estimates on a scale, with errors by the delta method and transformed limits."""

    value: Floats
    error: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Scale:
    """A scale on which to show a linear predictor.

    Attributes
    ----------
    steps : tuple of Step
    quantity : str
        What the values are, such as ``"Reaction"`` or ``"logit(P(use = Y))"``.
    linear_quantity : str
        Likewise for the linear predictor itself.
    has_ratios : bool
        Whether contrasts may be taken on the linear scale, and shown as ratios.
    """

    steps: tuple[Step, ...]
    quantity: str
    linear_quantity: str
    has_ratios: bool = True

    @staticmethod
    def of(fit: Fit, kind: str) -> Scale:
        """Return the scale that ``type=`` names: "unlink" undoes the link, and "response" all else too."""
        kind, link, mean = one_of(kind, KINDS, "type"), fit.problem.family.link, _modelled(fit)
        if fit.problem.family._is_ordinal:
            if kind != "link":
                raise DataError(
                    "An ordinal model's predictor is on a latent scale, with no inverse link. emmeans has "
                    "the probabilities as mode='prob', and the mean score as mode='mean.class'."
                )
            return Scale((), mean, mean)
        is_identity = type(link) is BuiltinLink and link == "identity"
        linear = mean if is_identity else f"{link.name}({mean})"
        unlink = () if is_identity else (_InverseLink(link, link.name),)
        if kind == "link":
            return Scale((), linear, linear)
        if kind == "unlink" or not (transformation := response_transformation(fit)).steps:
            return Scale(unlink, mean, linear)
        return Scale(unlink + transformation.steps, transformation.inner + _proviso(fit), linear)

    @staticmethod
    def undoing(link: str, quantity: str) -> Scale:
        """Return the scale of a quantity whose errors are taken on that of a built-in link."""
        if link == "identity":
            return Scale((), quantity, quantity)
        return Scale((_InverseLink(BuiltinLink(link), link),), quantity, f"{link}({quantity})")

    def stopping_at_edges(self, fit: Fit) -> Scale:
        """Return this scale of the response, with no mean outside the family's domain."""
        return self if fit.family._edges is None else replace(self, steps=(_Edges(fit.family), *self.steps))

    def after_link(self) -> Scale:
        """Return the part of this scale that applies to a response, and not to a linear predictor."""
        return replace(self, steps=tuple(step for step in self.steps if not isinstance(step, _InverseLink)))

    def value(self, eta: Floats, covariate: Floats | None = None) -> Floats:
        """Transform values whose last axis runs over the rows that `covariate` is for."""
        with np.errstate(all="ignore"):
            for step in self.steps:
                eta = step.value(eta, covariate)
        return eta

    def slope(self, eta: Floats, covariate: Floats | None = None) -> Floats:
        """Return the derivative of `value`."""
        slope = np.ones(eta.shape)
        with np.errstate(all="ignore"):
            for step in self.steps:
                slope, eta = slope * step.slope(eta, covariate), step.value(eta, covariate)
        return slope

    def limits(
        self, eta: Floats, lower: Floats, upper: Floats, covariate: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Transform the limits around `eta`, which stop where a step ceases to be monotone."""
        with np.errstate(all="ignore"):
            for step in self.steps:
                ends = np.array([lower, upper])
                if step.turns_at_zero:
                    ends = np.where(ends * eta < 0, np.copysign(0, eta), ends)
                eta, (lower, upper) = step.value(eta, covariate), step.value(ends, covariate)
                is_unordered = (lower - eta) * (upper - eta) > 0  # a user's link has turned between them
                lower, upper = np.where(
                    is_unordered, np.nan, [np.minimum(lower, upper), np.maximum(lower, upper)]
                )
        return lower, upper

    def show(self, estimate: Estimate, margin: Floats, covariate: Floats | None = None) -> Shown:
        """Carry an estimate to this scale, with limits at `margin` from it."""
        eta = estimate.value
        with np.errstate(invalid="ignore"):  # an infinite value has no error
            error = estimate.error * np.abs(self.slope(eta, covariate))
        return Shown(
            self.value(eta, covariate), error, *self.limits(eta, eta - margin, eta + margin, covariate)
        )

    def linearized(self, function: LinearFunction, beta: Floats) -> LinearFunction:
        """Return the tangent at `beta` of a function of the fixed effects, as seen on this scale."""
        if not self.steps:
            return function
        eta = function.at(beta)
        return function.chained(
            self.value(eta, function.covariate), self.slope(eta, function.covariate), beta
        )

    @property
    def is_straight(self) -> bool:
        """Whether the values are a linear function of the predictor, wherever it is in range."""
        return all(isinstance(step, Affine | _Edges) or step.name == "identity" for step in self.steps)

    def of_differences(self) -> Scale | None:
        """Return the scale on which a difference of linear predictors is a ratio, if there is one."""
        functions = [place for place, step in enumerate(self.steps) if not isinstance(step, Affine)]
        if len(functions) != 1 or not self.has_ratios:
            return None
        function, after = self.steps[functions[0]], self.steps[functions[0] + 1 :]
        name = {"log": "ratio", "logit": "odds.ratio", "qlogis": "odds.ratio"}.get(function.name)
        if name is None or (isinstance(function, _InverseLink) and type(function.link) is not BuiltinLink):
            return None
        before = [Affine(step.factor) for step in self.steps[: functions[0]] if isinstance(step, Affine)]
        shift = sum(step.shift for step in after if isinstance(step, Affine))
        of = f"{self.quantity} + {shift:g}" if shift else self.quantity
        return Scale((*before, *RATIO.steps), f"{name} of {of}", self.linear_quantity)

    def averaged(self, sd: Floats) -> Scale:
        """Return the scale of the mean over a normal effect with these SDs, one for each row."""
        if any(step.turns_at_zero and step.name != "sqrt" for step in self.steps):
            raise FitError(
                f"The population average of {self.quantity} does not exist in a model for "
                f"{self.linear_quantity}: its integral diverges."
            )
        return replace(self, steps=(_Average(self, sd),)) if self.steps else self


def name_of_mean(fit: Fit) -> str:
    """Say what the response's mean is the mean of."""
    problem = fit.whole.problem
    name = (
        problem.response_name if problem.success is None else f"{problem.response_name} = {problem.success}"
    )
    if problem.family._support.has_trials:
        return f"P({name if problem.response.trials is None else 'success'})"
    return name


def _modelled(fit: Fit) -> str:
    """Say what a component's inverse link gives."""
    family = fit.whole.problem.family
    if fit.component == "zi":
        return "P(structural zero)" if family._support.has_zeros else f"P({fit.problem.response_name} = 0)"
    if fit.component == "disp":
        return family._dispersion_title
    if family._is_ordinal:
        return f"latent {fit.problem.response_name}"
    return name_of_mean(fit) + _proviso(fit)


def _proviso(fit: Fit) -> str:
    """Say how the inverse link falls short of the response's mean, if it does."""
    if not fit.problem.family._mu_is_mean:
        return " [mu]"
    return " [conditional]" if "zi" in fit.problem.components else ""


UNCHANGED = Scale((), "", "")
RATIO = Scale((_InverseLink(BuiltinLink("log"), "log"),), "ratio", "log(ratio)")


@dataclass(frozen=True, eq=False)
class _Average(Step):
    """The mean of a scale over ``x + sd z``, by the trapezoid rule: Gauss-Hermite fails for a wide sd."""

    scale: Scale
    sd: Floats
    name: str = "average"

    @property
    def turns_at_zero(self) -> bool:
        return self.scale.steps[0].turns_at_zero

    def value(self, x: Floats, covariate: Floats | None) -> Floats:
        total = sum(weight * self.scale.value(x + self.sd * z, covariate) for z, weight in self._rule())
        if (np.isnan(total) & ~np.isnan(x + self.sd)).any():
            raise FitError(
                "The population average does not exist: normal random effects reach outside the range of "
                f"{self.scale.linear_quantity}."
            )
        return np.asarray(total)

    def slope(self, x: Floats, covariate: Floats | None) -> Floats:
        return np.asarray(
            sum(weight * self.scale.slope(x + self.sd * z, covariate) for z, weight in self._rule())
        )

    def _rule(self) -> list[tuple[float, float]]:
        names = {step.name for step in self.scale.steps}
        largest = float(np.nanmax(self.sd, initial=0))
        if "log" in names:  # an exponential tilts the normal by its SD, in natural logarithms
            largest *= abs(
                np.prod([1 / step.factor for step in self.scale.steps if isinstance(step, Affine)])
            )
        is_smooth = names <= {"log", "sqrt", "affine", "scale"}
        spacing = 0.05 if "power" in names else 0.4 if is_smooth else 0.4 / max(largest, 1.0)
        return normal_rule(spacing, largest if names & {"log", "asinh"} else 0.0)


def normal_rule(spacing: float, tilt: float, reach: float = 9.0) -> list[tuple[float, float]]:
    """Return the nodes and weights for a standard normal, times a function that grows as ``exp(tilt z)``."""
    reach += min(tilt, 30)
    nodes = np.arange(-reach, reach + spacing, spacing)
    weights = np.exp(-0.5 * nodes**2)
    return list(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))
