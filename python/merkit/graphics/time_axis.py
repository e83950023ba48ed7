"""Dates and durations along a horizontal axis. Import this only to draw: it needs matplotlib at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates

from merkit.model.arguments import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECONDS_IN = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}


class _SpacedDates(dates.AutoDateLocator):
    """Leaves out the tick at the end of a month that would crowd the first of the next."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())  # type: ignore[no-untyped-call]
        gaps = np.diff(ticks)
        return ticks[np.r_[gaps > 0.6 * gaps.max(), True]] if len(gaps) else ticks


def lay_out(ax: Axes, values: Sequence[Any]) -> tuple[Floats, str]:
    """Prepare the axis for numbers, dates or durations. Return their places, and their unit or time zone."""
    kind = pd.api.types.infer_dtype(values)
    if kind.startswith("timedelta"):
        seconds = pd.to_timedelta(list(values)).total_seconds().to_numpy()
        units = (unit for unit, size in _SECONDS_IN.items() if np.abs(seconds).max() >= 3 * size)
        unit = next(units, "milliseconds")
        return seconds / _SECONDS_IN[unit], unit
    if not kind.startswith("date"):
        return np.asarray(values, dtype=float), ""
    moments = pd.DatetimeIndex(list(values))
    zone = moments.tz or "UTC"  # which leaves times that have no zone as they are
    locator = _SpacedDates(zone, minticks=2, maxticks=7)  # type: ignore[no-untyped-call]
    ax.xaxis_date(zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    in_utc = pd.to_datetime(moments, utc=True).tz_localize(None).to_numpy()
    return dates.date2num(in_utc), str(moments.tz or "")  # type: ignore[no-untyped-call]
