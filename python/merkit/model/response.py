"""From the left side of a formula to the numbers that a family models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from merkit.errors import DataError, DataWarning, warn
from merkit.formula import Design, Response, Table
from merkit.model.arguments import Floats
from merkit.model.families import Family, Gamma, binomial, inverse_gaussian, negative_binomial, poisson
from merkit.model.links import BuiltinLink, Link, require_consistent

_WHOLE_NUMBER_SLACK = 1e-3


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

    def full_weights(self) -> Floats:
        """Return the weights, with ones where none were given."""
        return np.ones(len(self.y)) if self.weights is None else self.weights


def read_response(design: Design, response: Response, family: Family) -> ResponseData:
    """Check that a response suits the family, and put it in the form that the core takes."""
    reader = _Reader(design, response, family)
    y, weights, trials = reader.binomial() if isinstance(family, binomial) else reader.plain()
    used = y if weights is None else y[weights > 0]
    if len(used) == 0:
        raise DataError("No rows are left to fit: every row has a weight of zero, or no trials.")
    if used.min() == used.max():
        value = response.levels[0] if response.levels and len(response.levels) == 1 else float(used[0])
        raise DataError(
            f"The response {response.name!r} is constant: it is {value!r} in every row used, so there is "
            "nothing to model. Check the column, the subset and the rows dropped as missing."
        )
    covariate = link_covariate(family.link, design.table)
    if covariate is not None:
        covariate = covariate if design.rows is None else covariate[design.rows]
        reader.require(
            np.isfinite(covariate), covariate, "must be finite", f"The column {family.link.covariate!r}"
        )
    if type(family.link) is not BuiltinLink:
        require_consistent(family.link, float(used.mean()), covariate)
    return ResponseData(y, weights, trials, design.offset, covariate)


def link_covariate(link: Link, table: Table) -> Floats | None:
    """Return the column on which a link depends, if there is one."""
    return None if link.covariate is None else numeric_column(table, link.covariate)


def numeric_column(table: Table, name: str) -> Floats:
    """Return a copy of a column that must hold numbers."""
    column = table.column(name)
    if not isinstance(column, np.ndarray):
        raise DataError(f"The column {name!r} must hold numbers.")
    return np.array(column, dtype=float)


class _Reader:
    def __init__(self, design: Design, response: Response, family: Family) -> None:
        self.design, self.response, self.family = design, response, family
        self.subject = f"The response {response.name!r}"

    def require(self, holds: Any, values: Floats, rule: str, subject: str | None = None) -> None:
        if holds.all():
            return
        weights = self.design.weights
        offenders = np.flatnonzero(~holds if weights is None else ~holds & (weights > 0))
        if len(offenders):
            raise DataError(f"{subject or self.subject} {self._first(offenders, values)}, but it {rule}.")

    def plain(self) -> tuple[Floats, Floats | None, None]:
        y, name = self.response.values, self.family.name
        if self.response.levels is not None:
            self._refuse(f"is a factor or text, with values such as {self.response.levels[0]!r}")
        if y.ndim == 2:
            self._refuse(f"has {y.shape[1]} columns")
        if isinstance(self.family, poisson | negative_binomial):
            self.require(
                y >= 0, y, f"must be a count of 0 or more for the {name} family. Correct or drop such rows"
            )
            self._expect_whole(
                y, self.subject, "Counts are expected; for a rate, model the count with an offset"
            )
        elif isinstance(self.family, Gamma | inverse_gaussian):
            self.require(
                y > 0, y, f"must be positive for the {name} family. Drop such rows, or change the family"
            )
        return y, self.design.weights, None

    def binomial(self) -> tuple[Floats, Floats | None, Floats | None]:
        y, weights, levels = self.response.values, self.design.weights, self.response.levels
        if y.ndim == 2:
            return self._successes_and_failures()
        if levels is not None:
            if len(levels) > 2:
                raise DataError(
                    f"{self.subject} has {len(levels)} levels, among them "
                    f"{', '.join(map(repr, levels[:3]))}, and a binomial response needs two. "
                    f"Say which is the success, as in I({self.response.name} == {levels[-1]!r})."
                )
            return y, weights, None
        is_binary = (y == 0) | (y == 1)
        if is_binary.all():
            return y, weights, None
        remedy = "Write cbind(successes, failures), or give a proportion with the trials as weights="
        self.require(
            (y >= 0) & (y <= 1), y, f"must lie between 0 and 1: successes cannot exceed trials. {remedy}"
        )
        if weights is None:
            self.require(is_binary, y, f"is a proportion with no weights to say of how many trials. {remedy}")
        else:
            successes = np.where(is_binary, 0, y * weights)
            self._expect_whole(
                successes, f"{self.subject} times the weights", "Weights are numbers of trials"
            )
        return y, weights, None

    def _successes_and_failures(self) -> tuple[Floats, Floats, Floats]:
        counts = self.response.values
        if counts.shape[1] != 2:
            raise DataError(
                f"{self.subject} has {counts.shape[1]} columns. Write cbind(successes, failures)."
            )
        successes, failures = counts.T
        if counts.min() < 0:
            self.require(
                successes >= 0, successes, "cannot be negative", f"The successes of {self.response.name}"
            )
            rule = "cannot be negative: the successes exceed the trials there. Correct or drop such rows"
            self.require(failures >= 0, failures, rule, f"The number of failures in {self.response.name}")
        if (counts != np.rint(counts)).any():
            self._expect_whole(successes, f"The successes of {self.response.name}", "Counts are expected")
        trials = successes + failures
        weights = trials if self.design.weights is None else trials * self.design.weights
        return successes / np.where(trials > 0, trials, 1), weights, trials

    def _expect_whole(self, counts: Floats, subject: str, advice: str) -> None:
        offenders = np.flatnonzero(np.abs(counts - np.rint(counts)) > _WHOLE_NUMBER_SLACK)
        if self.design.weights is not None:
            offenders = offenders[self.design.weights[offenders] > 0]
        if len(offenders):
            warn(
                f"{subject} {self._first(offenders, counts)}, which is not a whole number. {advice}.",
                DataWarning,
            )

    def _first(self, offenders: Any, values: Floats) -> str:
        more = f" (one of {len(offenders):,} such rows)" if len(offenders) > 1 else ""
        return f"is {values[offenders[0]]:g} in row {self.design.index[offenders[0]]}{more}"

    def _refuse(self, fault: str) -> NoReturn:
        raise DataError(
            f"{self.subject} {fault}, and the {self.family.name} family needs one column of numbers. "
            "Convert it, or use family='binomial'."
        )
