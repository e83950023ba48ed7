"""What the core was built with."""

from __future__ import annotations

from merkit import _core


def build_info() -> dict[str, str]:
    """Describe the compiled core, as for a report of a bug or a benchmark.

    Returns
    -------
    dict of str
        The version, and the sparse solver, BLAS, vector instructions and number of threads in use.

    Examples
    --------
    >>> mk.build_info()["version"] == mk.__version__
    True
    """
    return {**_core.build_info(), "threads": str(_core.default_threads())}
