"""The printed table of variance components."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from merkit.reports.formatting import format_numbers
from merkit.reports.term_covariance import TermCovariance

# A toep or rr term with more effects than the first number shows only as many as the second.
_MANY_EFFECTS, _FIRST_EFFECTS = 24, 10


@dataclass
class _Line:
    """A row of the table. `further` has the cells of the columns that only some structures need."""

    name: str
    sd: float | None
    group: str = ""
    correlations: list[str] = field(default_factory=list)
    further: dict[str, str] = field(default_factory=dict)


def variance_cells(
    terms: Mapping[str, TermCovariance],
    sigma: float | None,
    is_sigma_known: bool,
    digits: int,
    variance: bool,
    sd: bool,
) -> list[list[str]]:
    """Return the header and the rows."""
    lines = []
    for group, term in terms.items():
        own = _lines(term, digits)
        own[0].group = group
        lines += own
    if sigma is not None:
        lines.append(_Line("(known)" * is_sigma_known, sigma, "Residual"))
    columns = [["Groups", *(line.group for line in lines)], ["Name", *(line.name for line in lines)]]
    for title, power, is_wanted in (("Variance", 2, variance), ("Std.Dev.", 1, sd)):
        if is_wanted:
            texts = iter(format_numbers((line.sd**power for line in lines if line.sd is not None), digits))
            columns.append([title, *_padded(["" if line.sd is None else next(texts) for line in lines])])
    for place in range(max((len(line.correlations) for line in lines), default=0)):
        cells = ["".join(line.correlations[place : place + 1]) for line in lines]
        columns.append(["" if place else "Corr", *_padded(cells)])
    titles = dict.fromkeys(title for line in lines for title in line.further)
    for title in sorted(titles, key=lambda title: not title):  # the structures' names come last, untitled
        columns.append([title, *_padded([line.further.get(title, "") for line in lines])])
    return [list(row) for row in zip(*columns, strict=True)]


def _lines(term: TermCovariance, digits: int) -> list[_Line]:
    count = 1 if term.structure == "ar1" and term.hom else len(term._deviations)
    shown = _FIRST_EFFECTS if term.structure in ("toep", "rr") and count > _MANY_EFFECTS else count
    lines = [_Line(*pair) for pair in zip(term._names(shown), term._deviations.tolist(), strict=False)]
    if term.structure == "rr":
        _add_loadings(lines, term, max(2, digits - 1))
    elif term.structure in ("ou", "exp", "mat"):
        values = term.parameters
        for name in ("range", "rate", "smoothness"):
            if name in values:
                lines[0].further[name.capitalize()] = format_numbers([values[name]], digits)[0]
        lines[0].further[""] = f"({term.structure})"
    else:
        _add_correlations(lines, term, max(2, digits - 2))
    return lines + [_Line(f"... and {count - shown:,} more", None)] * (shown < count)


def _add_loadings(lines: list[_Line], term: TermCovariance, digits: int) -> None:
    loadings = term.loadings.to_numpy()[: len(lines)]
    largest = np.abs(loadings).max()
    decimals = max(0, digits - 1 - int(np.floor(np.log10(largest)))) if largest else 0
    for line, row in zip(lines, loadings, strict=True):
        line.further = {f"Loading{j + 1}": f"{value + 0.0:.{decimals}f}" for j, value in enumerate(row)}


def _add_correlations(lines: list[_Line], term: TermCovariance, decimals: int) -> None:
    def text(value: float) -> str:
        return "NaN" if np.isnan(value) else f"{value:.{decimals}f}"

    def at_lag(lag: int) -> str:
        pairs = np.diag(corr, lag)  # any pair with variances shows the one correlation
        known = pairs[~np.isnan(pairs)]
        return text(known[0] if len(known) else np.nan)

    if term._times is not None:
        lines[0].correlations = [text(term.parameters["cor"]), "(ar1)"]
        return
    if term.structure == "diag" or len(term._deviations) == 1:
        return
    corr = term.corr.to_numpy()
    if term.structure in ("cs", "ar1"):
        lines[0].correlations = [at_lag(1), f"({term.structure})"]
        return
    for i, line in enumerate(lines[1:], 1):
        is_toep = term.structure == "toep"
        line.correlations = [at_lag(i), f"(lag {i})"] if is_toep else list(map(text, corr[i, :i]))


def _padded(texts: list[str]) -> list[str]:
    width = max(map(len, texts), default=0)
    return [text.rjust(width) for text in texts]
