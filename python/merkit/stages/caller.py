"""What the user's code calls the data, for the printed fit."""

from __future__ import annotations

import inspect
import sys
from typing import Any

_ENTRY_PACKAGES = ("merkit.api", "merkit.stages", "merkit.model")


def name_in_caller(data: Any) -> str | None:
    """Find a variable that holds `data` in the first frame outside merkit."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__package__") in _ENTRY_PACKAGES:
        frame = frame.f_back
    variables, code = frame.f_locals, frame.f_code
    names = [
        name for name, value in list(variables.items()) if value is data and not str(name).startswith("_")
    ]
    # Before Python 3.13 that left a snapshot on a function's frame, which would keep its variables alive.
    # The frame, this function and getrefcount hold it; anyone else, such as a debugger, may be reading it.
    if (
        sys.version_info < (3, 13)
        and code.co_flags & inspect.CO_OPTIMIZED
        and sys.getrefcount(variables) <= 3
    ):
        for name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
            variables.pop(name, None)
    return names[0] if names else None
