"""What ``type=`` asks for in each row: one predictor on some scale, or a feature of the response's law."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from merkit.errors import DataError, FitError
from merkit.estimands.linear import LinearFunction
from merkit.estimands.scales import Scale, name_of_mean, normal_rule
from merkit.estimands.tangent import Etas, Smooth, tangent
from merkit.estimands.transformations import response_transformation
from merkit.fit.concerns import warn_if_separated
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, one_of
from merkit.model.distribution import Distribution

KINDS = ("link", "response", "unlink", "conditional", "zprob", "zlink", "disp", "prob")
_TINY = np.finfo(float).tiny


class Spread(NamedTuple):
    """What a population's mean is integrated over.

    Attributes
    ----------
    variances : mapping
        Of the normal effects in each component's predictor.
    weights : numpy.ndarray or None
        The rows' prior weights, where the residual is integrated over too.
    """

    variances: Etas
    weights: Floats | None = None


class Estimand(NamedTuple):
    """A quantity on the scale of its errors, the way back, and its slopes there in each predictor."""

    function: LinearFunction
    scale: Scale
    slopes: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Quantity:
    """One component's predictor on a scale.

    Attributes
    ----------
    reads : tuple of str
        The components that it depends on.
    columns : tuple of str
        The labels of its runs, if it has several for each row.
    is_mean : bool
        Whether it is a mean of the response, which cannot leave the family's domain.
    """

    fit: Fit
    scale: Scale
    reads: tuple[str, ...]
    columns: tuple[str, ...] = ()
    is_mean: bool = False

    @staticmethod
    def of(fit: Fit, kind: str) -> Quantity:
        """Return the quantity that ``type=`` names, for a whole fit."""
        kind, family = one_of(kind, KINDS, "type"), fit.problem.family
        if kind in ("zprob", "zlink"):
            return Quantity(fit, Scale.of(fit.part("zi"), "unlink" if kind == "zprob" else "link"), ("zi",))
        if kind == "disp":
            return _dispersion(fit)
        if kind == "prob":
            return probabilities(fit)
        if kind == "link" or (
            family._mu_is_mean and (kind == "conditional" or "zi" not in fit.problem.components)
        ):
            scale = Scale.of(fit, "response" if kind == "conditional" else kind)
            return Quantity(fit, scale, ("cond",), is_mean=kind != "link")
        return mean_of(fit, kind)

    @property
    def is_curved(self) -> bool:
        """Whether it is anything but a predictor itself."""
        return bool(self.scale.steps)

    @property
    def is_transformed(self) -> bool:
        """Whether it undoes a transformation of the response, so that its mean is over the residual too."""
        return bool(self.scale.after_link().steps)

    def for_population(self) -> Quantity:
        """Return the quantity, ready to be integrated over a `Spread`."""
        if not self.is_transformed:
            return self
        problem = self.fit.problem
        if not problem.is_lmm:
            raise FitError(
                f"A generalized model for {problem.response_name} does not give the population's mean of "
                f"{self.scale.quantity}. Pass type='unlink' for the mean of {problem.response_name}."
            )
        return replace(self, reads=problem.components)

    def smooth(self, covariate: Floats | None, spread: Spread | None = None) -> Smooth:
        """Return the function that gives its values as they are shown."""
        return lambda etas, family: self._scale_at(etas, family, spread).value(etas[self.reads[0]], covariate)

    def estimand(
        self, predictors: Mapping[str, LinearFunction], etas: Etas, spread: Spread | None = None
    ) -> Estimand:
        """Return the function to estimate, given the predictors and their values."""
        own = self.reads[0]
        function = predictors[own]
        if own != "cond":
            function = tangent(self.fit, {own: function}, lambda etas, _: etas[own]).function
        return Estimand(function, self._scale_at(etas, self.fit.parameters.family, spread), {own: 1.0})

    def _scale_at(self, etas: Etas, family: Mapping[str, float], spread: Spread | None) -> Scale:
        if spread is None:
            return self.scale.stopping_at_edges(self.fit) if self.is_mean else self.scale
        variance = spread.variances[self.reads[0]]
        if spread.weights is not None:
            weights = np.where(spread.weights > 0, spread.weights, np.nan)
            variance = variance + self.fit.problem.distribution(etas, family).dispersion ** 2 / weights
        return self.scale.averaged(np.sqrt(variance))


@dataclass(frozen=True, eq=False, kw_only=True)
class Feature(Quantity):
    """A feature of the response's law. Its errors are taken on the scale of `link`, which `scale` undoes.

    Attributes
    ----------
    read : callable
        Takes it from a `Distribution`.
    is_inflated : bool
        Whether it is then multiplied by the chance of no structural zero.
    """

    read: Callable[[Distribution], Floats]
    link: str
    is_inflated: bool = False

    @property
    def untransformed_name(self) -> str:
        """What `average` gives."""
        return name_of_mean(self.fit) if self.is_transformed else self.scale.quantity

    @property
    def is_curved(self) -> bool:
        """Always."""
        return True

    def smooth(self, covariate: Floats | None, spread: Spread | None = None) -> Smooth:
        """Return the function that gives its values as they are shown."""
        return lambda etas, family: self.scale.after_link().value(
            self._values(covariate, spread, etas, family)
        )

    def estimand(
        self, predictors: Mapping[str, LinearFunction], etas: Etas, spread: Spread | None = None
    ) -> Estimand:
        """Return the function to estimate, given the predictors and their values."""
        values = partial(self._values, predictors[self.reads[0]].covariate, spread)
        linear = tangent(self.fit, predictors, lambda etas, family: self._linked(values(etas, family)))
        return Estimand(linear.function, self.scale, linear.slopes)

    def average(self, predictors: Mapping[str, LinearFunction], weights: Any) -> LinearFunction:
        """Return averages over rows, by a SciPy matrix, for one run after another."""
        from scipy import sparse

        values = partial(self._values, predictors["cond"].covariate, None)
        function = tangent(self.fit, {name: predictors[name] for name in self.reads}, values).function
        return function.combine(sparse.kron(sparse.identity(len(self.columns) or 1), weights, "csr"))

    def on_link(self, average: LinearFunction) -> LinearFunction:
        """Carry averages to the scale of the errors."""
        beta = self.fit.estimates.beta
        linked = self._linked(average.at(beta))
        return average.chained(linked, 1 / Scale.undoing(self.link, "").slope(linked).clip(min=_TINY), beta)

    def _values(
        self, covariate: Floats | None, spread: Spread | None, etas: Etas, family: Mapping[str, float]
    ) -> Floats:
        """The components' effects are independent, so zi's can be integrated over apart from the others'."""
        problem, is_missing = self.fit.problem, np.isnan(sum(etas.values()))
        known = dict.fromkeys(problem.components, np.zeros(len(is_missing))) | dict(etas)
        sds = {} if spread is None else {name: np.sqrt(own) for name, own in spread.variances.items()}
        sds = {name: sd for name, sd in sds.items() if name == "zi" or sd.any()}
        # A latent scale can be any fraction of cond's SD, so no one rule would serve all of disp's nodes.
        latent_sd = sds.pop("cond", None) if problem.family._is_ordinal else None
        rules = {name: self._rule(name, sd) for name, sd in sds.items() if name != "zi"}
        total: Any = 0.0
        for nodes in product(*rules.values()):
            at = known | {
                name: known[name] + z * sds[name] for name, (z, _) in zip(rules, nodes, strict=True)
            }
            at["cond"] = at["cond"] if rules else problem.family._inside(at["cond"])
            law = problem.distribution(at, family, covariate=covariate)
            law.latent_sd = latent_sd
            total = total + np.prod([weight for _, weight in nodes]) * self.read(law)
        if rules and (np.isnan(total) & ~is_missing).any():
            raise FitError(
                "The population average does not exist: normal random effects reach outside the domain of "
                f"{problem.family}."
            )
        if self.is_inflated:
            chance = Scale.undoing("logit", "")
            total = total * (chance.averaged(sds["zi"]) if sds else chance).value(-etas["zi"])
        return np.where(is_missing, np.nan, total)

    def _rule(self, component: str, sd: Floats) -> list[tuple[float, float]]:
        """The rules of two components multiply, so each is as short as nine digits allow."""
        part, largest = self.fit.part(component), float(np.nanmax(sd))
        Scale.of(part, "unlink").averaged(sd)  # which refuses an integral that diverges
        grows = part.problem.family.link.name == "log" and not self.fit.problem.family._is_ordinal
        return normal_rule(0.45 / np.clip(largest, 0.5, 50), largest * grows, reach=6.5)

    def _linked(self, values: Floats) -> Floats:
        if self.link == "identity":
            return values
        logarithms = np.log(values.clip(min=_TINY))
        if self.link == "log":
            return np.asarray(logarithms)
        # Next to 1, only the other categories' sum still has its digits.
        others = (1 - np.eye(len(values))) @ values if self.columns and values.ndim == 2 else 1 - values
        return np.asarray(logarithms - np.log(others.clip(min=_TINY)))


def warn_if_wald_fails(fit: Fit, components: Sequence[str]) -> None:
    """Warn of infinite estimates in these components. A mean's errors survive a boundary of zi or disp."""
    for component in components[:1] if fit.converged else components:
        warn_if_separated(fit.part(component))


def probabilities(fit: Fit) -> Feature:
    """Return the probability of each category of an ordinal response."""
    family: Any = fit.problem.family
    if not family._is_ordinal:
        raise DataError(
            f"Only an ordinal response has probabilities of classes, and this family is {family.name}. "
            "type='response' gives the mean."
        )
    scale, labels = Scale.undoing("logit", f"P({fit.problem.response_name})"), tuple(family.categories)
    return Feature(
        fit, scale, fit.problem.components, labels, read=lambda law: law.probabilities.T, link="logit"
    )


def cumulative_probabilities(fit: Fit, is_above: bool) -> Feature:
    """Return the probability of a category below each threshold, or above it."""

    def read(law: Distribution) -> Floats:
        chances = law.probabilities.T
        return chances[:0:-1].cumsum(axis=0)[::-1] if is_above else chances[:-1].cumsum(axis=0)

    scale = Scale.undoing(
        "logit", f"P({fit.problem.response_name} {'above' if is_above else 'below'} the cut)"
    )
    return replace(probabilities(fit), scale=scale, columns=tuple(fit.problem.layout.family_names), read=read)


def mean_of(fit: Fit, kind: str) -> Feature:
    """Return the mean of type "response", "unlink" or "conditional", which need not be the inverse link."""
    problem, name = fit.problem, name_of_mean(fit)
    is_inflated = kind != "conditional" and "zi" in problem.components
    reads = tuple(
        component
        for component in problem.components
        if {"zi": is_inflated, "disp": not problem.family._mu_is_mean}.get(component, True)
    )
    link = _link_of_range(fit)
    scale = Scale.undoing(link, name if kind != "conditional" else f"{name} [conditional]")
    if kind != "unlink" and (transformation := response_transformation(fit)).steps:
        scale = Scale(scale.steps + transformation.steps, transformation.inner, scale.linear_quantity)
    return Feature(fit, scale, reads, read=_conditional_mean, link=link, is_inflated=is_inflated)


def _conditional_mean(law: Distribution) -> Floats:
    family: Any = law.family
    return law.probabilities @ np.array(family.scores) if family._is_ordinal else law.conditional_mean


def _link_of_range(fit: Fit) -> str:
    """Return the link that keeps a mean's limits within the range that it can have."""
    is_negative, _, is_large = np.broadcast_to(fit.problem.family._support.admits(np.array([-1, 0.5, 2])), 3)
    return "identity" if is_negative else "log" if is_large else "logit"


def _dispersion(fit: Fit) -> Feature:
    problem = fit.problem
    is_modelled = "disp" in problem.components
    if not is_modelled and problem.family._dispersion is None:
        raise DataError(
            f"type='disp' has nothing to give: this fit of {problem.family} estimates no dispersion."
        )
    scale = Scale.undoing("log", "dispersion")
    return Feature(
        fit, scale, ("disp" if is_modelled else "cond",), read=lambda law: law.dispersion, link="log"
    )
