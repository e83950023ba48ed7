"""The printed fit, its summary, and the same as flat tables."""

from __future__ import annotations

import math
from html import escape

import numpy as np
import pandas as pd

from merkit.estimands.estimate import Estimate, estimate
from merkit.estimands.linear import LinearFunction
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.concerns import concerns, rows_left_out
from merkit.fit.record import Fit
from merkit.fit.residuals import residuals
from merkit.model.arguments import flag
from merkit.model.keywords import explains_methods
from merkit.reports.formatting import (
    abbreviate,
    format_numbers,
    format_p_values,
    html_table,
    named_values,
    text_table,
)
from merkit.reports.variance_components import VarCorr, variance_components

_MOST_CORRELATIONS = 20


@explains_methods
class Summary:
    """A fit's summary. It prints as lme4's does, and shows as HTML in a notebook.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        The fixed effects with their standard errors and tests.
    varcor : VarCorr
    """

    def __init__(self, fit: Fit, uncertainty: Uncertainty, correlation: bool | None) -> None:
        self._fit, self._uncertainty = fit, uncertainty
        self._correlation = None if correlation is None else flag(correlation, "correlation")
        self.coefficients = coefficient_table(fit, uncertainty)
        self.varcor = variance_components(fit)

    def __repr__(self) -> str:
        return self.to_string()

    def to_string(self, correlation: bool | None = None) -> str:
        """Return the text, by default with the correlations of up to 20 fixed effects."""
        fit = self._fit
        lines = [
            *_heading(fit),
            "",
            *_criteria(fit, 1),
            "",
            "Scaled residuals: ",
            *named_values(*self._quantiles()),
        ]
        lines += ["", *_spreads(self.varcor, variance=True), _counts(fit), ""]
        if len(self.coefficients):
            lines += [self._fixed_title() + ":", *text_table(self._coefficient_cells(), "<>")]
        else:
            lines.append("No fixed effects")
        if cells := self._correlation_cells(correlation):
            lines += ["", "Correlation of Fixed Effects:", *text_table(cells, "<>")]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        fit = self._fit
        heading = _heading(fit, wrap=False)
        parts = [f"<p><strong>{escape(heading[0])}</strong><br>{'<br>'.join(map(escape, heading[1:]))}</p>"]
        parts += [html_table(_criterion_cells(fit, 1)), html_table(self._quantiles(), "Scaled residuals")]
        parts += [
            html_table(self.varcor._cells(4, True, True), "Random effects"),
            f"<p>{escape(_counts(fit))}</p>",
        ]
        parts.append(html_table(self._coefficient_cells(), self._fixed_title()))
        if cells := self._correlation_cells(None):
            parts.append(html_table(cells, "Correlation of fixed effects"))
        return (
            "<div>"
            + "".join(parts)
            + "".join(f"<p><em>{escape(note)}</em></p>" for note in self._notes())
            + "</div>"
        )

    def _notes(self) -> list[str]:
        return [*filter(None, [self._uncertainty.source]), *_notes(self._fit)]

    def _fixed_title(self) -> str:
        method = self._uncertainty.method
        return "Fixed effects" + (f" ({method} degrees of freedom)" if method else "")

    def _quantiles(self) -> tuple[list[str], list[str]]:
        fit = self._fit
        scaled = residuals(fit, "pearson")[fit.problem.response.counted] / fit.sigma
        quantiles = np.quantile(scaled, [0, 0.25, 0.5, 0.75, 1])
        decimals = round(5 - math.log10(max(np.abs(quantiles).max(), 1e-300)))
        return ["Min", "1Q", "Median", "3Q", "Max"], format_numbers(np.round(quantiles, min(decimals, 15)), 4)

    def _coefficient_cells(self) -> list[list[str]]:
        table = self.coefficients
        values = table.iloc[:, :2].to_numpy().ravel("F")
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        decimals = max(1, 3 - math.floor(math.log10(sizes.min()))) if len(sizes) else 1
        both = format_numbers((round(float(value), decimals) for value in values), 4)
        columns = [both[: len(table)], both[len(table) :]]
        for name, column in table.iloc[:, 2:].items():
            if str(name).startswith("Pr("):
                columns.append(format_p_values(column))
            elif name == "df":
                columns.append([f"{value:.1f}" for value in column])
            else:
                columns.append(format_numbers(column.round(3), 4))
        return [["", *table.columns], *map(list, zip(table.index, *columns, strict=True))]

    def _correlation_cells(self, correlation: bool | None) -> list[list[str]]:
        names, vcov = self._fit.problem.x_names, self._uncertainty.vcov
        wanted = self._correlation if correlation is None else flag(correlation, "correlation")
        if len(names) < 2 or not (len(names) <= _MOST_CORRELATIONS if wanted is None else wanted):
            return []
        matrix, rows = vcov / np.sqrt(np.outer(np.diag(vcov), np.diag(vcov))), abbreviate(names, 11)
        last = len(names) - 1
        body = [
            [rows[i], *(f"{matrix[i, j]:6.3f}" if j < i else "" for j in range(last))]
            for i in range(1, last + 1)
        ]
        return [["", *abbreviate(rows, 6)[:last]], *body]


def coefficient_estimates(fit: Fit, uncertainty: Uncertainty) -> Estimate:
    """Return the fixed effects, with their errors."""
    return estimate(fit, LinearFunction.of_coefficients(np.eye(len(fit.estimates.beta))), uncertainty)


def coefficient_table(fit: Fit, uncertainty: Uncertainty) -> pd.DataFrame:
    """Test each fixed effect against zero."""
    result = coefficient_estimates(fit, uncertainty)
    columns = {"Estimate": result.value, "Std. Error": result.error}
    if uncertainty.method:
        columns |= {"df": result.df, "t value": result.ratio, "Pr(>|t|)": result.p_value}
    elif fit.is_lmm:
        columns["t value"] = result.ratio
    else:
        columns |= {"z value": result.ratio, "Pr(>|z|)": result.p_value}
    return pd.DataFrame(columns, fit.fixed_index, copy=True)


def describe(fit: Fit) -> str:
    """Return the short form that printing a fit gives."""
    lines = [
        *_heading(fit),
        *_criteria(fit, 4),
        *_spreads(variance_components(fit), variance=False),
        _counts(fit),
    ]
    if names := fit.problem.x_names:
        lines += ["Fixed Effects:", *named_values(names, format_numbers(fit.estimates.beta, 4), gap=2)]
    return "\n".join(lines + _notes(fit))


def _heading(fit: Fit, wrap: bool = True) -> list[str]:
    problem, call, family = fit.problem, fit.problem.call, fit.family
    criterion = "REML" if problem.REML else "maximum likelihood"
    if not problem.random.terms:
        lines = [f"{'Linear' if problem.is_lmm else 'Generalized linear'} model fit by {criterion}"]
    elif problem.is_lmm:
        lines = [f"Linear mixed model fit by {criterion} ['lmerMod']"]
    else:
        method = (
            "Laplace Approximation"
            if problem.nAGQ == 1
            else f"Adaptive Gauss-Hermite Quadrature, nAGQ = {problem.nAGQ}"
        )
        title = f"Generalized linear mixed model fit by maximum likelihood ({method}) [glmerMod]"
        cut = title.rindex(" ", 0, 72)
        lines = [title[:cut], " " + title[cut:]] if wrap else [title]
    if not problem.is_lmm:
        lines.append(f" Family: {family._title}  ( {family.link.name} )")
        if problem.success is not None:
            lines.append(f"Success: {problem.response_name} = {problem.success}")
    arguments = {
        "Data": call.data_name,
        "Weights": call.weights,
        "Offset": call.offset,
        "Subset": call.subset,
    }
    given = {
        label: value if np.isscalar(value) else "(an array)"
        for label, value in arguments.items()
        if value is not None
    }
    return lines + [f"{label:>7}: {value!s}" for label, value in {"Formula": fit.formula, **given}.items()]


def _criterion_cells(fit: Fit, decimals: int) -> tuple[list[str], list[str]]:
    criterion = fit.estimates.criterion
    if fit.is_REML:
        return ["REML criterion at convergence"], [f"{criterion:.{decimals}f}"]
    values = [f"{value:.{decimals}f}" for value in (fit.AIC, fit.BIC, fit.logLik, criterion)]
    return ["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"], [*values, str(fit.df_residual)]


def _criteria(fit: Fit, decimals: int) -> list[str]:
    names, values = _criterion_cells(fit, decimals)
    return [f"{names[0]}: {values[0]}"] if fit.is_REML else named_values(names, values)


def _spreads(varcor: VarCorr, variance: bool) -> list[str]:
    if varcor.terms:
        return ["Random effects:", varcor.to_string(4, variance)]
    return [] if varcor.sigma is None else [f"Residual Std.Dev.: {format_numbers([varcor.sigma], 4)[0]}"]


def _counts(fit: Fit) -> str:
    groups = "; ".join(f"{group}, {count}" for group, count in fit.ngrps.items())
    return f"Number of obs: {fit.nobs}" + f", groups:  {groups}" * bool(groups)


def _notes(fit: Fit) -> list[str]:
    design = fit.problem.design
    notes = [rows_left_out(fit)]
    if design.dropped and fit.problem.own_X is None:
        notes.append(f"Aliased columns dropped: {', '.join(design.dropped)}.")
    if not fit.problem.random.terms and fit.family.has_dispersion and not fit.is_REML:
        remedy = " REML=True gives those of least squares." * fit.is_lmm
        notes.append(f"sigma is by maximum likelihood, so with few rows the errors are too small.{remedy}")
    return [*filter(None, notes), *(concern.message for concern in concerns(fit))]
