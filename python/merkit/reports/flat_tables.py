"""A fit as flat tables, with broom.mixed's names."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import pandas as pd

from merkit.estimands.scales import RATIO, UNCHANGED
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.model.arguments import as_list, flag, one_of
from merkit.reports.components import model_frame
from merkit.reports.estimates import (
    by_component,
    coefficient_estimates,
    coefficient_table,
    family_table,
    source_note,
)
from merkit.reports.modes import RanEf
from merkit.reports.term_covariance import TermCovariance
from merkit.reports.variance_components import entries_of, variance_components
from merkit.tables import result_table

_EFFECTS = ("fixed", "ran_pars", "family", "ran_vals")
_NAMES = {
    "Estimate": "estimate",
    "Std. Error": "std.error",
    **dict.fromkeys(["z value", "t value"], "statistic"),
    **dict.fromkeys(["Pr(>|z|)", "Pr(>|t|)"], "p.value"),
}


def tidy(
    fit: Fit, uncertainty: Uncertainty, conf_int: bool, level: float, exponentiate: bool, effects: Any
) -> pd.DataFrame:
    """Return a row for each parameter of the kinds in `effects`."""
    wanted = [
        one_of(kind, _EFFECTS, "Each of effects")
        for kind in as_list(_EFFECTS[:3] if effects is None else effects)
    ]
    exponentiate, conf_int = flag(exponentiate, "exponentiate"), flag(conf_int, "conf_int")
    tables = {
        part.component: _fixed_table(part, own, conf_int, level, exponentiate)
        for part, own in by_component(fit, uncertainty)
    }
    rows = [
        {"effect": "fixed", "component": component, "group": None, "term": name, "df": math.inf, **row}
        for component, table in tables.items()
        for name, row in table.iterrows()
    ]
    rows += ({"component": part.component, **row} for part in fit.parts for row in _variance_rows(part))
    for name, row in family_table(fit, uncertainty, level).iterrows():
        rows.append({"effect": "family", "component": "cond", "group": None, "term": name, **row})
    if "ran_vals" in wanted:
        rows += (
            {"component": part.component, **row} for part in fit.parts for row in _mode_rows(part, level)
        )
    labels = ["effect", *["component"] * (len(tables) > 1), "group", *["level"] * ("ran_vals" in wanted)]
    chosen = [row for row in rows if row["effect"] in wanted]
    notes = ["The fixed effects are exponentiated." * exponentiate, source_note(fit, uncertainty)]
    return result_table(pd.DataFrame(chosen, columns=[*labels, "term", *tables["cond"].columns]), notes)


def _fixed_table(
    fit: Fit, uncertainty: Uncertainty, conf_int: bool, level: float, exponentiate: bool
) -> pd.DataFrame:
    table = coefficient_table(fit, uncertainty).rename(columns=_NAMES)
    result = coefficient_estimates(fit, uncertainty)
    shown = (RATIO if exponentiate else UNCHANGED).show(result, result.margin(level))
    table["estimate"], table["std.error"] = shown.value, shown.error
    if conf_int:
        table["conf.low"], table["conf.high"] = shown.lower, shown.upper
    return table


def _variance_rows(fit: Fit) -> Iterator[dict[str, Any]]:
    varcor = variance_components(fit)
    found = [(group, _named_spreads(term)) for group, term in zip(varcor, varcor.terms, strict=True)]
    if varcor.sigma is not None and fit.problem.known_sigma is None:
        found.append(("Residual", [("sd__Observation", varcor.sigma)]))
    for group, spreads in found:
        for term, value in spreads:
            yield {"effect": "ran_pars", "group": group, "term": term, "estimate": value}


def _named_spreads(term: TermCovariance) -> list[tuple[str, float]]:
    """Name a term's SDs and correlations as broom.mixed does; for other structures, their parameters."""
    if term.structure in ("toep", "rr"):
        return [(str(name).replace("_", "__", 1), value) for name, value in term.parameters.items()]
    if term.structure in ("ou", "exp", "mat"):
        values = term.parameters.drop("range").rename({"sd": "sd__(Intercept)"})
        return [(str(name), value) for name, value in values.items()]
    return [
        (f"sd__{first}" if second is None else f"cor__{first}.{second}", value)
        for first, second, _, value in entries_of(term)
    ]


def _mode_rows(fit: Fit, level: float) -> Iterator[dict[str, Any]]:
    multiple = NormalDist().inv_cdf((1 + level) / 2)
    for group, term, own, value, error in RanEf(fit).to_frame().itertuples(index=False):
        limits = {"conf.low": value - multiple * error, "conf.high": value + multiple * error}
        labels = {"effect": "ran_vals", "group": group, "level": own, "term": term}
        yield {**labels, "estimate": value, "std.error": error, **limits}


def glance(fit: Fit) -> pd.DataFrame:
    """Return the fit's overall figures as one row."""
    row = {"nobs": fit.nobs, "sigma": fit.shown_sigma, "logLik": fit.logLik, "AIC": fit.AIC, "BIC": fit.BIC}
    row |= {"REMLcrit" if fit.is_REML else "deviance": fit.deviance, "df.residual": fit.df_residual}
    if fit.optinfo.probes:
        row["logLik.error"] = fit.optinfo.logLik_error
    return pd.DataFrame([row | {"penalty": fit.estimates.penalty} if fit.is_penalized else row])


def augment(fit: Fit) -> pd.DataFrame:
    """Return the model frame, with what the fit says of each row given the modes."""
    law, components = fit.distribution(), fit.problem.components
    columns = {".fitted": law.mean, ".resid": fit.problem.response.y - law.mean, ".eta": fit.estimates.eta}
    if "zi" in components:
        columns[".zprob"] = law.zero_probability
    if "disp" in components:
        columns[".disp"] = law.dispersion
    return model_frame(fit).assign(**columns)
