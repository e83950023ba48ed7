"""Warnings for text columns that are probably not what was meant.

A factor may have a million labels, so they are searched as one string, and one by one only to name a fault.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

from merkit.errors import DataWarning, warn
from merkit.formula.data.factors import Factor
from merkit.formula.data.spellings import MISSING_MARKERS, looks_like_numbers
from merkit.formula.messages import listing

_SEPARATOR = "\0"
_PRINTED_ALIKE = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-"),
    **dict.fromkeys("\u2018\u2019\u02bc", "'"),
    **dict.fromkeys(map(chr, (0x034F, *range(0xFE00, 0xFE10))), ""),  # marks that choose a glyph
}
_ASCII_BLANKS = [chr(code) for code in (*range(1, 33), 127)]
_WHOLE_NUMBER = re.compile(r"(?<=\0)(-?)0*(\d+)(?:\.0+)?(?=\0)")
_FEW = 100
_PLAIN_COUNTS = re.compile(r"[1-9][0-9]*(?:\0[1-9][0-9]*)*")  # the usual labels of groups, quickly cleared
_MARKERS_IN_ANY_CASE = MISSING_MARKERS | {marker.casefold() for marker in MISSING_MARKERS}
_REGIONS = {"EU", "EMEA", "APAC", "LATAM", "ROW", "ASIA", "EUR"}


def warn_if_numbers(factor: Factor, name: str) -> bool:
    """Warn if a text predictor looks like numbers or dates that were not read as such, and say if it did."""
    cause = looks_like_numbers(factor.levels.labels)
    if cause is not None:
        kind = "dates" if cause.startswith("dates") else "numbers"
        warn(
            f"{name!r} is text, so it enters as a factor of {len(factor.levels):,} levels, but its values "
            f"look like {kind} ({cause}). Convert it to {kind}, or write factor() around it if a factor "
            "is meant.",
            DataWarning,
        )
    return cause is not None


def warn_of_odd_labels(factor: Factor, name: str, meant: Collection[str]) -> None:
    """Warn of levels that mark missing values or look like another level, other than those in `meant`."""
    if not factor.levels.may_be_text:
        return
    labels = factor.levels.labels
    joined = _SEPARATOR.join(labels)
    if joined.count(_SEPARATOR) >= len(labels):
        joined = _SEPARATOR.join(label.replace(_SEPARATOR, " ") for label in labels)
    elif len(labels) <= _FEW and _PLAIN_COUNTS.fullmatch(joined) and MISSING_MARKERS.isdisjoint(labels):
        return
    visible = _visible(joined)
    # Labels of one case throughout cannot differ in it.
    is_upper = visible.isascii() and visible.upper() == visible
    folded = _with_plain_numbers(visible if is_upper else visible.casefold(), len(labels))
    if folded == joined:
        may_have_markers = not MISSING_MARKERS.isdisjoint(labels)
    else:
        keys = folded.split(_SEPARATOR)
        distinct = set(keys)
        if len(distinct) < len(keys):
            _warn_of_lookalikes(labels, keys, name, meant)
        may_have_markers = not distinct.isdisjoint(_MARKERS_IN_ANY_CASE)
    if may_have_markers:
        _warn_of_markers(labels, visible.split(_SEPARATOR), name, meant)


def _visible(text: str) -> str:
    """Keep only what a reader sees: no spaces or format characters, and one form of each letter."""
    if text.isascii() and text.replace(_SEPARATOR, "").isalnum():
        return text
    replacements = dict.fromkeys(_ASCII_BLANKS, "")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        beyond_ascii = text.encode("utf-8", "surrogatepass").translate(None, bytes(range(128)))
        for character in set(beyond_ascii.decode("utf-8", "surrogatepass")):
            is_blank = character.isspace() or unicodedata.category(character) in ("Cc", "Cf")
            if is_blank or character in _PRINTED_ALIKE:
                replacements[character] = _PRINTED_ALIKE.get(character, "")
    for character, replacement in replacements.items():
        if character in text:
            text = text.replace(character, replacement)
    return text


def _with_plain_numbers(joined: str, count: int) -> str:
    """Write 308.0 and 0308 as 308. Other fractions stay, since 1.1 and 1.10 may be two plots of one block."""
    padded = _SEPARATOR + joined + _SEPARATOR
    is_one_width = padded[:: padded.index(_SEPARATOR, 1)] == _SEPARATOR * (count + 1)
    has_zeros = ("." in joined and ".0" in joined) or (not is_one_width and _SEPARATOR + "0" in padded)
    return _WHOLE_NUMBER.sub(lambda match: match[1] + match[2], padded)[1:-1] if has_zeros else joined


def _warn_of_markers(labels: list[str], bare: list[str], name: str, meant: Collection[str]) -> None:
    others = set(bare) - MISSING_MARKERS
    markers = [
        label
        for label, text in zip(labels, bare, strict=True)
        if text in MISSING_MARKERS and label not in meant and not _is_real_level(text, others)
    ]
    if markers:
        warn(
            f"{name!r} has the level{'s' * (len(markers) > 1)} {listing(markers, 4)}, which may mark missing "
            "values but count as data. Replace such entries by None, as na_values= does when pandas reads a "
            "file, or rename the level if it is real.",
            DataWarning,
        )


def _is_real_level(marker: str, others: set[str]) -> bool:
    """Tell whether the other labels make sense of a marker, as "EU" does of "NA", and "+" of "-"."""
    if marker in ("-", "--", "---"):
        return "+" in others
    if marker not in ("NA", "na") or not others:
        return False
    is_alike = all(
        len(label) == 2 and label.isalpha() and label.isupper() == marker.isupper() for label in others
    )
    are_genotypes = is_alike and set("".join(others)) <= set("ACGT")
    return (is_alike and not are_genotypes and others != {"no"}) or not _REGIONS.isdisjoint(others)


def _warn_of_lookalikes(labels: list[str], keys: list[str], name: str, meant: Collection[str]) -> None:
    seen: dict[str, str] = {}
    for label, key in zip(labels, keys, strict=True):
        earlier = seen.setdefault(key, label)
        if earlier == label or not key or (earlier in meant and label in meant):
            continue
        show, difference = repr, "in case or spaces"
        if "".join(earlier.casefold().split()) != "".join(label.casefold().split()):
            is_number = key.lstrip("-").isdigit() and (earlier + label).isprintable()
            show, difference = ascii, "in how the number is written" if is_number else "invisibly"
        warn(
            f"{name!r} has the levels {show(earlier)} and {show(label)}, which differ only {difference} "
            "and count as different. If they are the same, clean the column first.",
            DataWarning,
        )
        return
