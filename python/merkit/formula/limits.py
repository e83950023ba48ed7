"""The sizes past which a formula or a matrix is refused, before any time is spent on it."""

from __future__ import annotations

import os
from pathlib import Path

from merkit.errors import DataError

MAX_LENGTH = 50_000
"""Characters in a formula."""
MAX_DEPTH = 50
"""Levels of nesting in an expression. A sum is one level, however long."""
MAX_TERMS = 5_000
"""Terms after ``*``, ``^``, ``/`` and ``.`` are expanded."""
MAX_PRODUCTS = 1_000_000
"""Pairs of terms multiplied while expanding, repeats included."""
MAX_COLUMNS = 10_000
"""Columns of one model matrix."""
MAX_DEGREE = 94
"""Degree of a polynomial, a spline or a polynomial contrast."""
LONGEST_TEMPLATE = 16
"""Times of a homogeneous ``ar1`` that have a column each. A longer one has only each row's time."""

_ALWAYS_FITS = 1 << 27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_size() -> float:
    """Return the bytes of memory that the machine or its container has, or infinity if unknown."""
    try:
        size = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, OSError, ValueError):
        return float("inf")
    for path in _CONTAINER_LIMITS:
        try:
            size = min(size, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return size


def is_small(rows: int, columns: int) -> bool:
    """Tell whether a matrix of doubles is too small to need checking."""
    return columns <= MAX_COLUMNS and 8 * rows * columns <= _ALWAYS_FITS


def require_room(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a matrix of doubles that has too many columns or cannot fit in memory."""
    if columns > MAX_COLUMNS:
        raise DataError(f"{what} would have {columns:,} columns; the limit is {MAX_COLUMNS:,}. {remedy}")
    needed = 8 * rows * columns
    if not is_small(rows, columns) and needed > (size := memory_size()):
        raise DataError(
            f"{what} would take {needed / 1e9:,.1f} GB ({rows:,} rows by {columns:,} columns), "
            f"and there are {size / 1e9:,.1f} GB of memory. {remedy}"
        )
