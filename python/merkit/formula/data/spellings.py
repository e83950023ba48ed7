"""Recognizes numbers, dates and missing values that were read as text."""

from __future__ import annotations

import re
import string
from collections import defaultdict
from collections.abc import Sequence
from itertools import filterfalse

from merkit.formula.messages import listing

# "None" and "missing" are not among these: they are as often a dose, or a category made on purpose.
MISSING_MARKERS = frozenset(
    (
        *("", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "\\N"),
        *("NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NaT", "-nan"),
        *("NULL", "null", "Null", "(null)", "<null>", "<NULL>"),
        *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NV"),  # Excel
        *(f".{letter}" for letter in string.ascii_letters + "_"),  # Stata and SAS
    )
)
_NOT_MEASURED = {
    "nd",
    "n.d.",
    "n.d",
    "n/d",
    "bdl",
    "bql",
    "blq",
    "lod",
    "loq",
    "<lod",
    "<loq",
    "<dl",
    "missing",
}

# Up to this many labels, such as periods "1" to "4" or the doses "none", "5" and "10", may be so on purpose.
_FEW_LABELS = 12
# Fewer plain numbers than this beside "<1" or ">2" are bands.
_FEW_BANDS = 5

_DIGITS = r"(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_GROUPED = r"\d{1,3}(?:[\s'\u2019_]\d{3})+(?:[.,]\d+)?"
_NUMBER = rf"[-+\u2212\u2013]?(?:{_GROUPED}|{_DIGITS})"
_CURRENCY = r"(?:[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20bf]|USD|EUR|GBP|CHF)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _MONTH_NUMBER, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[0-2])", r"(?:1[6-9]|2[01])\d\d"
_DATES = (
    rf"{_YEAR}[-/.]{_MONTH_NUMBER}[-/.]{_DAY}",
    rf"{_YEAR}-(?:0[1-9]|1[0-2])",
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}",
    rf"{_DAY}[/.]{_DAY}[/.]\d\d",
    rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*(?:{_YEAR}|\d\d)",
    rf"{_MONTH} {_DAY},? {_YEAR}",
)
_TIME = r"(?:[T :]\s?\d\d?:\d\d[\d:.]*\s?(?:[AaPp][Mm]|Z|UTC|[-+]\d\d:?\d\d)?)?"

_EITHER_COMMA = "commas for thousands or decimals"  # which any other label with a comma settles
_PLAIN = re.compile(r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*")
# The first pattern that a label matches says why it was not read as a number.
_FORMS = {
    cause: re.compile(pattern)
    for cause, pattern in {
        "dates": f"(?:{'|'.join(_DATES)}){_TIME}",
        "thousands separators": r"[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:[.,]\d{3}){2,}(?:,\d+)?)",
        _EITHER_COMMA: r"[-+]?[1-9]\d{0,2},\d{3}",
        "decimal commas": r"[-+]?(?:\d*|\d{1,3}\.\d{3}),\d+(?:[eE][-+]?\d+)?",
        "spaces or apostrophes between the thousands": rf"[-+]?{_GROUPED}",
        "a minus sign that is not the ASCII hyphen": rf"(?=[\u2212\u2013]){_NUMBER}",
        "percent signs": rf"{_NUMBER}\s*[%\u2030]",
        "currency signs": rf"[-+\u2212(]?(?:{_CURRENCY}\s*{_NUMBER}|{_NUMBER}\s*{_CURRENCY})\)?",
        "limits": rf"[<>\u2264\u2265]=?\s*{_NUMBER}",
        "units": rf"{_NUMBER}\s+[^\s\d]{{1,6}}|[-+]?\d+[.,]\d+[^\s\d]{{1,6}}",
    }.items()
}


def looks_like_numbers(labels: Sequence[str]) -> str | None:
    """Say why text that seems to be numbers or dates was not read as such.

    Returns
    -------
    str or None
        A phrase such as ``"decimal commas, as in '249,56'"``, or None if the labels seem to be categories.
    """
    labels = list(labels)
    plain = list(filter(_PLAIN.fullmatch, labels))
    forms: dict[str, list[str]] = defaultdict(list)
    markers: list[str] = []
    words: list[str] = []
    most_words = max(1, len(labels) // 11)
    for label in filterfalse(_PLAIN.fullmatch, labels):
        text = label.strip()
        if text in MISSING_MARKERS or text.casefold() in _NOT_MEASURED:
            markers.append(label)
        elif cause := next((cause for cause, form in _FORMS.items() if form.fullmatch(text)), None):
            forms[cause].append(label)
        else:
            words.append(label)
            if len(words) > most_words:
                return None
    limits = forms.pop("limits", [])
    count = len(plain) + sum(map(len, forms.values()))
    is_many, fractions = count > _FEW_LABELS, [label for label in plain if "." in label]
    is_category = any(word.strip()[:1].isalpha() or word.endswith("+") for word in words)
    if count < 2 or (not is_many and (is_category or "units" in forms)):
        return None
    if forms:
        cause = max(forms, key=lambda cause: 0 if cause == _EITHER_COMMA else len(forms[cause]))
        return f"{cause}, as in {forms[cause][0]!r}"
    if limits and (fractions or count >= _FEW_BANDS):
        return f"limits, as in {limits[0]!r}"
    if (markers and not words) or (words and (is_many or fractions)):
        return f"numbers stored as text, apart from {listing(sorted(markers + words), 3)}"
    return f"numbers stored as text, as in {(fractions or plain)[0]!r}" if is_many or fractions else None
