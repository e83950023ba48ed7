"""From the left side of a formula to the numbers that a family models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula import Design, Response, Table
from merkit.formula.data.values import as_numbers
from merkit.model.arguments import Floats, extremes
from merkit.model.family import Family
from merkit.model.family_parameters import declared_parameters
from merkit.model.links import BuiltinLink, Link, array_function, require_consistent
from merkit.model.support import ResponseCheck


@dataclass(frozen=True, eq=False)
class ResponseData:
    """The response on the rows that a model uses.

    Attributes
    ----------
    y : numpy.ndarray
        For the binomial, the proportion of successes.
    weights : numpy.ndarray or None
        For the binomial, they include the trials.
    trials : numpy.ndarray or None
        The row sums of a ``cbind`` response.
    offset, covariate : numpy.ndarray or None
        `covariate` is the column that the link asks for.
    """

    y: Floats
    weights: Floats | None
    trials: Floats | None
    offset: Floats | None
    covariate: Floats | None

    @property
    def nobs(self) -> int:
        """The number of rows with a positive weight."""
        return len(self.y) if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def counted(self) -> NDArray[np.bool_]:
        """Which rows have a positive weight."""
        return np.ones(len(self.y), dtype=bool) if self.weights is None else self.weights > 0

    def full_offset(self) -> Floats:
        """Return the offset, with zeros where none was given."""
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    def full_weights(self) -> Floats:
        """Return the weights, with ones where none were given."""
        return np.ones(len(self.y)) if self.weights is None else self.weights


def family_for(design: Design, response: Response, family: Family) -> Family:
    """Return the family with what it must learn from the response, such as an ordinal one's categories."""
    return family._for_response(ResponseCheck(design, response, family.name))


def read_response(
    design: Design, response: Response, family: Family, has_zi: bool = False, needs_zeros: bool = True
) -> ResponseData:
    """Check that a response suits the family, and put it in the form that the family models."""
    check = ResponseCheck(design, response, family.name, has_zi)
    y, weights, trials = family._read(check)
    used = y if weights is None or np.count_nonzero(weights) == len(y) else y[weights > 0]
    if len(used) == 0:
        raise DataError("No rows are left to fit: every row has a weight of zero, or no trials.")
    least, greatest = extremes(used)
    if least == greatest:
        value = response.levels[0] if response.levels and len(response.levels) == 1 else float(used[0])
        raise DataError(
            f"The response {response.name!r} is constant: it is {value!r} in every row used, so there is "
            "nothing to model. Check the column, the subset and the rows dropped as missing."
        )
    if has_zi and needs_zeros:
        _require_zeros(check, used)
    covariate = link_covariate(family.link, design.table)
    if covariate is not None:
        covariate = covariate if design.rows is None else covariate[design.rows]
        check.require(
            np.isfinite(covariate), covariate, "must be finite", f"The column {family.link.covariate!r}"
        )
    if type(family.link) is not BuiltinLink:
        require_consistent(family.link, float(used.mean()), covariate)
    data = ResponseData(y, weights, trials, design.offset, covariate)
    if not family._is_in_core:
        _require_density(check, family, data)
    return data


def _require_zeros(check: ResponseCheck, used: Floats) -> None:
    """Refuse a ziformula that the response can say nothing about."""
    if used.all():
        raise DataError(
            f"{check.subject} is never 0 in the rows used, so ziformula has nothing to model. Leave it out; "
            "for counts that cannot be 0, use a truncated family such as 'truncated_poisson'."
        )


def _require_density(check: ResponseCheck, family: Family, data: ResponseData) -> None:
    """Name a row whose response is impossible under a user's family, even at a mean close to it."""
    rows = data.counted & (data.y != 0) if check.has_zi and not family._support.has_zeros else data.counted
    y, weights = data.y[rows], data.full_weights()[rows]
    means = array_function(family.start_mean)(y, weights)
    starts = [start for _, start, _, _ in declared_parameters(family.extra_parameters, family.name)]
    is_possible = np.ones(len(data.y), dtype=bool)
    is_possible[rows] = np.isfinite(array_function(family.log_density)(y, means, weights, 1.0, *starts))
    if is_possible[rows].any():  # otherwise the fault is the family's, and the core says so
        check.require(
            is_possible, data.y, f"must be a value to which the {family.name} family gives a density"
        )


def link_covariate(link: Link, table: Table) -> Floats | None:
    """Return a copy of the column on which a link depends, if there is one."""
    if link.covariate is None:
        return None
    column = table.column(link.covariate)
    if not isinstance(column, np.ndarray):
        raise DataError(f"The column {link.covariate!r} must hold numbers.")
    return np.array(as_numbers(column))
