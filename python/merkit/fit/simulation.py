"""Simulating responses, from a fit or from a formula and parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError, FormulaError
from merkit.fit.fitted_model import FittedModel
from merkit.fit.rows import Rows, fitted_rows, row_weights, select_rows
from merkit.formula import as_table
from merkit.model.arguments import Floats, Seed, random_generator, whole_number
from merkit.model.control import DEFAULT_CONTROL
from merkit.model.families import (
    Family,
    FamilyLike,
    Gamma,
    as_family,
    inverse_gaussian,
    is_linear,
    negative_binomial,
)
from merkit.model.keywords import explains_keywords
from merkit.model.links import covariate_argument
from merkit.model.parameters import Parameters, read_parameters
from merkit.model.problem import Call, Problem
from merkit.model.random_effects import RandomEffects
from merkit.model.response import ResponseData, link_covariate


class Simulator:
    """Draws responses on the scale that the family models: for the binomial, proportions."""

    def __init__(
        self, problem: Problem, rows: Rows, weights: Floats, given: Parameters, b: Floats | None
    ) -> None:
        assert given.theta is not None
        assert given.beta is not None
        self._family, self._phi = problem.family, 1.0
        if isinstance(self._family, negative_binomial) and given.dispersion is not None:
            self._family = self._family._with_theta(
                1 / given.dispersion if given.dispersion > 0 else math.inf
            )
        elif given.dispersion is not None:
            self._phi = given.dispersion**2
        self.rows, self.weights = rows, np.where(rows.missing, np.nan, weights)
        self._mean = rows.X @ given.beta + rows.offset + (0.0 if b is None else rows.known_Z @ b)
        self._factor = rows.free_factor(problem, given.theta).tocsr() * (
            math.sqrt(self._phi) if problem.is_lmm else 1.0
        )

    @classmethod
    def of(
        cls,
        fit: FittedModel,
        re_form: Any = "~0",
        newdata: Any = None,
        newparams: Mapping[str, Any] | None = None,
        allow_new_levels: bool = False,
        offset: Any = None,
        weights: Any = None,
    ) -> Simulator:
        """Simulate from a fit. The arguments are those of `MerMod.simulate`."""
        problem, estimates = fit._problem, fit._estimates
        dispersion = {None: None, "sigma": fit.sigma(), "nb_theta": estimates.dispersion}[
            problem.dispersion_name
        ]
        given, b = Parameters(estimates.theta, estimates.beta, dispersion), fit._b
        if newparams is not None:
            new = read_parameters(
                newparams, problem.random, problem.x_names, problem.dispersion_name, "newparams"
            )
            given = given._replace(
                **{name: value for name, value in new._asdict().items() if value is not None}
            )
            b = b if new.theta is None else problem.random.Lambda(new.theta) @ estimates.u
        rows = select_rows(problem, newdata, re_form, allow_new_levels, offset, "groups")
        return cls(problem, rows, row_weights(problem, newdata, weights), given, b)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one response for each row: NaN where the row is incomplete."""
        eta = self._mean + self._factor @ rng.standard_normal(self._factor.shape[1])
        covariate = covariate_argument(self.rows.covariate)
        y = draw_responses(self._family, rng, eta, covariate, self.weights, self._phi)
        invalid = np.isnan(y) & (self.weights > 0)
        if invalid.any():
            raise FitError(
                f"A simulated linear predictor, {eta[invalid][0]:.4g}, has no valid mean under "
                f"{self._family}: normal random effects reach outside this link's domain. "
                "Condition on them with re_form=None, or change the link."
            )
        return np.where(np.isnan(y) & (self.weights == 0), 0.0, y)

    def table(self, nsim: int, seed: Seed, as_counts: bool) -> pd.DataFrame:
        """Return a column for each draw."""
        rng = random_generator(seed)
        draws = np.column_stack([self.draw(rng) for _ in range(whole_number(nsim, "nsim", 1))])
        names = [f"sim_{number + 1}" for number in range(draws.shape[1])]
        weights = self.weights[:, None]
        draws = np.rint(draws * weights) if as_counts else np.where(weights > 0, draws, np.nan)
        table: pd.DataFrame = self.rows.label(draws, names)
        return table


def draw_responses(
    family: Family,
    rng: np.random.Generator,
    eta: Floats,
    covariate: list[Floats],
    weights: Floats,
    phi: float,
) -> Floats:
    """Draw a response for each linear predictor: NaN where it has no valid mean, or no positive weight."""
    with np.errstate(all="ignore"):
        mu = np.asarray(family.link.linkinv(eta, *covariate), dtype=float)
        valid = np.isfinite(mu) & (weights > 0) & (family.variance(mu) >= 0)
    if isinstance(family, Gamma | inverse_gaussian | negative_binomial):
        valid &= mu >= 0 if isinstance(family, negative_binomial) else mu > 0
    if valid.all():
        return np.asarray(family.simulate(rng, mu, weights, phi), dtype=float)
    y = np.full(len(mu), np.nan)
    y[valid] = family.simulate(rng, mu[valid], weights[valid], phi)
    return y


@explains_keywords
def simulate(
    formula: str,
    data: Any,
    family: FamilyLike = "gaussian",
    *,
    newparams: Mapping[str, Any],
    nsim: int = 1,
    seed: Seed = None,
    weights: Any = None,
    offset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Simulate responses from a model that has not been fitted, as for a power analysis.

    Parameters
    ----------
    formula : str
        Such as ``"~ x + (1 | g)"``. Any left side is not evaluated, so ``cbind`` needs `weights` too.
    data : data frame
    family : str, Family or its class
    newparams : dict
        ``fixef`` (or ``beta``); ``theta`` (or ``par``), by name or for the terms by decreasing number of
        levels; and ``sigma`` or ``nb_theta`` if the family needs it. In an LMM, theta is relative to sigma.
    nsim : int
    seed : int or numpy.random.Generator, optional
    weights, offset, contrasts : optional
        As in `glmer`. Binomial responses are proportions of `weights` trials.

    Returns
    -------
    pandas.DataFrame
        A column for each draw, with NaN in incomplete rows.
    """
    family = as_family(family)
    if weights is None and str(formula).lstrip().startswith("cbind("):
        raise DataError(
            "simulate does not read the trials from cbind(). Give them as weights=, "
            "and the draws are proportions of those."
        )
    call = Call(as_table(data), weights, offset, None, contrasts, "exclude")
    design = call.design("~" + str(formula).partition("~")[2] if "~" in str(formula) else formula)
    if not design.random:
        raise FormulaError(
            f"The formula {design.formula} has no random term. Add one, such as + (1 | group)."
        )
    covariate = link_covariate(family.link, call.table)
    covariate = covariate if covariate is None or design.rows is None else covariate[design.rows]
    response = ResponseData(np.zeros(design.n), design.weights, None, design.offset, covariate)
    random, REML = RandomEffects.of(design.random), False if is_linear(family) else None
    problem = Problem(call, design, family, response, design.X, design.x_names, random, DEFAULT_CONTROL, REML)
    given = read_parameters(newparams, random, design.x_names, problem.dispersion_name, "newparams")
    wanted = {"theta": given.theta, "fixef": given.beta, problem.dispersion_name: given.dispersion}
    if absent := [name for name, value in wanted.items() if name and value is None]:
        raise DataError(
            f"newparams lacks {' and '.join(absent)}. The fixed effects are {list(design.x_names)}, "
            f"and theta is {random.theta_names()}."
        )
    return Simulator(problem, fitted_rows(problem, []), response.full_weights(), given, None).table(
        nsim, seed, False
    )
