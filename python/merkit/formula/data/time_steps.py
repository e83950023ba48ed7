"""The levels of a factor as equal steps in time: warnings where they are not, and the places of new ones."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError, DataWarning, warn
from merkit.formula.data.factors import Factor
from merkit.formula.data.levels import Levels
from merkit.formula.data.values import Floats, as_numbers
from merkit.formula.messages import listing

# A hyphen is a minus sign only where it does not join a word, as in "day-1".
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?(?:e[-+]\d+)?)(\D*)")
_ISO_DATE = re.compile(r"\d{4}-(?:0[1-9]|1[0-2])(?:-\d\d(?:[ T][\d:.]+)?)?")
_ROUNDING = 0.035  # of a step, for times such as 0.33, 0.67 and 1
_CLOCK_CHANGES = 2.01 / 24  # in days: one step may be an hour short, and another an hour long


class TimeScale(NamedTuple):
    """The times of an ``ar1`` term.

    Attributes
    ----------
    variable : str
    levels : Levels
        The fitted times, which are one step apart.
    declared : Levels or None
        All the categories of the factor, used or not.
    is_homogeneous : bool
        Whether the times share a variance, so that a new one has it too.
    """

    variable: str
    levels: Levels
    declared: Levels | None
    is_homogeneous: bool

    def steps(self, times: Factor, term: str) -> NDArray[np.int64]:
        """Count each row's steps from the first fitted time. A missing time counts as that one."""
        if times.levels is self.levels:
            return np.maximum(times.codes, 0).astype(np.int64)
        times, count = times.aligned(self.levels), len(self.levels)
        steps = np.arange(len(times.levels), dtype=np.int64)
        if len(times.levels) > count:
            new = times.levels.take(steps[count:])
            if not self.is_homogeneous:
                raise DataError(
                    f"{term} has a variance for each fitted time, and none for {listing(new)}. "
                    "Leave the term out with re_form, or fit it with hom = TRUE."
                )
            found = self._by_value(times.levels)
            found = self._by_category(new) if found is None else found
            is_lost = ~((found < 0) | (found >= count))
            if is_lost.any():
                first, last = self.levels.take(np.array([0, count - 1]))
                raise DataError(
                    f"{term} cannot place the time {listing(new.take(np.flatnonzero(is_lost)))}. A new time "
                    f"must lie whole steps before {first!r} or after {last!r}: either the fitted times are "
                    "equally spaced numbers or dates, or it is an unused category of the fitted column. "
                    "ou(time | g) takes any times."
                )
            steps[count:] = found
        return times.spread(steps, 0)

    def _by_value(self, joined: Levels) -> Floats | None:
        """Place the times after the fitted ones by their values, if those are equally spaced."""
        values, are_days = _values(joined)
        count = len(self.levels)
        if values is None or not np.isfinite(values[:count]).all():
            return None
        gaps = np.diff(values[:count])
        if not (((gaps > 0).all() or (gaps < 0).all()) and _is_even(np.abs(gaps), are_days)):
            return None
        step = gaps.mean()
        places = (values - values[0]) / step
        wobble, new = np.abs(places[:count] - np.arange(count)).max(), places[count:]
        # Labels that were rounded leave the step less sure, the more so the further it is carried.
        slack = 1e-6 + 4 * wobble * (1 + np.abs(new) / (count - 1))
        if are_days and abs(step) > 0.9:
            slack += _CLOCK_CHANGES / 2 / abs(step)
        is_whole = (np.abs(new - np.rint(new)) <= np.minimum(slack, 0.25)) & (np.abs(new) < 2.0**52)
        return np.where(is_whole, np.rint(new), np.nan)

    def _by_category(self, new: Levels) -> Floats:
        """Count the categories from the nearer end of the fitted times."""
        if self.declared is None:
            return np.full(len(new), np.nan)
        fitted, places = self.declared.locate(self.levels), self.declared.locate(new)
        is_known = (places >= 0) & (fitted[0] >= 0) & (np.diff(fitted) > 0).all()
        before = np.where(is_known & (places < fitted[0]), places - fitted[0], np.nan)
        return np.where(is_known & (places > fitted[-1]), places - fitted[-1] + len(fitted) - 1, before)


def warn_unless_even(times: Levels, declared: Levels | None, variable: str, term: str) -> None:
    """Warn unless the levels of an ``ar1`` or ``toep`` term's factor are equal steps in time, in order.

    `declared` has all the categories of its column, which show the gaps where the labels are only words.
    """
    values, are_days = _values(times)
    if values is None:
        if _is_merely_alphabetical(times.labels, is_declared=declared is not None):
            _warn_of_order(times.labels, variable, term)
        if declared is None or ((positions := declared.locate(times)) < 0).any():
            return
        values = positions.astype(np.float64)
    order = np.argsort(values)
    steps = np.diff(values[order])
    if len(steps) < 2:
        return
    if not _is_even(steps, are_days):
        near, far = (times.take(order[step : step + 2]) for step in (steps.argmin(), steps.argmax()))
        warn(
            f"The times of {term} have a gap or uneven steps: it takes {far[0]!r} and {far[1]!r} as one step "
            f"apart, just as it does {near[0]!r} and {near[1]!r}. Its correlation counts the levels that "
            "occur, not the time between them, which ou(time | g) measures.",
            DataWarning,
        )
    if np.ptp(np.diff(order)):
        _warn_of_order(times.labels, variable, term)


def _is_merely_alphabetical(labels: list[str], is_declared: bool) -> bool:
    """Whether words such as "Baseline", "Week 12" and "Week 4" owe their order to the alphabet alone."""
    if len(labels) < 3 or labels != sorted(labels):
        return False
    if not is_declared:
        return len({label[:-1] for label in labels}) > 1  # letters, as in "visit A", do count in that order
    # Categories are sorted by default too, which shows only if some of them are numbered.
    numbers = _as_numbers([label for label in labels if _NUMBERED.fullmatch(label)])
    return numbers is not None and bool((np.diff(numbers) < 0).any())


def _warn_of_order(labels: list[str], variable: str, term: str) -> None:
    which = "the order of text" if labels == sorted(labels) else "an order that is not that of time"
    warn(
        f"{term} takes its times in {which}: {listing([variable + label for label in labels])}. Make "
        "them numbers and use factor(), or make them a Categorical with its categories in order of time.",
        DataWarning,
    )


def _is_even(steps: Floats, are_days: bool) -> bool:
    is_daily = are_days and steps.min() > 0.9
    return not np.ptp(steps) > (_CLOCK_CHANGES if is_daily else _ROUNDING * steps.max())


def _values(times: Levels) -> tuple[Floats | None, bool]:
    """Read times as numbers, if they can be, and say whether those count days."""
    array = times.array
    if array is not None and array.dtype.kind != "M":
        return as_numbers(array), False
    moments = as_dates(times.labels) if array is None else pd.DatetimeIndex(array)
    if moments is None:
        return _as_numbers(times.labels), False
    months = _in_months(moments)
    if months is not None:
        return months, False
    return np.asarray((moments - moments[0]) / pd.Timedelta(days=1), dtype=np.float64), True


def as_dates(labels: list[str]) -> pd.DatetimeIndex | None:
    """Read labels as dates, if all are."""
    if not all(map(_ISO_DATE.fullmatch, labels)):
        return None
    try:
        return pd.DatetimeIndex(np.array(labels, dtype="datetime64[us]"))
    except ValueError:
        return None


def _in_months(moments: pd.DatetimeIndex) -> Floats | None:
    """Count months if the dates keep to one day of the month, since months differ in length."""
    if len(moments) > 12 * (moments.max().year - moments.min().year + 2):
        return None
    # Midnight in another zone is the day before in UTC.
    for shifted in (moments, moments + pd.Timedelta(days=1), moments.round("D")):
        months = np.asarray(12 * shifted.year + shifted.month, dtype=np.float64)
        is_one_day = (shifted.day == np.minimum(shifted.day.max(), shifted.days_in_month)).all()
        if is_one_day and len(np.unique(months)) == len(months):
            return months
    return None


def _as_numbers(labels: list[str]) -> Floats | None:
    """Read durations, and labels such as "3" or "week 3" that differ only in one number."""
    if all(" days " in label for label in labels):
        spans = pd.to_timedelta(labels, errors="coerce")
        return None if spans.hasnans else np.asarray(spans.total_seconds(), dtype=np.float64)
    parts = [match.groups() for label in labels if (match := _NUMBERED.fullmatch(label))]
    if len(parts) < len(labels) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    return np.array([number for _, number, _ in parts], dtype=np.float64)
