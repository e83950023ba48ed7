"""The kinds of response that a family can have, and how each is read from the left side of a formula."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from merkit.errors import DataError, DataWarning, warn
from merkit.formula import Design, Response, looks_like_numbers
from merkit.model.arguments import Floats
from merkit.model.success_level import warn_if_reversed

Reading: TypeAlias = tuple[Floats, Floats | None, Floats | None]
"""The response, the weights and the trials, as `ResponseData` holds them."""

_WHOLE_NUMBER_SLACK = 1e-3


class ResponseCheck:
    """A response to be read, with the means to name the rows that are at fault."""

    def __init__(self, design: Design, response: Response, family: str, has_zi: bool = False) -> None:
        self.design, self.response, self.family, self.has_zi = design, response, family, has_zi
        self.subject = f"The response {response.name!r}"

    def require(self, holds: Any, values: Floats, rule: str, subject: str | None = None) -> None:
        """Refuse the first row of positive weight in which a rule does not hold."""
        if np.count_nonzero(holds) < len(holds) and (fault := self._first(~holds, values)):
            raise DataError(f"{subject or self.subject} {fault}, but it {rule}.")

    def expect_whole(self, counts: Floats, subject: str, advice: str) -> None:
        """Warn of counts that are not whole numbers."""
        rounded = np.rint(counts)
        if not np.count_nonzero(counts != rounded):
            return
        if fault := self._first(np.abs(counts - rounded) > _WHOLE_NUMBER_SLACK, counts):
            warn(f"{subject} {fault}, which is not a whole number. {advice}.", DataWarning)

    def require_whole(self, counts: Floats, advice: str, subject: str | None = None) -> None:
        """Refuse numbers that are not whole, where the density has no meaning for them."""
        rule = f"must be a whole number for the {self.family} family. {advice}"
        self.require(counts == np.rint(counts), counts, rule, subject)

    def refuse_numbers_as_text(self) -> None:
        """Name the cause where a response of numbers was read as text."""
        if cause := looks_like_numbers(self.response.levels or ()):
            raise DataError(
                f"{self.subject} is text that looks like numbers, with {cause}. Convert it to numbers."
            )

    def _first(self, is_faulty: Any, values: Floats) -> str | None:
        weights = self.design.weights
        rows = np.flatnonzero(is_faulty if weights is None else is_faulty & (weights > 0))
        if not len(rows):
            return None
        more = f" (one of {len(rows):,} such rows)" if len(rows) > 1 else ""
        return f"is {_shown(values[rows[0]])} in row {self.design.index[rows[0]]}{more}"


def _shown(value: float) -> str:
    """Write a value briefly, unless it would then pass for a whole number."""
    brief = f"{value:g}"
    return repr(float(value)) if float(brief).is_integer() and not float(value).is_integer() else brief


class Support:
    """One column of numbers. This base class assumes no more, and serves a family that declares nothing.

    Attributes
    ----------
    is_discrete : bool or None
        Whether the likelihood is a probability and not a density; None if that is unknown.
    limits : tuple of float or None
        The responses at the ends of the mean's range; None if they are unknown.
    has_trials : bool
        Whether the response is a proportion of the weights.
    weights_are_frequencies : bool
        Whether weights only multiply the log-density, and so leave a row's distribution as it is.
    has_zeros : bool
        Whether a response of zero has a positive probability. If not, a ``ziformula`` makes a hurdle.
    may_inflate : bool
        Whether a ``ziformula`` has a meaning.
    edges : dict
        For each built-in link that reaches a limit at a finite eta, the range of eta.
    """

    is_discrete: bool | None = None
    limits: tuple[float, ...] | None = None
    has_trials = False
    weights_are_frequencies = False
    has_zeros = True
    may_inflate = True
    edges: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def read(self, check: ResponseCheck) -> Reading:
        """Check the response, and put it in the form that the core takes."""
        y, levels = check.response.values, check.response.levels
        if levels is None and y.ndim == 1:
            self._check_values(check, y)
            return y, check.design.weights, None
        check.refuse_numbers_as_text()
        fault = f"is a factor or text, with values such as {levels[0]!r}" if levels else "has 2 columns"
        other = ", or use family='binomial'" if levels is None or len(levels) == 2 else ""
        raise DataError(
            f"{check.subject} {fault}, and the {check.family} family needs one column of numbers. "
            f"Convert it{other}."
        )

    def admits(self, mu: Floats) -> Any:
        """Return which of these means are in range."""
        return True

    def just_below(self, y: Floats, weights: Floats) -> Floats:
        """Return values such that the response can take none between them and `y`."""
        return np.nextafter(y, -np.inf)

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        """Refuse values outside the support."""


class _Real(Support):
    is_discrete, limits, may_inflate = False, (), False


class _RealWithFrequencies(_Real):
    weights_are_frequencies = True


class _Positive(Support):
    is_discrete, limits, has_zeros = False, (), False

    def admits(self, mu: Floats) -> Any:
        return mu > 0

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        rule = f"must be positive for the {check.family} family"
        check.require(y >= 0, y, f"{rule}. Drop such rows, or change the family")
        if not check.has_zi:
            remedy = "Model the zeros as a hurdle with ziformula='~1', or change the family to 'tweedie'"
            check.require(y > 0, y, f"{rule}. {remedy}")


class _NonNegative(Support):
    is_discrete, limits, weights_are_frequencies = False, (0.0,), True

    def admits(self, mu: Floats) -> Any:
        return mu > 0

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        rule = f"must be 0 or more for the {check.family} family. Drop such rows, or change the family"
        check.require(y >= 0, y, rule)


class _ClosedUnit(Support):
    is_discrete, limits, weights_are_frequencies = False, (0.0, 1.0), True

    def admits(self, mu: Floats) -> Any:
        return (mu >= 0) & (mu <= 1)

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        remedy = "Divide it by its greatest possible value"
        check.require(self.admits(y), y, f"must lie between 0 and 1 for the {check.family} family. {remedy}")


class _OpenUnit(_ClosedUnit):
    limits, has_zeros = (), False  # type: ignore[assignment]

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        super()._check_values(check, y)
        rule = f"must lie strictly between 0 and 1 for the {check.family} family. Use family='ordbeta'"
        check.require(y < 1, y, f"{rule}, which allows both")
        if not check.has_zi:
            check.require(y > 0, y, f"{rule}, or model the zeros as a hurdle with ziformula='~1'")


class _Counts(Support):
    is_discrete, limits, weights_are_frequencies = True, (0.0,), True
    edges: Mapping[str, tuple[float, float]] = MappingProxyType({"identity": (0.0, np.inf)})

    def admits(self, mu: Floats) -> Any:
        return mu >= 0

    def just_below(self, y: Floats, weights: Floats) -> Floats:
        return np.ceil(y) - 1

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        rule = f"must be a count of 0 or more for the {check.family} family. Correct or drop such rows"
        check.require(y >= 0, y, rule)
        self._check_whole(check, y)

    def _check_whole(self, check: ResponseCheck, y: Floats) -> None:
        check.expect_whole(
            y, check.subject, "Counts are expected; for a rate, model the count with an offset"
        )


class _WholeCounts(_Counts):
    edges = MappingProxyType({})

    def _check_whole(self, check: ResponseCheck, y: Floats) -> None:
        check.require_whole(
            y, "For a rate, model the count with an offset; for an amount, use family='tweedie'"
        )


class _PositiveCounts(_WholeCounts):
    limits, has_zeros = (1.0,), False

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        super()._check_values(check, y)
        if not check.has_zi:
            remedy = (
                "Model the zeros as a hurdle with ziformula='~1', or use the family that is not truncated"
            )
            check.require(y > 0, y, f"must be 1 or more for the {check.family} family. {remedy}")


class _Trials(Support):
    is_discrete, limits, has_trials = True, (0.0, 1.0), True
    edges = MappingProxyType({"log": (-np.inf, 0.0), "identity": (0.0, 1.0)})

    def read(self, check: ResponseCheck) -> Reading:
        y, levels = check.response.values, check.response.levels
        if y.ndim == 2:
            return self._successes_and_failures(check)
        if levels is None:
            self._check_values(check, y)
        else:
            self._check_levels(check, levels)
        return y, check.design.weights, None

    def admits(self, mu: Floats) -> Any:
        return (mu >= 0) & (mu <= 1)

    def just_below(self, y: Floats, weights: Floats) -> Floats:
        return y - 1 / np.maximum(weights, 1)

    def _check_levels(self, check: ResponseCheck, levels: tuple[str, ...]) -> None:
        if len(levels) > 2:
            check.refuse_numbers_as_text()
            raise DataError(
                f"{check.subject} has {len(levels)} levels, among them "
                f"{', '.join(map(repr, levels[:3]))}, and a binomial response needs two. "
                f"Say which is the success, as in I({check.response.name} == {levels[-1]!r})."
            )
        if len(levels) == 2:
            warn_if_reversed(check.response.name, *levels)

    def _check_values(self, check: ResponseCheck, y: Floats) -> None:
        is_binary, weights = (y == 0) | (y == 1), check.design.weights
        if is_binary.all():
            return
        remedy = "Write cbind(successes, failures), or give a proportion with the trials as weights="
        check.require(
            self.admits(y), y, f"must lie between 0 and 1: successes cannot exceed trials. {remedy}"
        )
        if weights is None:
            check.require(
                is_binary,
                y,
                f"is a proportion with no weights to say of how many trials. {remedy}. "
                "If it is no count out of a total, use family='beta_family'",
            )
        else:
            successes = np.where(is_binary, 0, y * weights)
            check.expect_whole(
                successes, f"{check.subject} times the weights", "Weights are numbers of trials"
            )

    def _successes_and_failures(self, check: ResponseCheck) -> Reading:
        counts, name, weights = check.response.values, check.response.name, check.design.weights
        if counts.shape[1] != 2:
            raise DataError(
                f"{check.subject} has {counts.shape[1]} columns. Write cbind(successes, failures)."
            )
        successes, failures = counts[:, 0], counts[:, 1]
        if np.count_nonzero(counts < 0):
            check.require(successes >= 0, successes, "cannot be negative", f"The successes of {name}")
            rule = "cannot be negative: the successes exceed the trials there. Correct or drop such rows"
            check.require(failures >= 0, failures, rule, f"The number of failures in {name}")
        check.expect_whole(successes, f"The successes of {name}", "Counts are expected")
        trials = successes + failures
        return (
            successes
            / (trials if np.count_nonzero(trials) == len(trials) else np.where(trials > 0, trials, 1)),
            trials if weights is None else trials * weights,
            trials,
        )


class _Categories(Support):
    """The family reads these itself, since it must know which categories there are."""

    is_discrete, limits, weights_are_frequencies, may_inflate = True, (), True, False


UNDECLARED = Support()
SUPPORTS = {
    "real": _Real(),
    "positive": _Positive(),
    "nonnegative": _NonNegative(),
    "unit": _OpenUnit(),
    "counts": _Counts(),
    "trials": _Trials(),
}
# Those that only built-in families have.
REAL_WITH_FREQUENCIES, CLOSED_UNIT, CATEGORIES = _RealWithFrequencies(), _ClosedUnit(), _Categories()
WHOLE_COUNTS, POSITIVE_COUNTS = _WholeCounts(), _PositiveCounts()
