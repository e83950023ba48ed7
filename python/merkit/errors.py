"""The exceptions and warnings that merkit raises."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_WITHHELD: ContextVar[list[str] | None] = ContextVar("merkit_withheld", default=None)


class MerkitError(Exception):
    """The base of every error that merkit raises on purpose."""


class FormulaError(MerkitError, ValueError):
    """A formula that cannot be read, or that describes no model. It is a ``ValueError`` too."""


class DataError(MerkitError, ValueError):
    """Data or arguments that do not suit the model. It is a ``ValueError`` too.

    For an unknown keyword or a missing argument, it is also a ``TypeError``.
    """


class FitError(MerkitError, RuntimeError):
    """A fit, or a computation on one, that cannot be made. It is a ``RuntimeError`` too."""


class MerkitWarning(UserWarning):
    """The base of every warning that merkit gives. It is a ``UserWarning``."""


class ConvergenceWarning(MerkitWarning):
    """A search stopped short of an optimum, or some of many refits failed."""


class SingularFitWarning(MerkitWarning):
    """The best fit lies on a boundary, such as a variance of zero, or leaves a parameter unidentified."""


class RankDeficiencyWarning(MerkitWarning):
    """Some columns of the fixed effects were combinations of the others, and were dropped."""


class SeparationWarning(MerkitWarning):
    """Some parameters have no finite estimate, as when a level of a factor has only zeros."""


class DataWarning(MerkitWarning):
    """The data can be used, but may not be what was meant."""


def warn(message: str, category: type[MerkitWarning]) -> None:
    """Give a warning that points at the first caller outside merkit."""
    if (withheld := _WITHHELD.get()) is not None:
        withheld.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Withhold merkit's warnings in this thread, and yield the list that takes their messages.

    ``warnings.catch_warnings`` would act on all threads.
    """
    withheld: list[str] = []
    token = _WITHHELD.set(withheld)
    try:
        yield withheld
    finally:
        _WITHHELD.reset(token)
