"""Where each of a model's parameters stands. Nothing else knows their order.

There are two orders. The criterion's vector holds theta, beta and the family's own parameters, less any that
are profiled out. Reports hold every parameter: SDs and correlations, the family's own, and then beta.
In both, theta and beta run through the components in the order cond, zi, disp.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.family_parameters import FamilyParameter
from merkit.model.random_effects import RandomEffects, make_unique
from merkit.model.submodel import Submodel, prefix_of


@dataclass(frozen=True)
class Parameters:
    """Values of any of a model's parameters.

    Attributes
    ----------
    theta, beta : numpy.ndarray or None
        Those of the component cond.
    family : dict
        The family's working values, by name.
    further : dict
        The theta and beta of the other components.
    """

    theta: Floats | None = None
    beta: Floats | None = None
    family: dict[str, float] = field(default_factory=dict)
    further: dict[str, Parameters] = field(default_factory=dict)

    def of(self, component: str) -> Parameters:
        """Return the values whose theta and beta are a component's."""
        return self if component == "cond" else self.further.get(component, Parameters())

    def overridden_by(self, other: Parameters) -> Parameters:
        """Return these values, with those that `other` has in their place."""
        return Parameters(
            self.theta if other.theta is None else other.theta,
            self.beta if other.beta is None else other.beta,
            self.family | other.family,
            {name: self.of(name).overridden_by(other.of(name)) for name in self.further | other.further},
        )


class Block(NamedTuple):
    """A run of parameters of one kind.

    Attributes
    ----------
    searched : slice
        Their place in the criterion's vector, which is empty if they are profiled out.
    reported : slice
        Their place in reports.
    """

    searched: slice
    reported: slice

    @property
    def n_searched(self) -> int:
        """How many of the criterion's parameters they are."""
        return int(self.searched.stop - self.searched.start)


class Part(NamedTuple):
    """The parameters of one component.

    Attributes
    ----------
    effects, columns : slice
        Its place among all components' random effects, and among their fixed effects.
    """

    theta: Block
    beta: Block
    random: RandomEffects
    x_names: Sequence[str]
    effects: slice
    columns: slice


@lru_cache(maxsize=64)
def _places(
    sizes: tuple[tuple[int, int, int], ...], k: int, searches_beta: bool, searches_family: bool
) -> tuple[list[tuple[Block, Block, slice, slice]], Block, Block, Block]:
    """Place components with so many covariance parameters, fixed effects and random effects, and a family."""
    n_theta = sum(size[0] for size in sizes)
    theta, searched, column, effect = 0, n_theta, 0, 0
    places: list[tuple[Block, Block, slice, slice]] = []
    for m, p, q in sizes:
        n_searched, reported = p if searches_beta or places else 0, n_theta + k + column
        own_theta = Block(slice(theta, theta + m), slice(theta, theta + m))
        own_beta = Block(slice(searched, searched + n_searched), slice(reported, reported + p))
        places.append((own_theta, own_beta, slice(effect, effect + q), slice(column, column + p)))
        theta, searched, column, effect = theta + m, searched + n_searched, column + p, effect + q
    all_theta = Block(slice(0, n_theta), slice(0, n_theta))
    all_beta = Block(slice(n_theta, searched), slice(n_theta + k, n_theta + k + column))
    family = Block(slice(searched, searched + k * searches_family), slice(n_theta, n_theta + k))
    return places, all_theta, all_beta, family


class ParameterLayout:
    """The blocks of a model's parameters.

    Attributes
    ----------
    parts : dict of Part
        By component.
    theta, beta : Block
        Those of one component: cond, unless the layout is `seen_from` another. So are `random` and `x_names`.
    all_theta, all_beta, family : Block
        The first two run through all components. Only some of `all_beta` may be searched.
    n_searched, n_reported : int
    """

    def __init__(
        self,
        submodels: Sequence[Submodel],
        family_parameters: Sequence[FamilyParameter],
        searches_beta: bool,
        searches_family: bool,
    ) -> None:
        """Lay out a model. Only cond's beta can be profiled out."""
        self.submodels, self.family_parameters = submodels, family_parameters
        sizes = tuple([(own.random.n_theta, len(own.x_names), own.random.q) for own in submodels])
        places, self.all_theta, self.all_beta, self.family = _places(
            sizes, len(family_parameters), searches_beta, searches_family
        )
        self.parts: dict[str, Part] = {}
        for own, (theta, beta, effects, columns) in zip(submodels, places, strict=True):
            self.parts[own.component] = Part(theta, beta, own.random, own.x_names, effects, columns)
        self.n_searched: int = self.family.searched.stop
        self.n_reported: int = self.all_beta.reported.stop
        self.theta, self.beta, self.random, self.x_names = self.parts["cond"][:4]

    def seen_from(self, component: str) -> ParameterLayout:
        """Return the same layout, with `theta`, `beta`, `random` and `x_names` those of a component."""
        view = copy.copy(self)
        view.theta, view.beta, view.random, view.x_names = self.parts[component][:4]
        return view

    @property
    def variance_parameters(self) -> slice:
        """The place in reports of everything but the fixed effects."""
        return slice(0, self.family.reported.stop)

    @property
    def family_names(self) -> list[str]:
        """The names of the family's parameters."""
        return [parameter.name for parameter in self.family_parameters]

    @cached_property
    def names(self) -> list[str]:
        """The name of every parameter, in the order of reports."""
        parts = [(prefix_of(component), part) for component, part in self.parts.items()]
        spreads = [prefix + name for prefix, part in parts for name in part.random.reported_names()]
        coefficients = [prefix + name for prefix, part in parts for name in part.x_names]
        return make_unique([*spreads, *self.family_names, *coefficients])

    @cached_property
    def is_inverted(self) -> NDArray[np.bool_]:
        """Which reported parameters are shown as the reciprocal of their working value."""
        mask = np.zeros(self.n_reported, dtype=bool)
        mask[self.family.reported] = [parameter.is_inverted for parameter in self.family_parameters]
        return mask

    @cached_property
    def searched_places(self) -> NDArray[np.intp]:
        """For each reported parameter, its place in the criterion's vector, or -1 if it is profiled out."""
        places = np.full(self.n_reported, -1)
        for block in (self.all_theta, self.family, *(part.beta for part in self.parts.values())):
            if block.n_searched:
                places[block.reported] = np.arange(block.searched.start, block.searched.stop)
        return places

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the range of each reported parameter's working value."""
        lower, upper = np.full(self.n_reported, -np.inf), np.full(self.n_reported, np.inf)
        for part in self.parts.values():
            lower[part.theta.reported], upper[part.theta.reported] = part.random.reported_bounds()
        lower[self.family.reported] = [parameter.lower for parameter in self.family_parameters]
        upper[self.family.reported] = [parameter.upper for parameter in self.family_parameters]
        return lower, upper

    def deviations_behind(self) -> dict[int, set[int]]:
        """For the place of each correlation, those of the SDs that leave it free if any one of them is 0."""
        return {
            part.theta.reported.start + place: {part.theta.reported.start + sd for sd in deviations}
            for part in self.parts.values()
            for place, deviations in part.random.deviations_behind().items()
        }

    def shown(self, working: Floats) -> Floats:
        """Return values as users see them. The last axis runs over the reported parameters."""
        with np.errstate(divide="ignore"):
            return np.where(self.is_inverted, 1 / working, working)

    def searched_names(self) -> list[str]:
        """Name the entries of the criterion's vector."""
        parts = [(prefix_of(component), part) for component, part in self.parts.items()]
        names = [prefix + name for prefix, part in parts for name in part.random.par_names()]
        names += [prefix + name for prefix, part in parts if part.beta.n_searched for name in part.x_names]
        if self.family.n_searched:
            names += ["1/" * own.is_inverted + own.name for own in self.family_parameters]
        return make_unique(names)

    def describe_search(self) -> str:
        """Say what the criterion's vector holds."""
        runs = [f"{self.all_theta.n_searched} covariance parameters"]
        for component, part in self.parts.items():
            if part.beta.n_searched:
                runs.append(
                    f"{part.beta.n_searched} fixed effects" + f" of {component}" * (component != "cond")
                )
        if self.family.n_searched:
            runs += ["the dispersion" if own.is_dispersion else own.name for own in self.family_parameters]
        return ", then ".join(runs)

    def unpack(self, par: Floats) -> Parameters:
        """Return the values in a vector of the criterion's."""
        return self._unpack(par, self.parts["cond"].beta.n_searched)

    def with_beta(self, profiled: Floats, beta: Floats) -> Floats:
        """Put cond's beta into a vector of the stage that has it profiled out."""
        start = self.all_theta.searched.stop
        return np.concatenate((profiled[:start], beta[: len(self.x_names)], profiled[start:]))

    def unpack_any_stage(self, par: Floats) -> Parameters | None:
        """Unpack a vector that has cond's beta, or one that has it profiled out. None if it is neither."""
        cond = self.parts["cond"]
        n_beta = len(par) - self.n_searched + cond.beta.n_searched
        return self._unpack(par, n_beta) if n_beta in (0, len(cond.x_names)) else None

    def _unpack(self, par: Floats, n_beta: int) -> Parameters:
        cond, *others = self.parts.values()
        start = self.family.reported.start  # of beta, after theta
        beta = par[start : start + n_beta] if n_beta == len(cond.x_names) else None
        start += n_beta
        further = {}
        for component, part in zip(list(self.parts)[1:], others, strict=True):
            further[component] = Parameters(par[part.theta.searched], par[start : start + len(part.x_names)])
            start += len(part.x_names)
        family = dict(zip(self.family_names, par[start:].tolist(), strict=False))
        return Parameters(par[cond.theta.searched], beta, family, further)

    def pack(self, given: Parameters) -> Floats:
        """Return a vector of the criterion's, with NaN for each value that is not given."""
        par = np.full(self.n_searched, np.nan)
        for component, part in self.parts.items():
            own = given.of(component)
            if own.theta is not None:
                par[part.theta.searched] = own.theta
            if own.beta is not None and part.beta.n_searched:
                par[part.beta.searched] = own.beta
        if self.family.n_searched:
            par[self.family.searched] = [given.family.get(name, np.nan) for name in self.family_names]
        return par
