"""Fits to multiply imputed data, combined by Rubin's rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    SeparationWarning,
    SingularFitWarning,
    warn,
)
from merkit.estimands.estimate import Estimate
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.inference.parameters import interval_table
from merkit.model.arguments import Floats, confidence_level, one_of, positive_number
from merkit.model.submodel import prefix_of
from merkit.reports.descriptions import describe_residual, related_groups
from merkit.reports.estimates import by_component, coefficient_estimates, family_table, smooth_columns
from merkit.tables import result_table

# What must be alike for a coefficient to mean the same in every fit.
_SHARED: dict[str, Callable[[Fit], object]] = {
    "formula": lambda fit: fit.formula,
    "ziformula or dispformula": lambda fit: {own.component: own.formula for own in fit.problem.further},
    "residual": describe_residual,
    "factors with a relmat": lambda fit: list(related_groups(fit)),
    "priors": lambda fit: fit.problem.priors,
    "family": lambda fit: repr(fit.problem.family),
    "level of the response that is a success": lambda fit: fit.problem.success,
    "fixed-effect columns": lambda fit: _coefficient_names(fit),
    "thresholds": lambda fit: [own.name for own in fit.problem.layout.family_parameters if own.is_threshold],
    "levels of their factors": lambda fit: {
        name: list(levels) for own in fit.problem.submodels for name, levels in own.design.spec.levels.items()
    },
    "contrasts": lambda fit: str(fit.problem.call.contrasts),
    "use of weights": lambda fit: fit.problem.call.weights is not None,
    "use of an offset": lambda fit: fit.problem.call.offset is not None,
    "criterion": lambda fit: "REML" if fit.is_REML else "ML",
}


def pool_fits(
    fits: Sequence[Fit], uncertainty_of: Callable[[Fit], Uncertainty], dfcom: Any, level: float
) -> pd.DataFrame:
    """Do the work of `pool`. The symbols are mice's."""
    level, m = confidence_level(level), len(fits)
    _require_one_model(fits)
    uncertainties = [uncertainty_of(fit) for fit in fits]
    names, parts = zip(*map(_quantities, fits, uncertainties), strict=True)
    complete, source = _complete_df(dfcom, fits, parts, uncertainties[0])
    values = np.array([part.value for part in parts])
    ubar, b = np.mean([part.error**2 for part in parts], axis=0), values.var(axis=0, ddof=1)
    added = (1 + 1 / m) * b
    t = ubar + added
    riv, share = added / ubar, added / t
    df = _barnard_rubin(m, share, complete)
    pooled = Estimate(values.mean(axis=0), np.sqrt(t), df)
    limits = pooled.value[:, None] + np.outer(pooled.margin(level), [-1, 1])
    columns = {
        "estimate": pooled.value,
        "std.error": pooled.error,
        "statistic": pooled.ratio,
        "df": df,
        "p.value": pooled.p_value,
        **dict(zip(interval_table([], [], level), limits.T, strict=True)),
        "riv": riv,
        "lambda": share,
        "fmi": (riv + 2 / (df + 3)) / (riv + 1),
        "dfcom": complete,
    }
    notes = [f"Degrees of freedom: Barnard and Rubin's. Those of complete data: {source}.", *_concerns(fits)]
    heading = [f"Pooled from {m} imputations: {fits[0].formula}"]
    table = pd.DataFrame(columns, pd.Index(names[0], dtype=object))
    if fits[0].problem.all_random.smooths:
        notes.append("The smooths are left out, since each imputation may give them another basis.")
        is_smooth = np.concatenate([smooth_columns(part) for part in fits[0].parts])
        table = table.iloc[np.delete(np.arange(len(table)), np.flatnonzero(is_smooth))]
    return result_table(table, notes, heading)


def _coefficient_names(fit: Fit) -> list[str]:
    return [prefix_of(part.component) + name for part in fit.parts for name in part.problem.x_names]


def _quantities(fit: Fit, uncertainty: Uncertainty) -> tuple[list[str], Estimate]:
    """Return what is pooled: the fixed effects of every component, and any thresholds."""
    family = family_table(fit, uncertainty)
    cuts = family[family["is_threshold"]]
    parts = [coefficient_estimates(*pair) for pair in by_component(fit, uncertainty)]
    parts.append(
        Estimate(cuts["estimate"].to_numpy(), cuts["std.error"].to_numpy(), np.full(len(cuts), np.inf))
    )
    return [*_coefficient_names(fit), *cuts.index], Estimate(
        np.concatenate([part.value for part in parts]),
        np.concatenate([part.error for part in parts]),
        np.concatenate([part.df for part in parts]),
    )


def _barnard_rubin(m: int, share: Floats, complete: Floats) -> Floats:
    """Add reciprocals, which stay finite if the fits agree exactly or the complete data's df are infinite."""
    observed = complete * (1 - share) * (1 - 2 / (complete + 3))
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (m - 1) + 1 / observed)


def _complete_df(
    dfcom: Any, fits: Sequence[Fit], parts: Sequence[Estimate], uncertainty: Uncertainty
) -> tuple[Floats, str]:
    """Return each coefficient's degrees of freedom had nothing been missing, and where they come from."""
    if dfcom is None:
        source = f"{uncertainty.method}, averaged over the fits" if uncertainty.method else "infinite"
        return np.mean([part.df for part in parts], axis=0), source
    if isinstance(dfcom, str):
        one_of(dfcom, ["residual"], "dfcom, unless it is a number or None,")
        value, source = max(1.0, float(np.mean([fit.df_residual for fit in fits]))), "the residual's"
    else:
        value, source = positive_number(dfcom, "dfcom", may_be_infinite=True), "as given"
    return np.full(len(parts[0].df), value), source


def _require_one_model(fits: Sequence[Fit]) -> None:
    if len(fits) < 2:
        raise DataError(f"pool needs a fit for each of two or more imputations, and was given {len(fits)}.")
    for what, read in _SHARED.items():
        first = read(fits[0])
        for number, fit in enumerate(fits[1:], 2):
            if (own := read(fit)) != first:
                raise DataError(
                    f"pool needs one model fitted to each imputation, but the fits differ in the {what}: "
                    f"fit 1 has {first!s:.200}, and fit {number} has {own!s:.200}."
                )


def _concerns(fits: Sequence[Fit]) -> list[str]:
    """Count the fits that need a remark, and warn of those whose estimates cannot be trusted."""
    notes = []
    if len(sizes := {fit.nobs for fit in fits}) > 1:
        notes.append(f"The fits have {min(sizes):,} to {max(sizes):,} rows.")
        warn(f"{notes[-1]} Check whether an imputation left some values missing.", DataWarning)
    is_separated = [bool(fit.optinfo.separated) and not fit.converged for fit in fits]
    is_at_limit = [bool(fit.optinfo.separated) and fit.converged for fit in fits]
    for found, remark, category in (
        ([fit.is_singular for fit in fits], "Singular", None),
        ([not fit.is_maximum for fit in fits], "Not converged", ConvergenceWarning),
        (is_separated, "Separated, with no finite estimate", SeparationWarning),
        (is_at_limit, "With a coefficient at its limit, and no finite estimate", SingularFitWarning),
    ):
        if numbers := [str(number) for number, is_so in enumerate(found, 1) if is_so]:
            notes.append(f"{remark}: {len(numbers)} of the {len(fits)} fits ({', '.join(numbers)}).")
            if category:
                warn(f"{notes[-1]} They are pooled with the others, so the result is in doubt.", category)
    return notes
