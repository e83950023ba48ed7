"""What to say of a call whose arguments do not match the function's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

from merkit.errors import DataError
from merkit.formula.messages import suggestion

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Class = TypeVar("_Class", bound=type)

_NODES = "Choose it with updateGlmerDevfun(devfun, nAGQ=...); the later stages follow that function."
_CONTROL = "Give it to mkGlmerDevfun or mkLmerDevfun; the later stages inherit it."
_USE_U = "For use.u = TRUE, pass re_form=None."

_IN_FORMULA = "Random effects go in the formula, as in 'y ~ x + (1 + x | group)'."
# Keywords that lme4 or statsmodels has, and what takes their place.
_ADVICE = {
    ("lmer", "family"): "Use glmer for a family.",
    ("lmer", "ziformula"): "Use glmer, with a family for counts or for a positive response.",
    ("lmer", "nAGQ"): "A linear mixed model's likelihood is exact.",
    ("glmer", "REML"): "A generalized model is fitted by maximum likelihood. Use lmer for REML.",
    ("glmer", "sigma"): "Use lmer for a known residual SD.",
    ("glFormula", "sigma"): "Use lFormula for a known residual SD.",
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
    **{
        (fit, name): _IN_FORMULA
        for fit in ("lmer", "glmer")
        for name in ("groups", "re_formula", "vc_formula")
    },
    ("confint", "alpha"): "Pass level=1 - alpha.",
    ("predict", "exog"): "The new rows are newdata.",
    ("refit", "newresp"): "The new response is y.",
    ("update", "theta"): "Pass family=negative_binomial(theta), or start={'theta': ...}.",
}


class KeywordError(DataError, TypeError):
    """An unknown keyword or a missing argument: bad input, and a `TypeError` as anywhere in Python."""


def require_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an unknown keyword, with the nearest known one."""
    for name in given:
        if name not in known:
            advice = _ADVICE.get((function, name)) or suggestion(name, known).strip()
            advice = advice or f"It takes {', '.join(known) or 'none'}."
            raise KeywordError(f"{function}() has no keyword {name!r}. {advice}") from None


def explains_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Improve Python's error for arguments that do not match. Nothing is checked until a call has failed."""

    @functools.wraps(function)
    def call(*args: _P.args, **keywords: _P.kwargs) -> _R:
        try:
            return function(*args, **keywords)
        except TypeError:
            _require_match(function, args, keywords)
            raise

    return call


def explains_methods(cls: _Class) -> _Class:
    """Apply `explains_keywords` to each public method of a class."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, explains_keywords(member))
    return cls


def _require_match(function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    signature = inspect.signature(function)
    name = type(args[0]).__name__ if function.__name__ == "__init__" else function.__name__
    parameters = [p for p in signature.parameters.values() if p.name != "self" and p.kind != p.VAR_POSITIONAL]
    if all(p.kind != p.VAR_KEYWORD for p in parameters):
        require_keywords(name, keywords, [p.name for p in parameters])
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise KeywordError(
            f"{name}(): {error}. It takes {', '.join(p.name for p in parameters) or 'none'}."
        ) from None
