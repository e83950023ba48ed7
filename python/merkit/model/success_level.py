"""The second level of a two-level response is its success. This warns where that is unlikely to be meant."""

from __future__ import annotations

import re

from merkit.errors import DataWarning, warn

_EVENTS = re.compile(
    r"1|y(es)?|t(rue)?|ja|oui|s[ií]m?|correct|right|succe(ss|eded)|hit|pass(ed)?|present|pos(itive)?|case|event"
    r"|accept(ed)?|agree|approved|detected"
)
_ABSENCES = re.compile(
    r"0|n(o|on|one|ein|ee|ão)?|f(alse)?|wrong|error|fail(ed|ure)?|miss|absent|neg(ative)?|control|censored"
    r"|reject(ed)?|denied"
)
_NEGATIONS = ("no", "not", "non", "un", "in", "im", "dis", "never")


def warn_if_reversed(name: str, failure: str, success: str) -> None:
    """Warn if sorting has put the levels in an order that reverses their meaning, or that R would reverse."""
    if failure > success:  # not sorted, so someone chose this order
        return
    first, second = (re.sub(r"[\W_]+", "", level.casefold()) for level in (failure, success))
    if _ABSENCES.fullmatch(first) or _EVENTS.fullmatch(second) or _negates(first, second):
        return
    if _EVENTS.fullmatch(first) or _ABSENCES.fullmatch(second) or _negates(second, first):
        reason = "that is likely the reverse of what is meant"
    elif first > second:
        reason = "capitals sort first here, and R would take them the other way round"
    else:
        return
    warn(
        f"The model is for the probability that {name!r} is {success!r}, the second of its sorted levels, "
        f"and not {failure!r}: {reason}. Say which is the success, as in I({name} == {failure!r}).",
        DataWarning,
    )


def _negates(word: str, other: str) -> bool:
    return any(word == prefix + other for prefix in _NEGATIONS)
