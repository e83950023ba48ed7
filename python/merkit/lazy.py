"""`functools.cached_property` as it is from Python 3.12 on.

Before that, all instances of a class share one lock. Taking it shows in the time of a small fit, and threads
that work on different fits wait for each other. This file can go when 3.12 is the oldest Python supported.
"""

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """A property that is computed on first use, and then kept in the instance."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            # Threads that compute it at the same time all get the first result.
            return instance.__dict__.setdefault(self.attrname, self.func(instance))
