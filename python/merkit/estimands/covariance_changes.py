"""The directions in which one term's covariance ``G = C (x) TT'`` can change, as operators."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from merkit.estimands.sensitivity import is_unstructured, level_spread
from merkit.model.arguments import Floats
from merkit.model.relations import Relation
from merkit.model.term import Term

_STEP = 1e-6
_RELATIVE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Changes:
    """Matrices G_k that span the derivatives of G. First come the template's, and then the relation's.

    A relation is costly to apply, so `images` does that once for all the G_k.

    Attributes
    ----------
    effects : slice
        The rows and columns that they act on.
    smalls : numpy.ndarray
        The derivatives of TT', one after another.
    values : numpy.ndarray
        The relation's parameters.
    """

    effects: slice
    smalls: Floats
    relation: Relation | None = None
    values: Floats | None = None

    @staticmethod
    def of(term: Term, theta: Floats, effects: slice, whitener: Floats) -> Changes:
        """Describe a term, given its share of theta, in the columns that one of the `whiteners` makes."""
        smalls = np.array(list(_of_template(term, theta, whitener)))
        return Changes(effects, smalls, term.relation, term.relation_values(theta))

    def __len__(self) -> int:
        return len(self.smalls) + len(self._ends())

    def images(self, matrix: Floats) -> list[Floats]:
        """Return the term's rows of a matrix by level, times C and then times each of its differences."""
        width = self.smalls.shape[1]
        own = matrix[self.effects].reshape(len(matrix[self.effects]) // width, width, matrix.shape[1])
        if (relation := self.relation) is None:
            return [own]

        def times_C(values: Floats | None) -> Floats:
            assert values is not None
            half = relation.times_root(values, own.reshape(len(own), -1), transposed=True)
            return relation.times_root(values, half).reshape(own.shape)

        return [times_C(self.values), *(times_C(after) - times_C(before) for after, before in self._ends())]

    def times(self, weights: Floats, images: list[Floats]) -> Floats:
        """Return the term's rows of a weighted sum of the G_k times a matrix, given its `images`."""
        total = np.tensordot(weights[: len(self.smalls)], self.smalls, 1) @ images[0]
        for weight, image in zip(weights[len(self.smalls) :], images[1:], strict=True):
            total += weight * image
        return np.asarray(total.reshape(total.shape[0] * total.shape[1], total.shape[2]))

    def traces(self, left: Floats, images: list[Floats]) -> Floats:
        """Return each ``tr(left' G_k right)``, given the `images` of the right matrix."""
        own = left[self.effects].reshape(images[0].shape)
        gram = np.tensordot(own, images[0], ([0, 2], [0, 2]))
        return np.array([*np.tensordot(self.smalls, gram), *(np.vdot(own, image) for image in images[1:])])

    def _ends(self) -> list[tuple[Floats, Floats]]:
        """Return two values either side of each of the relation's parameters. Its term has a width of 1."""
        if self.relation is None or self.values is None:
            return []
        ends, parameters = [], self.relation.parameters
        for unit, value, own in zip(np.eye(len(parameters)), self.values, parameters, strict=True):
            if own.kind == "cor" or own.lower < value < own.upper:
                step = _RELATIVE_STEP * (max(1 - abs(value), 1e-4) if own.kind == "cor" else value)
                room = min(step, own.upper - value), -min(step, value - own.lower)
                ends.append((self.values + room[0] * unit, self.values + room[1] * unit))
        return ends


def _of_template(term: Term, theta: Floats, whitener: Floats) -> Iterator[Floats]:
    """Yield matrices that span the changes in TT', on the boundary too."""
    if term.width == 1:
        yield np.eye(1)
        return
    if is_unstructured(term):
        spread = level_spread(whitener, term.template(theta))
        for _, row, column, *_ in term.parameters:
            product = np.outer(spread[:, row], spread[:, column])
            yield product + product.T
        return
    is_scale = np.array([parameter.is_scale for parameter in term.parameters])
    # A zero SD hides its own derivative, so step off it.
    theta = np.where(is_scale & (theta == 0), _STEP * theta[is_scale].max() or 1.0, theta)
    for place, parameter in enumerate(term.parameters):
        value, ends = theta[place], np.array([theta, theta])
        if parameter.kind == "cor":
            ends[:, place] = min(value + _STEP, parameter.upper), max(value - _STEP, parameter.lower)
        else:  # TT' is quadratic in an SD or a loading, so any step is exact
            step = (value if parameter.is_scale else theta[is_scale].max()) / 2
            ends[:, place] = value + step, value - step
        after, before = map(term.template, ends)
        yield after @ after.T - before @ before.T
