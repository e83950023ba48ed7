"""The printed fit, its summary, and the same as flat tables."""

from __future__ import annotations

import math
from html import escape
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from merkit.fit.fitted_model import FittedModel
from merkit.fit.formatting import (
    abbreviate,
    format_numbers,
    format_p_values,
    html_table,
    named_values,
    text_table,
)
from merkit.fit.residuals import residuals
from merkit.fit.variance_components import variance_components
from merkit.model.arguments import Floats, confidence_level

_MOST_CORRELATIONS = 20


class TTests(NamedTuple):
    """What makes an LMM's coefficients t statistics."""

    method: str
    errors: Floats
    df: Floats


class Summary:
    """A fit's summary. It prints as lme4's does, and shows as HTML in a notebook.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        The fixed effects with their standard errors and tests.
    varcor : VarCorr
    """

    def __init__(self, fit: FittedModel, t_tests: TTests | None, correlation: bool | None) -> None:
        self._fit, self._correlation = fit, correlation
        self._ddf = t_tests.method if t_tests else None
        self.coefficients = coefficient_table(fit, t_tests)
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
        lines += ["", "Random effects:", self.varcor.to_string(4, variance=True), _counts(fit), ""]
        if len(self.coefficients):
            lines += [self._fixed_title() + ":", *text_table(self._coefficient_cells(), "<>")]
        else:
            lines.append("No fixed effects")
        if cells := self._correlation_cells(correlation):
            lines += ["", "Correlation of Fixed Effects:", *text_table(cells, "<>")]
        return "\n".join(lines + _notes(fit))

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
            + "".join(f"<p><em>{escape(note)}</em></p>" for note in _notes(fit))
            + "</div>"
        )

    def _fixed_title(self) -> str:
        return "Fixed effects" + (f" ({self._ddf} degrees of freedom)" if self._ddf else "")

    def _quantiles(self) -> tuple[list[str], list[str]]:
        fit = self._fit
        scaled = residuals(fit, "pearson")[fit._problem.response.full_weights() > 0] / fit.sigma()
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
        names, vcov = self._fit._problem.x_names, self._fit._estimates.vcov
        wanted = self._correlation if correlation is None else correlation
        if len(names) < 2 or not (len(names) <= _MOST_CORRELATIONS if wanted is None else wanted):
            return []
        matrix, rows = vcov / np.sqrt(np.outer(np.diag(vcov), np.diag(vcov))), abbreviate(names, 11)
        last = len(names) - 1
        body = [
            [rows[i], *(f"{matrix[i, j]:6.3f}" if j < i else "" for j in range(last))]
            for i in range(1, last + 1)
        ]
        return [["", *abbreviate(rows, 6)[:last]], *body]


def coefficient_table(fit: FittedModel, t_tests: TTests | None) -> pd.DataFrame:
    """Test each fixed effect against zero."""
    beta = fit._estimates.beta
    errors = t_tests.errors if t_tests else np.sqrt(np.diag(fit._estimates.vcov))
    columns = {"Estimate": beta, "Std. Error": errors}
    ratio = beta / errors
    if t_tests:
        from scipy import special

        columns |= {
            "df": t_tests.df,
            "t value": ratio,
            "Pr(>|t|)": 2 * special.stdtr(t_tests.df, -np.abs(ratio)),
        }
    elif fit.isLMM():
        columns["t value"] = ratio
    else:
        columns |= {"z value": ratio, "Pr(>|z|)": np.array([math.erfc(abs(z) / math.sqrt(2)) for z in ratio])}
    return pd.DataFrame(columns, fit._fixed_index, copy=True)


def describe(fit: FittedModel) -> str:
    """Return the short form that printing a fit gives."""
    lines = [
        *_heading(fit),
        *_criteria(fit, 4),
        "Random effects:",
        variance_components(fit).to_string(4),
        _counts(fit),
    ]
    if names := fit._problem.x_names:
        lines += ["Fixed Effects:", *named_values(names, format_numbers(fit._estimates.beta, 4), gap=2)]
    return "\n".join(lines + _notes(fit))


def tidy(fit: FittedModel, t_tests: TTests | None, conf_int: bool, level: float) -> pd.DataFrame:
    """Return a row for each fixed effect, standard deviation and correlation."""
    names = {
        "Estimate": "estimate",
        "Std. Error": "std.error",
        "z value": "statistic",
        "t value": "statistic",
    }
    fixed = coefficient_table(fit, t_tests).rename(
        columns=names | {"Pr(>|z|)": "p.value", "Pr(>|t|)": "p.value"}
    )
    if conf_int:
        from scipy import special

        upper = (1 + confidence_level(level)) / 2
        margin = fixed["std.error"] * (
            special.stdtrit(t_tests.df, upper) if t_tests else NormalDist().inv_cdf(upper)
        )
        fixed["conf.low"], fixed["conf.high"] = fixed["estimate"] - margin, fixed["estimate"] + margin
    rows = [{"effect": "fixed", "group": None, "term": name, **row} for name, row in fixed.iterrows()]
    for group, first, second, _, value in variance_components(fit).to_frame().itertuples(index=False):
        term = (
            f"cor__{first}.{second}"
            if isinstance(second, str)
            else f"sd__{first if isinstance(first, str) else 'Observation'}"
        )
        rows.append({"effect": "ran_pars", "group": group, "term": term, "estimate": value})
    return pd.DataFrame(rows, columns=["effect", "group", "term", *fixed.columns])


def glance(fit: FittedModel, deviance: float) -> pd.DataFrame:
    """Return the fit's overall figures as one row."""
    row = {
        "nobs": fit.nobs(),
        "sigma": fit.sigma(),
        "logLik": fit.logLik(),
        "AIC": fit.AIC(),
        "BIC": fit.BIC(),
    }
    return pd.DataFrame(
        [{**row, "REMLcrit" if fit.isREML() else "deviance": deviance, "df.residual": fit.df_residual()}]
    )


def _heading(fit: FittedModel, wrap: bool = True) -> list[str]:
    problem, call, family = fit._problem, fit._problem.call, fit.family
    if problem.is_lmm:
        lines = [f"Linear mixed model fit by {'REML' if problem.REML else 'maximum likelihood'} ['lmerMod']"]
    else:
        method = (
            "Laplace Approximation"
            if problem.nAGQ == 1
            else f"Adaptive Gauss-Hermite Quadrature, nAGQ = {problem.nAGQ}"
        )
        title = f"Generalized linear mixed model fit by maximum likelihood ({method}) [glmerMod]"
        cut = title.rindex(" ", 0, 72)
        theta = getattr(family, "theta", None) if family.name == "negative_binomial" else None
        name = family.name if theta is None else f"Negative Binomial({format_numbers([theta], 4)[0]})"
        lines = [
            *([title[:cut], " " + title[cut:]] if wrap else [title]),
            f" Family: {name}  ( {family.link.name} )",
        ]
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


def _criterion_cells(fit: FittedModel, decimals: int) -> tuple[list[str], list[str]]:
    criterion = fit._estimates.criterion
    if fit.isREML():
        return ["REML criterion at convergence"], [f"{criterion:.{decimals}f}"]
    values = [f"{value:.{decimals}f}" for value in (fit.AIC(), fit.BIC(), fit.logLik(), criterion)]
    return ["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"], [*values, str(fit.df_residual())]


def _criteria(fit: FittedModel, decimals: int) -> list[str]:
    names, values = _criterion_cells(fit, decimals)
    return [f"{names[0]}: {values[0]}"] if fit.isREML() else named_values(names, values)


def _counts(fit: FittedModel) -> str:
    groups = "; ".join(f"{group}, {count}" for group, count in fit.ngrps().items())
    return f"Number of obs: {fit.nobs()}, groups:  {groups}"


def _notes(fit: FittedModel) -> list[str]:
    problem = fit._problem
    dropped = [] if problem.has_own_X else problem.design.dropped
    return [f"Aliased columns dropped: {', '.join(dropped)}."] * bool(dropped) + [
        message for message, _ in fit._concerns()
    ]
