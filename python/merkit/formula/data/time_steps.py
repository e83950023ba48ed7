"""Warnings for times that ``ar1`` takes as one step apart although they are not."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from merkit.errors import DataWarning, warn
from merkit.formula.data.levels import Levels
from merkit.formula.data.values import Floats
from merkit.formula.messages import listing

# A hyphen is a minus sign only where it does not join a word, as in "day-1".
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?(?:e[-+]\d+)?)(\D*)")
_ISO_DATE = re.compile(r"\d{4}-(?:0[1-9]|1[0-2])(?:-\d\d(?:[ T][\d:.]+)?)?")
_ROUNDING = 0.035  # of a step, for times such as 0.33, 0.67 and 1
_CLOCK_CHANGES = 2.01 / 24  # in days: one step may be an hour short, and another an hour long


def warn_unless_even(times: Levels, declared: Levels | None, variable: str, term: str) -> None:
    """Warn unless the levels of an ``ar1`` term's factor are equal steps in time, in order.

    `declared` has all the categories of its column, which show the gaps where the labels are only words.
    """
    labels = times.labels
    moments = _as_dates(labels)
    values = _as_numbers(labels) if moments is None else _in_days_or_months(moments)
    if values is None:
        if declared is None or ((positions := declared.locate(times)) < 0).any():
            return
        values = positions.astype(np.float64)
    order = np.argsort(values)
    steps = np.diff(values[order])
    if len(steps) < 2:
        return
    is_daily = moments is not None and steps.min() > 0.9
    if np.ptp(steps) > (_CLOCK_CHANGES if is_daily else _ROUNDING * steps.max()):
        near, far = (
            [labels[at] for at in order[step : step + 2]] for step in (steps.argmin(), steps.argmax())
        )
        warn(
            f"The times of {term} have a gap or uneven steps: it takes {far[0]!r} and {far[1]!r} as one step "
            f"apart, just as it does {near[0]!r} and {near[1]!r}. Its correlation counts the levels that "
            "occur, not the time between them.",
            DataWarning,
        )
    if np.ptp(np.diff(order)):
        which = "the order of text" if labels == sorted(labels) else "an order that is not that of time"
        warn(
            f"{term} takes its times in {which}: {listing([variable + label for label in labels])}. Make "
            "them numbers and use factor(), or make them a Categorical with its categories in order of time.",
            DataWarning,
        )


def _as_dates(labels: list[str]) -> pd.DatetimeIndex | None:
    if not all(map(_ISO_DATE.fullmatch, labels)):
        return None
    try:
        return pd.DatetimeIndex(np.array(labels, dtype="datetime64[us]"))
    except ValueError:
        return None


def _in_days_or_months(moments: pd.DatetimeIndex) -> Floats:
    """Count months if the dates keep to one day of the month, since months differ in length."""
    # Midnight in another zone is the day before in UTC.
    for shifted in (moments, moments + pd.Timedelta(days=1), moments.round("D")):
        months = np.asarray(12 * shifted.year + shifted.month, dtype=np.float64)
        is_one_day = (shifted.day == np.minimum(shifted.day.max(), shifted.days_in_month)).all()
        if is_one_day and len(np.unique(months)) == len(months):
            return months
    return np.asarray((moments - moments[0]) / pd.Timedelta(days=1), dtype=np.float64)


def _as_numbers(labels: list[str]) -> Floats | None:
    """Read durations, and labels such as "3" or "week 3" that differ only in one number."""
    if all(" days " in label for label in labels):
        spans = pd.to_timedelta(labels, errors="coerce")
        return None if spans.hasnans else np.asarray(spans.total_seconds(), dtype=np.float64)
    parts = [match.groups() for label in labels if (match := _NUMBERED.fullmatch(label))]
    if len(parts) < len(labels) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    return np.array([number for _, number, _ in parts], dtype=np.float64)
