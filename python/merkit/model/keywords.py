"""What to say of a keyword that a function does not have."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

from merkit.errors import DataError
from merkit.formula.messages import suggestion

_P = ParamSpec("_P")
_R = TypeVar("_R")

_NODES = "Choose it with updateGlmerDevfun(devfun, nAGQ=...); the later stages follow that function."
_CONTROL = "Give it to mkGlmerDevfun or mkLmerDevfun; the later stages inherit it."
_USE_U = "For use.u = TRUE, pass re_form=None."

# Keywords that lme4 has, and what takes their place.
_ADVICE = {
    ("lmer", "family"): "Use glmer for a family.",
    ("lmer", "nAGQ"): "A linear mixed model's likelihood is exact.",
    ("glmer", "REML"): "A generalized model is fitted by maximum likelihood. Use lmer for REML.",
    ("glFormula", "nAGQ"): _NODES,
    ("mkGlmerDevfun", "nAGQ"): _NODES,
    ("optimizeGlmer", "nAGQ"): _NODES,
    ("optimizeGlmer", "stage"): "Leave it out: the second stage is that of updateGlmerDevfun's result.",
    ("glFormula", "control"): _CONTROL,
    ("lFormula", "control"): _CONTROL,
    ("optimizeGlmer", "control"): _CONTROL,
    ("optimizeLmer", "control"): _CONTROL,
    ("mkLmerDevfun", "REML"): "Give it to lFormula.",
    ("bootMer", "use_u"): _USE_U,
    ("simulate", "use_u"): _USE_U,
    ("drop1", "test"): "Leave it out: the likelihood-ratio test is always given.",
    ("confint", "oldNames"): "Leave it out: the rows always have the new names.",
    ("refit", "newresp"): "The new response is y.",
    ("update", "theta"): "Pass family=negative_binomial(theta), or start={'theta': ...}.",
}


class KeywordError(DataError, TypeError):
    """An unknown keyword: bad input to merkit, and a `TypeError` as anywhere in Python."""


def require_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an unknown keyword, with the nearest known one."""
    for name in given:
        if name not in known:
            advice = _ADVICE.get((function, name)) or suggestion(name, known).strip()
            advice = advice or f"It takes {', '.join(known) or 'none'}."
            raise KeywordError(f"{function}() has no keyword {name!r}. {advice}") from None


def explains_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Improve Python's error for an unknown keyword. Nothing is checked until a call has failed."""

    @functools.wraps(function)
    def call(*args: _P.args, **keywords: _P.kwargs) -> _R:
        try:
            return function(*args, **keywords)
        except TypeError:
            parameters = inspect.signature(function).parameters.values()
            known = [p.name for p in parameters if p.name != "self" and p.kind != p.VAR_POSITIONAL]
            require_keywords(function.__name__, keywords, known)
            raise

    return call
