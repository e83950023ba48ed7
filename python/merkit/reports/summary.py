"""The printed fit and its summary, as text and as HTML."""

from __future__ import annotations

import math
from html import escape

import numpy as np
import pandas as pd

from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.fit.residuals import QUARTILES, scaled_residuals
from merkit.inference.smooth_tests import smooth_table
from merkit.lazy import cached_property
from merkit.model.arguments import flag
from merkit.model.keywords import explains_methods
from merkit.model.submodel import prefix_of
from merkit.reports.descriptions import component_name, component_quantity, counts, heading, notes
from merkit.reports.estimates import (
    by_component,
    coefficient_table,
    family_table,
    smooth_columns,
    smooth_sizes,
    source_note,
)
from merkit.reports.formatting import (
    abbreviate,
    format_numbers,
    format_p_values,
    html_table,
    named_values,
    text_table,
)
from merkit.reports.variance_components import variance_components

_MOST_CORRELATIONS = 20


@explains_methods
class Summary:
    """What `MerMod.summary` returns. It prints as lme4's does, and shows as HTML in a notebook.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        The fixed effects of the model's own formula, with their standard errors and tests. It includes the
        unpenalized columns of smooths, which the printout leaves out.
    varcor : VarCorr
        The standard deviations and correlations of the random effects.
    """

    def __init__(self, fit: Fit, uncertainty: Uncertainty, correlation: bool | None) -> None:
        self._fit, self._uncertainty = fit, uncertainty
        self._correlation = None if correlation is None else flag(correlation, "correlation")
        self._tables = {
            pair[0].component: coefficient_table(*pair) for pair in by_component(fit, uncertainty)
        }
        self.coefficients = self._tables["cond"]
        self.varcor = variance_components(fit)

    def __repr__(self) -> str:
        return self.to_string()

    def coefficients_of(self, component: str) -> pd.DataFrame:
        """Return the table of fixed effects of one component.

        Parameters
        ----------
        component
            As in `MerMod.fixef`.

        Returns
        -------
        pandas.DataFrame
            The estimates, with their standard errors and tests.

        Examples
        --------
        >>> salamanders = mk.datasets.load("Salamanders")
        >>> fit = mk.glmer("count ~ mined + (1 | site)", salamanders, "poisson", ziformula="~ mined")
        >>> fit.summary().coefficients_of("zi")[["Estimate", "Std. Error", "z value"]].round(2)
                     Estimate  Std. Error  z value
        (Intercept)      1.14        0.24     4.85
        minedno         -1.74        0.26    -6.63
        """
        return self._tables[self._fit.part(component).component]

    @property
    def family_params(self) -> pd.DataFrame:
        """The thresholds or the family's other parameters, but a residual SD, with their standard errors."""
        table = family_table(self._fit, self._uncertainty)
        return pd.DataFrame({"Estimate": table["estimate"], "Std. Error": table["std.error"]})

    @cached_property
    def smooths(self) -> pd.DataFrame:
        """Each smooth's ``edf``, and its test against zero: ``Ref.df``, ``F`` or ``Chisq``, and ``p.value``.

        Those of other components are named as in ``confint``.
        """
        tables = [
            smooth_table(part, uncertainty).rename(index=prefix_of(part.component).__add__)
            for part, uncertainty in by_component(self._fit, self._uncertainty)
            if part.problem.random.smooths
        ]
        return pd.concat(tables or [pd.DataFrame(columns=["edf", "Ref.df", "p.value"], dtype=float)])

    def to_string(self, correlation: bool | None = None) -> str:
        """Return the summary as it prints.

        Parameters
        ----------
        correlation : bool, optional
            As in `MerMod.summary`, whose choice is the default.

        Returns
        -------
        str
            The text.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> print(fit.summary().to_string(correlation=False))
        Linear mixed model fit by REML ['lmerMod']
        Formula: Reaction ~ Days + (Days | Subject)
        <BLANKLINE>
        REML criterion at convergence: 1743.6
        <BLANKLINE>
        Scaled residuals:
            Min      1Q  Median      3Q     Max
        -3.9536 -0.4634  0.0231  0.4634  5.1793
        <BLANKLINE>
        Random effects:
         Groups   Name        Variance Std.Dev. Corr
         Subject  (Intercept) 612.09   24.740
                  Days         35.07    5.922   0.07
         Residual             654.94   25.592
        Number of obs: 180, groups:  Subject, 18
        <BLANKLINE>
        Fixed effects (Satterthwaite degrees of freedom):
                    Estimate Std. Error   df t value Pr(>|t|)
        (Intercept)  251.405      6.825 17.0  36.838  < 2e-16
        Days          10.467      1.546 17.0   6.771 3.26e-06
        """
        fit = self._fit
        lines = [*heading(fit), "", *_criteria(fit, 1), ""]
        if quantiles := self._quantiles():
            lines += ["Scaled residuals: ", *named_values(*quantiles), ""]
        lines += [*_spreads(fit, variance=True), counts(fit)]
        if not len(self.coefficients):
            lines += ["", "No fixed effects"]
        for title, cells in self._estimate_cells().items():
            lines += ["", f"{title}:", *text_table(cells, "<>")]
        if cells := self._correlation_cells(correlation):
            lines += ["", "Correlation of Fixed Effects:", *text_table(cells, "<>")]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        fit = self._fit
        title, *entries = map(escape, heading(fit, wrap=False))
        parts = [f"<p><strong>{title}</strong><br>{'<br>'.join(entries)}</p>"]
        parts.append(html_table(_criterion_cells(fit, 1)))
        if quantiles := self._quantiles():
            parts.append(html_table(quantiles, "Scaled residuals"))
        for part in fit.parts:
            if len(cells := variance_components(part)._without_smooths()._cells(4, True, True)) > 1:
                parts.append(html_table(cells, _random_title(part)))
        parts.append(f"<p>{escape(counts(fit))}</p>")
        parts += [html_table(cells, title) for title, cells in self._estimate_cells().items()]
        if cells := self._correlation_cells(None):
            parts.append(html_table(cells, "Correlation of fixed effects"))
        parts += [f"<p><em>{escape(note)}</em></p>" for note in self._notes()]
        return f"<div>{''.join(parts)}</div>"

    def _notes(self) -> list[str]:
        return [*filter(None, [source_note(self._fit, self._uncertainty)]), *notes(self._fit)]

    def _estimate_cells(self) -> dict[str, list[list[str]]]:
        """Return each table of estimates that has rows, by its title."""
        fit, method = self._fit, self._uncertainty.method
        titles = ["Fixed effects" + f" ({method} degrees of freedom)" * bool(method)]
        titles += map(_fixed_title, fit.parts[1:])
        tables = {
            title: self._tables[part.component][~smooth_columns(part)]
            for title, part in zip(titles, fit.parts, strict=True)
        }
        if not fit.problem.is_plain:  # where lme4's layout has a place for each of the family's parameters
            tables[_family_title(fit)] = self.family_params
        cells = {title: _table_cells(table) for title, table in tables.items() if len(table)}
        return (
            cells | {"Smooth terms": _smooth_cells(self.smooths)} if fit.problem.all_random.smooths else cells
        )

    def _quantiles(self) -> tuple[list[str], list[str]] | None:
        """Return the quartiles of the Pearson residuals, unless the response has no variance to scale by."""
        if (totals := self._fit.totals) is not None:
            quantiles = totals.quartiles
        else:
            scaled = scaled_residuals(self._fit)
            quantiles = None if scaled is None else np.quantile(scaled, QUARTILES)
        if quantiles is None:
            return None
        decimals = round(5 - math.log10(max(np.abs(quantiles).max(), 1e-300)))
        return ["Min", "1Q", "Median", "3Q", "Max"], format_numbers(np.round(quantiles, min(decimals, 15)), 4)

    def _correlation_cells(self, correlation: bool | None) -> list[list[str]]:
        shown = ~smooth_columns(self._fit)
        names, vcov = list(self._fit.fixed_index[shown]), self._uncertainty.vcov[np.ix_(shown, shown)]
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


def describe(fit: Fit) -> str:
    """Return the short form that printing a fit gives."""
    lines = [*heading(fit), *_criteria(fit, 4), *_spreads(fit, variance=False), counts(fit)]
    values = {}
    for part in fit.parts:
        shown, title = ~smooth_columns(part), "Fixed Effects" if part is fit else _fixed_title(part)
        values[title] = tuple(part.fixed_index[shown]), part.estimates.beta[shown]
    sizes = smooth_sizes(fit)
    values["Effective degrees of freedom of smooths"] = tuple(sizes), np.round(list(sizes.values()), 2)
    if not fit.problem.is_plain:
        own = family_table(fit, Uncertainty(fit.estimates.vcov))
        values[_family_title(fit)] = tuple(own.index), own["estimate"].to_numpy()
    for title, (names, numbers) in values.items():
        if names:
            lines += [f"{title}:", *named_values(names, format_numbers(numbers, 4), gap=2)]
    return "\n".join(lines + notes(fit))


def _fixed_title(part: Fit) -> str:
    return f"{component_name(part)}, as {component_quantity(part)}"


def _random_title(part: Fit) -> str:
    return "Random effects" if part.component == "cond" else f"Random effects on {component_quantity(part)}"


def _family_title(fit: Fit) -> str:
    return "Thresholds" if fit.family._is_ordinal else "Family parameters"


def _table_cells(table: pd.DataFrame) -> list[list[str]]:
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


def _smooth_cells(table: pd.DataFrame) -> list[list[str]]:
    tests = [name for name in ("F", "Chisq") if name in table]  # an LMM's disp has no F
    numbers = table[["edf", "Ref.df", *tests]]
    columns = [["" if np.isnan(value) else f"{value:.2f}" for value in numbers[name]] for name in numbers]
    rows = zip(table.index, *columns, format_p_values(table["p.value"]), strict=True)
    return [["", *numbers.columns, "p-value"], *map(list, rows)]


def _criterion_cells(fit: Fit, decimals: int) -> tuple[list[str], list[str]]:
    if fit.is_REML:
        return ["REML criterion at convergence"], [f"{fit.objective:.{decimals}f}"]
    values = [f"{value:.{decimals}f}" for value in (fit.AIC, fit.BIC, fit.logLik, fit.objective)]
    return ["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"], [*values, str(fit.df_residual)]


def _criteria(fit: Fit, decimals: int) -> list[str]:
    names, values = _criterion_cells(fit, decimals)
    return [f"{names[0]}: {values[0]}"] if fit.is_REML else named_values(names, values)


def _spreads(fit: Fit, variance: bool) -> list[str]:
    lines = []
    for part in fit.parts:
        varcor = variance_components(part)._without_smooths()
        if varcor.terms:
            lines += [f"{_random_title(part)}:", varcor.to_string(4, variance)]
        elif varcor.sigma is not None:
            lines.append(f"Residual Std.Dev.: {format_numbers([varcor.sigma], 4)[0]}")
    return lines
