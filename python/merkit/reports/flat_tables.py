"""A fit as flat tables, with broom.mixed's names."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import pandas as pd

from merkit.estimands.scales import RATIO, UNCHANGED
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.model.arguments import as_list, flag, one_of
from merkit.model.family import SIGMA
from merkit.reports.modes import RanEf
from merkit.reports.summary import coefficient_estimates, coefficient_table
from merkit.reports.variance_components import variance_components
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
    exponentiate = flag(exponentiate, "exponentiate")
    fixed = coefficient_table(fit, uncertainty).rename(columns=_NAMES)
    result = coefficient_estimates(fit, uncertainty)
    shown = (RATIO if exponentiate else UNCHANGED).show(result, result.margin(level))
    fixed["estimate"], fixed["std.error"] = shown.value, shown.error
    if flag(conf_int, "conf_int"):
        fixed["conf.low"], fixed["conf.high"] = shown.lower, shown.upper
    rows = [{"effect": "fixed", "group": None, "term": name, **row} for name, row in fixed.iterrows()]
    rows += _variance_rows(fit)
    if "ran_vals" in wanted:
        rows += _mode_rows(fit, level)
    columns = ["effect", "group", *["level"] * ("ran_vals" in wanted), "term", *fixed.columns]
    table = pd.DataFrame([row for row in rows if row["effect"] in wanted], columns=columns)
    return result_table(table, ["The fixed effects are exponentiated." * exponentiate, uncertainty.source])


def _variance_rows(fit: Fit) -> Iterator[dict[str, Any]]:
    for group, first, second, _, value in variance_components(fit).to_frame().itertuples(index=False):
        first = first if isinstance(first, str) else "Observation"
        term = f"cor__{first}.{second}" if isinstance(second, str) else f"sd__{first}"
        yield {"effect": "ran_pars", "group": group, "term": term, "estimate": value}
    for name, value in fit.labelled.iloc[fit.problem.layout.family.reported].items():
        if name != SIGMA.name:  # which stands with the other standard deviations
            yield {"effect": "family", "group": None, "term": name, "estimate": value}


def _mode_rows(fit: Fit, level: float) -> Iterator[dict[str, Any]]:
    multiple = NormalDist().inv_cdf((1 + level) / 2)
    for group, term, own, value, error in RanEf(fit).to_frame().itertuples(index=False):
        limits = {"conf.low": value - multiple * error, "conf.high": value + multiple * error}
        labels = {"effect": "ran_vals", "group": group, "level": own, "term": term}
        yield {**labels, "estimate": value, "std.error": error, **limits}


def glance(fit: Fit) -> pd.DataFrame:
    """Return the fit's overall figures as one row."""
    row = {"nobs": fit.nobs, "sigma": fit.sigma, "logLik": fit.logLik, "AIC": fit.AIC, "BIC": fit.BIC}
    return pd.DataFrame(
        [{**row, "REMLcrit" if fit.is_REML else "deviance": fit.deviance, "df.residual": fit.df_residual}]
    )
