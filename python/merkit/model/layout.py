"""Where each of a model's parameters stands. Nothing else knows their order.

There are two orders. The criterion's vector holds theta, beta and the family's own parameters, less any that
are profiled out. Reports hold every parameter: SDs and correlations, the family's own, and then beta.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit.model.arguments import Floats
from merkit.model.family import FamilyParameter
from merkit.model.random_effects import RandomEffects, make_unique


@dataclass(frozen=True)
class Parameters:
    """Values of any of a model's parameters. The family's are its working values, by name."""

    theta: Floats | None = None
    beta: Floats | None = None
    family: dict[str, float] = field(default_factory=dict)

    def overridden_by(self, other: Parameters) -> Parameters:
        """Return these values, with those that `other` has in their place."""
        return Parameters(
            self.theta if other.theta is None else other.theta,
            self.beta if other.beta is None else other.beta,
            self.family | other.family,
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


class ParameterLayout:
    """The blocks of a model's parameters.

    Attributes
    ----------
    theta, beta, family : Block
    n_searched, n_reported : int
    """

    def __init__(
        self,
        random: RandomEffects,
        x_names: Sequence[str],
        family_parameters: Sequence[FamilyParameter],
        searches_beta: bool,
        searches_family: bool,
    ) -> None:
        self.random, self.x_names, self.family_parameters = random, x_names, family_parameters
        m, p, k = random.n_theta, len(x_names), len(family_parameters)
        after_beta = m + p * searches_beta
        self.n_searched, self.n_reported = after_beta + k * searches_family, m + k + p
        self.theta = Block(slice(0, m), slice(0, m))
        self.beta = Block(slice(m, after_beta), slice(m + k, self.n_reported))
        self.family = Block(slice(after_beta, self.n_searched), slice(m, m + k))

    @property
    def variance_parameters(self) -> slice:
        """The place in reports of everything but the fixed effects."""
        return slice(0, self.beta.reported.start)

    @property
    def family_names(self) -> list[str]:
        """The names of the family's parameters."""
        return [parameter.name for parameter in self.family_parameters]

    @cached_property
    def names(self) -> list[str]:
        """The name of every parameter, in the order of reports."""
        return make_unique([*self.random.reported_names(), *self.family_names, *self.x_names])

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
        for block in (self.theta, self.beta, self.family):
            if block.n_searched:
                places[block.reported] = np.arange(block.searched.start, block.searched.stop)
        return places

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the range of each reported parameter's working value."""
        lower, upper = np.full(self.n_reported, -np.inf), np.full(self.n_reported, np.inf)
        lower[self.theta.reported], upper[self.theta.reported] = self.random.reported_bounds()
        lower[self.family.reported] = 0
        return lower, upper

    def shown(self, working: Floats) -> Floats:
        """Return values as users see them. The last axis runs over the reported parameters."""
        with np.errstate(divide="ignore"):
            return np.where(self.is_inverted, 1 / working, working)

    def describe_search(self) -> str:
        """Say what the criterion's vector holds."""
        parts = [f"{self.theta.n_searched} covariance parameters"]
        parts += [f"{self.beta.n_searched} fixed effects"] * bool(self.beta.n_searched)
        return ", then ".join(parts + ["the dispersion"] * bool(self.family.n_searched))

    def unpack(self, par: Floats) -> Parameters:
        """Return the values in a vector of the criterion's."""
        family = zip(self.family_names, par[self.family.searched].tolist(), strict=False)
        beta = par[self.beta.searched] if self.beta.n_searched == len(self.x_names) else None
        return Parameters(par[self.theta.searched], beta, dict(family))

    def pack(self, given: Parameters) -> Floats:
        """Return a vector of the criterion's, with NaN for each value that is not given."""
        par = np.full(self.n_searched, np.nan)
        family = np.array([given.family.get(name, np.nan) for name in self.family_names])
        for block, values in ((self.theta, given.theta), (self.beta, given.beta), (self.family, family)):
            if block.n_searched and values is not None:
                par[block.searched] = values
        return par
