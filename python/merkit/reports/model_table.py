"""Several fits side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataError, SeparationWarning, SingularFitWarning
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.concerns import optimum_concerns
from merkit.fit.record import Fit
from merkit.model.arguments import as_list, confidence_level, flag, name_among, whole_number
from merkit.model.keywords import explains_methods
from merkit.model.submodel import prefix_of
from merkit.reports.descriptions import (
    component_quantity,
    describe_residual,
    describe_solver,
    group_counts,
    related_groups,
)
from merkit.reports.estimates import (
    by_component,
    coefficient_estimates,
    family_table,
    smooth_sizes,
    source_note,
)
from merkit.reports.markup import Row, Sheet

_COLUMNS = ["model", "effect", "term", "estimate", "std.error", "df", "p.value", "conf.low", "conf.high"]
_SECTIONS = (("fixed",), ("ran_pars", "family", "smooth"), ("size", "criterion"))
_STARS = (0.05, 0.01, 0.001)
_MARKS = {
    SingularFitWarning: ("[s]", "Singular fit: a parameter is on its boundary, or is not identified."),
    ConvergenceWarning: ("[c]", "The fit did not converge."),
    SeparationWarning: ("[i]", "Separation: some estimates are infinite, so their numbers mean nothing."),
}


@explains_methods
class ModelTable:
    """What `model_table` returns. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, frame: pd.DataFrame, sheet: Sheet) -> None:
        self._frame, self._sheet = frame, sheet

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frame(self) -> pd.DataFrame:
        """Return the table's numbers, unrounded.

        Returns
        -------
        pandas.DataFrame
            A row for each ``model`` and ``term``, with its kind of ``effect``, its ``estimate``, and where
            they apply ``std.error``, ``df``, ``p.value``, ``conf.low`` and ``conf.high``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.model_table(fit).to_frame().iloc[:2, :5].round(2)
            model effect         term  estimate  std.error
        0  model1  fixed  (Intercept)    251.41       6.82
        1  model1  fixed         Days     10.47       1.55
        """
        return self._frame.copy()

    def to_string(self) -> str:
        r"""Return the table as it prints.

        Returns
        -------
        str
            Plain text, with the notes below it.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> print(*mk.model_table(fit, digits=1).to_string().splitlines()[:4], sep="\n")
                                       model1
        -------------------------------------
        (Intercept)                     251.4
                                        (6.8)
        """
        return self._sheet.text()

    def to_html(self) -> str:
        """Return the table for a web page.

        Returns
        -------
        str
            An HTML element, with the notes.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> "251.4" in mk.model_table(fit, digits=1).to_html()
        True
        """
        return self._sheet.html()

    def to_markdown(self) -> str:
        r"""Return the table in Markdown.

        Returns
        -------
        str
            A table in the pipe form, with the notes below it.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> print(*mk.model_table(fit, digits=1).to_markdown().splitlines()[:4], sep="\n")
        |  | model1 |
        | :-- | --: |
        | (Intercept) | 251.4 |
        |  | (6.8) |
        """
        return self._sheet.markdown()

    def to_latex(self) -> str:
        r"""Return the table in LaTeX.

        Returns
        -------
        str
            A ``tabular``, which needs no package.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> print(*mk.model_table(fit, digits=1).to_latex().splitlines()[:6], sep="\n")
        \begin{tabular}{lr}
        \hline
         & model1 \\
        \hline
        (Intercept) & 251.4 \\
         & (6.8) \\
        """
        return self._sheet.latex()


def side_by_side(
    fits: Mapping[str, Fit],
    uncertainty_of: Callable[[Fit], Uncertainty],
    *,
    conf_int: bool,
    level: float,
    exponentiate: Any,
    rename: Any,
    stars: bool,
    digits: int,
) -> ModelTable:
    """Do the work of `model_table`."""
    conf_int, stars, level = flag(conf_int, "conf_int"), flag(stars, "stars"), confidence_level(level)
    digits, ratios = whole_number(digits, "digits", 0, 15), _exponentiated(exponentiate, fits)
    uncertainties = {name: uncertainty_of(fit) for name, fit in fits.items()}
    rows = []
    for name, fit in fits.items():
        for part, uncertainty in by_component(fit, uncertainties[name]):
            rows += [{"model": name, **row} for row in _fixed_rows(part, uncertainty, level, name in ratios)]
        rows += [{"model": name, **row} for row in _other_rows(fit, uncertainties[name], level)]
    frame = _renamed(pd.DataFrame(rows, columns=_COLUMNS), rename)

    sections = [
        [line for effect in effects for line in _lines(frame, effect, fits, conf_int, stars, digits)]
        for effects in _SECTIONS
    ]
    kinds = {
        name: dict.fromkeys(concern.category for concern in optimum_concerns(fit))
        for name, fit in fits.items()
    }
    header = ["", *(" ".join([name, *(_MARKS[kind][0] for kind in kinds[name])]) for name in fits)]
    notes = [f"{100 * level:g}% Wald limits in brackets." if conf_int else "Standard errors in parentheses."]
    remarks = {name: _remarks(fit, uncertainties[name], conf_int or stars) for name, fit in fits.items()}
    for note in dict.fromkeys(note for own in remarks.values() for note in own):
        notes.append(_about(note, [name for name in fits if note in remarks[name]], fits))
    if ratios:
        errors = "" if conf_int else ", with errors by the delta method"
        notes.append(_about(f"The fixed effects are exponentiated{errors}.", ratios, fits))
    if by_REML := [name for name, fit in fits.items() if fit.is_REML]:
        note = "Fitted by REML, whose logLik, AIC and BIC compare only fits with the same fixed effects."
        notes.append(_about(note, by_REML, fits))
    if stars:
        notes.append("; ".join(f"{'*' * count} p < {p}" for count, p in enumerate(_STARS, 1)) + ".")
    notes += [" ".join(mark) for kind, mark in _MARKS.items() if any(kind in own for own in kinds.values())]
    return ModelTable(frame, Sheet(header, [_differences(fits.values()), *sections], notes))


def _remarks(fit: Fit, uncertainty: Uncertainty, has_tests: bool) -> list[str]:
    """Return the notes on one fit's errors, components, covariances and priors."""
    notes = [source_note(fit, uncertainty)]
    if has_tests and uncertainty.method:
        notes.append(f"Degrees of freedom: {uncertainty.method}.")
    notes += [
        f"{prefix_of(part.component)} marks effects on {component_quantity(part)}." for part in fit.parts[1:]
    ]
    if residual := describe_residual(fit):
        notes.append(f"Residual: {residual}.")
    notes += [f"{group} is related by {source}." for group, source in related_groups(fit).items()]
    if solver := describe_solver(fit):
        notes.append(f"Solver: {solver}.")
    if fit.problem.priors is not None and fit.is_penalized:
        notes.append(f"Priors, which logLik, AIC and BIC leave out: {fit.problem.priors.describe()}.")
    return list(filter(None, notes))


def _exponentiated(given: Any, fits: Mapping[str, Fit]) -> list[str]:
    if isinstance(given, bool | np.bool_):
        return list(fits) if given else []
    what = "exponentiate, unless it is True or False,"
    chosen = {name_among(str(name), fits, what) for name in as_list(given)}
    return [name for name in fits if name in chosen]


def _fixed_rows(fit: Fit, uncertainty: Uncertainty, level: float, as_ratios: bool) -> list[dict[str, Any]]:
    found = coefficient_estimates(fit, uncertainty)
    names = [prefix_of(fit.component) + name for name in fit.problem.x_names]
    blank = np.array([np.nan if name in fit.optinfo.separated else 0.0 for name in names])
    value, error, margin = found.value, found.error + blank, found.margin(level) + blank
    lower, upper = value - margin, value + margin
    if as_ratios:
        with np.errstate(over="ignore", invalid="ignore"):
            value, lower, upper = np.exp([value, lower, upper])
            error = value * error
    columns = zip(names, value, error, found.df, found.p_value + blank, lower, upper, strict=True)
    return [dict(zip(_COLUMNS[1:], ("fixed", *row), strict=True)) for row in columns]


def _other_rows(fit: Fit, uncertainty: Uncertainty, level: float) -> list[dict[str, Any]]:
    layout = fit.problem.layout
    parts: dict[str, Any] = {
        "ran_pars": fit.labelled.iloc[layout.all_theta.reported],
        "family": fit.labelled.iloc[layout.family.reported],
        "smooth": {f"edf: {label}": edf for label, edf in smooth_sizes(fit).items()},
        "size": {"Observations": fit.nobs, **{f"Groups: {name}": n for name, n in group_counts(fit).items()}},
        "criterion": {"logLik": fit.logLik, "AIC": fit.AIC, "BIC": fit.BIC},
    }
    # Thresholds stand in for an intercept, and so have errors as it does.
    family = family_table(fit, uncertainty, level)
    errors = {("family", term): dict(row) for term, row in family[family["is_threshold"]].iterrows()}
    return [
        {"effect": effect, "term": term, "estimate": float(value), **errors.get((effect, term), {})}
        for effect, values in parts.items()
        for term, value in values.items()
    ]


def _renamed(frame: pd.DataFrame, rename: Any) -> pd.DataFrame:
    rename = {} if rename is None else rename
    if not isinstance(rename, Mapping):
        raise DataError(f"rename must be a dict from the rows' labels to new ones, not {rename!r:.60}.")
    terms = list(dict.fromkeys(frame["term"]))
    labels = {name_among(old, terms, "A key of rename"): str(new) for old, new in rename.items()}
    renamed = frame.assign(term=[labels.get(term, term) for term in frame["term"]])
    keys = ["model", "effect", "term"]
    for model, _, term in renamed.loc[renamed.duplicated(keys) & ~frame.duplicated(keys), keys].to_numpy():
        raise DataError(f"rename gives two rows of {model!r} the one label {term!r}.")
    return renamed


def _lines(
    frame: pd.DataFrame, effect: str, names: Collection[str], conf_int: bool, stars: bool, digits: int
) -> list[Row]:
    """Return the printed rows of one kind, with any errors on a line below their estimate."""
    own = frame[frame["effect"] == effect]
    repeats = own.groupby(["model", "term"]).cumcount()  # two columns of X can have one name
    by_term: dict[tuple[str, int], dict[str, Any]] = {}
    for row, repeat in zip(own.to_dict("records"), repeats, strict=True):
        by_term.setdefault((row["term"], repeat), {})[row["model"]] = row

    def value(row: Any) -> str:
        if effect in ("size", "criterion"):
            return f"{row['estimate']:.{0 if effect == 'size' else 1}f}"
        return _number(row["estimate"], digits) + "*" * sum(stars and row["p.value"] < p for p in _STARS)

    def spread(row: Any) -> str:
        if conf_int:
            return f"[{_number(row['conf.low'], digits)}, {_number(row['conf.high'], digits)}]"
        return f"({_number(row['std.error'], digits)})"

    lines: list[Row] = []
    for (term, _), rows in by_term.items():
        lines.append([term, *(value(rows[name]) if name in rows else "" for name in names)])
        if effect == "fixed" or any(not math.isnan(row["std.error"]) for row in rows.values()):
            lines.append(["", *(spread(rows[name]) if name in rows else "" for name in names)])
    return lines


def _number(value: float, digits: int) -> str:
    """Give `digits` decimals, or more where those would show a small number as zero."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value and not 1e-6 <= abs(value) < 1e9:
        return f"{value:.1e}"
    if value and not round(value, digits):
        digits = 1 - math.floor(math.log10(abs(value)))
    return f"{value + 0.0:.{digits}f}"


def _differences(fits: Collection[Fit]) -> list[Row]:
    """Return the rows that say what is modelled, where the fits differ in that."""
    rows = [
        ["Response", *(fit.problem.response_name for fit in fits)],
        ["Family", *(f"{fit.family.name} ({fit.family.link.name})" for fit in fits)],
    ]
    return [row for row in rows if len(set(row[1:])) > 1]


def _about(note: str, names: Collection[str], everything: Collection[str]) -> str:
    """Say which models a note is about, unless it is all."""
    return note if len(names) == len(everything) else f"{note.removesuffix('.')} ({', '.join(names)})."
