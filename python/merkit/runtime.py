"""What the core was built with."""

from __future__ import annotations

from merkit import _core


def build_info() -> dict[str, str]:
    """Return the core's version, and the sparse solver, BLAS, vector instructions and threads in use."""
    return {**_core.build_info(), "threads": str(_core.default_threads())}
