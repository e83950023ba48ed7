"""What the rest of a model needs to know of a smooth."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve or surface of a model."""

    label: str
