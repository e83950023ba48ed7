"""The coefficients of each component and the family's parameters, with their errors."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.estimands.effective_df import effective_df
from merkit.estimands.estimate import Estimate, estimate
from merkit.estimands.linear import LinearFunction
from merkit.estimands.uncertainty import Uncertainty, standard_errors
from merkit.fit.record import Fit
from merkit.inference.intervals import shown_limits
from merkit.model.arguments import confidence_level
from merkit.model.family import SIGMA
from merkit.model.submodel import prefix_of


def by_component(fit: Fit, uncertainty: Uncertainty) -> list[tuple[Fit, Uncertainty]]:
    """Pair each component with its uncertainty, given cond's. The others have Wald's tests."""
    pairs = [(fit, uncertainty)]
    for part in fit.parts[1:]:
        own, joint = part.problem.layout.beta.searched, uncertainty.joint
        pairs.append((part, Uncertainty(part.estimates.vcov if joint is None else joint[own, own])))
    return pairs


def source_note(fit: Fit, uncertainty: Uncertainty) -> str:
    """Say where the errors come from, unless they are all the model's own."""
    others = " and ".join(fit.problem.components[1:])
    if uncertainty.source and others and uncertainty.joint is None:
        return f"{uncertainty.source} Those of {others} are the model's own."
    return uncertainty.source


def coefficient_estimates(fit: Fit, uncertainty: Uncertainty) -> Estimate:
    """Return one component's fixed effects, with their errors."""
    return estimate(fit, LinearFunction.of_coefficients(np.eye(len(fit.estimates.beta))), uncertainty)


def coefficient_table(fit: Fit, uncertainty: Uncertainty) -> pd.DataFrame:
    """Test each of one component's fixed effects against zero."""
    result = coefficient_estimates(fit, uncertainty)
    columns = {"Estimate": result.value, "Std. Error": result.error}
    if uncertainty.method:
        columns |= {"df": result.df, "t value": result.ratio, "Pr(>|t|)": result.p_value}
    elif fit.is_lmm:
        columns["t value"] = result.ratio
    else:
        columns |= {"z value": result.ratio, "Pr(>|z|)": result.p_value}
    return pd.DataFrame(columns, fit.fixed_index, copy=True)


def smooth_columns(fit: Fit) -> NDArray[np.bool_]:
    """Return which of a component's fixed effects belong to smooths, and so mean nothing by themselves."""
    design = fit.problem.design
    names = {design.x_names[place] for smooth in design.spec.smooths for place in smooth.x_columns}
    return np.array([name in names for name in fit.problem.x_names], dtype=bool)


def smooth_sizes(fit: Fit) -> dict[str, float]:
    """Return the effective degrees of freedom of every component's smooths."""
    parts = (part for part in fit.parts if part.problem.random.smooths)
    return {prefix_of(own.component) + name: edf for own in parts for name, edf in effective_df(own).items()}


def has_residual_sd(fit: Fit) -> bool:
    """Whether one number, sigma, stands beside the random effects' SDs. A t's scale is not an SD."""
    problem = fit.problem
    is_single = "disp" not in problem.components and problem.random.residual is None
    return problem.family.has_dispersion and problem.family._is_exponential and is_single


def family_table(fit: Fit, uncertainty: Uncertainty, level: float = 0.95) -> pd.DataFrame:
    """Return the family's parameters but a residual SD, with Wald's errors and limits: NaN on a boundary."""
    layout, working = fit.problem.layout, fit.reported
    own, errors = layout.family.reported, np.full(layout.n_reported, np.nan)
    if layout.family.n_searched:
        joint = fit.estimates.covariance if uncertainty.joint is None else uncertainty.joint
        variances = joint.diagonal()[layout.family.searched]
        is_held = fit.estimates.covariance.diagonal()[layout.family.searched] == 0
        is_unbounded = np.isin(layout.names[own], fit.optinfo.separated)
        errors[own] = standard_errors(np.where(is_held | is_unbounded, np.nan, variances))
    multiple = NormalDist().inv_cdf((1 + confidence_level(level)) / 2)
    lower, upper = shown_limits(fit, working[:, None] + multiple * np.outer(errors, [-1, 1]))[own].T
    values = layout.shown(working)[own]
    table = pd.DataFrame(
        {
            "estimate": values,
            "std.error": errors[own] * np.where(layout.is_inverted[own], values**2, 1.0),
            "conf.low": lower,
            "conf.high": upper,
            "is_threshold": np.array([each.is_threshold for each in layout.family_parameters], dtype=bool),
        },
        pd.Index(layout.family_names, dtype=object),
    )
    return table.drop(SIGMA.name, errors="ignore") if has_residual_sd(fit) else table
