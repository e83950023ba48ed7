"""The covariance among a factor's levels, from each relation's definition and no merkit code."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

NUGGET = 1e-9  # the share of a field's variance that is independent noise


def matern(x, nu):
    with np.errstate(invalid="ignore", over="ignore"):
        inside = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    return np.where(x > 0, inside, 1)


def correlation(name, distances, parameters):
    if name == "ar1":
        return parameters[0] ** np.rint(distances)
    if name == "mat":
        rate, nu = parameters
        return matern(np.sqrt(2 * nu) * rate * distances, nu)
    return np.exp(-parameters[0] * distances)


@dataclass
class ByDistance:
    """Series or fields: each level has a group and a position, and groups are independent."""

    name: str
    groups: np.ndarray
    positions: np.ndarray  # a row for each level

    @property
    def levels(self):
        return len(self.groups)

    @property
    def n_theta(self):
        return 1 + (self.name == "mat")

    def covariance(self, parameters):
        result = np.zeros((self.levels, self.levels))
        for members in (np.flatnonzero(self.groups == group) for group in np.unique(self.groups)):
            distances = cdist(self.positions[members], self.positions[members])
            result[np.ix_(members, members)] = correlation(self.name, distances, parameters)
        nugget = NUGGET * (self.name in ("exp", "mat"))
        return (1 - nugget) * result + nugget * np.eye(self.levels)


@dataclass
class Known:
    matrix: np.ndarray
    n_theta = 0

    @property
    def levels(self):
        return len(self.matrix)

    def covariance(self, parameters):
        return self.matrix


class KnownPrecision(Known):
    def __init__(self, precision):
        self.precision, self.matrix = precision, np.linalg.inv(precision)


class Pedigree(Known):
    """The additive relationships by the tabular method. An unknown parent is -1."""

    def __init__(self, sires, dams):
        self.sires, self.dams = sires, dams
        # The spare last row and column stay 0, and stand for an unknown parent.
        A = np.zeros((len(sires) + 1, len(sires) + 1))
        is_done = np.arange(len(A)) == len(sires)
        while not is_done.all():
            for i in np.flatnonzero(~is_done[:-1] & is_done[sires] & is_done[dams]):
                A[i] = A[:, i] = (A[sires[i]] + A[dams[i]]) / 2
                A[i, i] = 1 + A[sires[i], dams[i]] / 2
                is_done[i] = True
        self.matrix = A[:-1, :-1]
