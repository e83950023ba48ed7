"""A fit as flat tables, with broom.mixed's names."""

from __future__ import annotations

import pandas as pd

from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.model.arguments import flag
from merkit.model.family import SIGMA
from merkit.reports.summary import coefficient_estimates, coefficient_table
from merkit.reports.variance_components import variance_components

_NAMES = {
    "Estimate": "estimate",
    "Std. Error": "std.error",
    **dict.fromkeys(["z value", "t value"], "statistic"),
    **dict.fromkeys(["Pr(>|z|)", "Pr(>|t|)"], "p.value"),
}


def tidy(fit: Fit, uncertainty: Uncertainty, conf_int: bool, level: float) -> pd.DataFrame:
    """Return a row for each fixed effect, standard deviation, correlation and parameter of the family."""
    fixed = coefficient_table(fit, uncertainty).rename(columns=_NAMES)
    if flag(conf_int, "conf_int"):
        margin = coefficient_estimates(fit, uncertainty).margin(level)
        fixed["conf.low"], fixed["conf.high"] = fixed["estimate"] - margin, fixed["estimate"] + margin
    rows = [{"effect": "fixed", "group": None, "term": name, **row} for name, row in fixed.iterrows()]
    for group, first, second, _, value in variance_components(fit).to_frame().itertuples(index=False):
        first = first if isinstance(first, str) else "Observation"
        term = f"cor__{first}.{second}" if isinstance(second, str) else f"sd__{first}"
        rows.append({"effect": "ran_pars", "group": group, "term": term, "estimate": value})
    for name, value in fit.labelled.iloc[fit.problem.layout.family.reported].items():
        if name != SIGMA.name:  # which stands with the other standard deviations
            rows.append({"effect": "family", "group": None, "term": name, "estimate": value})
    return pd.DataFrame(rows, columns=["effect", "group", "term", *fixed.columns])


def glance(fit: Fit) -> pd.DataFrame:
    """Return the fit's overall figures as one row."""
    row = {"nobs": fit.nobs, "sigma": fit.sigma, "logLik": fit.logLik, "AIC": fit.AIC, "BIC": fit.BIC}
    return pd.DataFrame(
        [{**row, "REMLcrit" if fit.is_REML else "deviance": fit.deviance, "df.residual": fit.df_residual}]
    )
