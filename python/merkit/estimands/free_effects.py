"""The random effects that are not held at their modes: their variance in each row, and draws of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from merkit.errors import DataError
from merkit.estimands.kriging import Kriging
from merkit.model.arguments import Floats
from merkit.model.describing import MOST_PLACES
from merkit.model.random_effects import RandomEffects, repeated_blocks
from merkit.model.term import Term


class FreeLevels(NamedTuple):
    """The levels of one term that may have free effects.

    Attributes
    ----------
    term : Term
        With any new times or places.
    n_levels : int
        Under a relation, they are all of the term's levels and then any unrelated ones.
    kriging : Kriging or None
        Where the fitted points are held at their modes, what those say of the new ones.
    """

    term: Term
    n_levels: int
    kriging: Kriging | None = None

    def variances(self) -> Floats:
        """Return the variance of each effect, before the template acts."""
        variances = self.term.level_variances(self.n_levels) if self.n_levels else np.empty(0)
        if self.kriging is not None:
            variances[self.kriging.weights.shape[1] :] = self.kriging.variances
        return np.repeat(variances, self.term.width)


@dataclass(frozen=True, eq=False)
class FreeEffects:
    """Some rows' loadings on effects that are left out, or belong to new levels.

    Attributes
    ----------
    Z : scipy.sparse.csr_matrix
        A row has at most one level of any term that has a relation.
    levels : list of FreeLevels or None
        For each term, what `Z` has columns for. None if they are the model's own, and have no relation.
    """

    Z: Any
    levels: list[FreeLevels] | None

    def variances(self, random: RandomEffects, theta: Floats) -> Floats:
        """Return the variance that they add to each row's eta, in the units of Lambda."""
        factor = self.factor(random, theta)
        own = np.concatenate([[], *(each.variances() for each in self.levels)]) if self.levels else 1.0
        return np.asarray(factor.multiply(factor) @ np.broadcast_to(own, factor.shape[1]))

    def factor(self, random: RandomEffects, theta: Floats) -> Any:
        """Return Z times the templates, which is Z Lambda but for the relations."""
        if not self.Z.shape[1]:
            return self.Z
        if self.levels is None:
            return self.Z @ random.Lambda(theta)
        pairs = zip(self.levels, random.structured, strict=True)
        templates = [own.term.template(theta[part]) for own, (_, part) in pairs]
        return self.Z @ repeated_blocks(templates, [own.n_levels for own in self.levels])


class EffectSampler:
    """Draws the free effects' part of eta."""

    def __init__(self, free: FreeEffects, random: RandomEffects, theta: Floats, unit: float) -> None:
        self._factor, self._related, start = free.factor(random, theta).tocsr() * unit, [], 0
        for own, (_, part) in zip(free.levels or (), random.structured, strict=False):
            effects = slice(start, start + own.n_levels * own.term.width)
            start = effects.stop
            if own.term.relation is not None and self._factor[:, effects].nnz:
                self._related.append((effects, _RelatedLevels(own, own.term.relation_values(theta[part]))))

    @property
    def is_zero(self) -> bool:
        """Whether there is nothing to draw."""
        return not self._factor.nnz

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a value for each row."""
        normal = rng.standard_normal(self._factor.shape[1])
        for effects, levels in self._related:
            normal[effects] = levels.correlate(normal[effects])
        return np.asarray(self._factor @ normal)


class _RelatedLevels:
    """Gives independent normal draws the covariance of a term's relation."""

    def __init__(self, levels: FreeLevels, values: Floats) -> None:
        self._levels, self._values, self._root = levels, values, None
        term, positions = levels.term, levels.term.positions
        if positions is not None and positions.is_field:
            if (count := int(np.bincount(positions.groups).max())) > 2 * MOST_PLACES:
                raise DataError(
                    f"A draw of {term.structure}({term.label}) is joint over the fitted places and the new "
                    f"ones, which come to {count:,} in one field. The limit is {2 * MOST_PLACES:,}."
                )
            self._root = positions.root(values)  # which would otherwise be factorized for each draw

    def correlate(self, normal: Floats) -> Floats:
        term, count, kriging = self._levels
        relation, draws = term.relation, normal.reshape(count, term.width)
        assert relation is not None
        own, unrelated = draws[: len(relation)], draws[len(relation) :]
        own = relation.times_root(self._values, own) if self._root is None else self._root @ own
        if kriging is not None:  # what is left of the new points is independent of the fitted ones
            known = kriging.weights.shape[1]
            own[known:] -= kriging.weights @ own[:known]
        return np.vstack([own, np.sqrt(relation.new_level_variance) * unrelated]).ravel()
