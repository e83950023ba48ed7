"""Simulating responses, from a fit or from a formula and parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError, FormulaError
from merkit.estimands.rows import Rows, fitted_rows, row_weights, select_rows
from merkit.fit.record import Fit
from merkit.formula import as_table, parse_formula
from merkit.model.arguments import Floats, Seed, random_generator, whole_number
from merkit.model.builtin_families import FamilyLike, as_family
from merkit.model.control import DEFAULT_CONTROL
from merkit.model.family import Family
from merkit.model.keywords import explains_keywords
from merkit.model.layout import Parameters
from merkit.model.links import apply_link
from merkit.model.parameters import read_parameters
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
        self._family, self._phi = problem.family._given(given.family)
        # A row of weight zero may have no estimable mean, and needs none.
        self.rows, self.weights = rows, np.where(rows.known.is_estimable | (weights == 0), weights, np.nan)
        self._mean = rows.known.at(given.beta, b)
        self._factor = rows.free_factor(problem, given.theta).tocsr() * (
            math.sqrt(self._phi) if problem.is_lmm else 1.0
        )

    @classmethod
    def of(
        cls,
        fit: Fit,
        re_form: Any = "~0",
        newdata: Any = None,
        newparams: Mapping[str, Any] | None = None,
        allow_new_levels: bool = False,
        offset: Any = None,
        weights: Any = None,
    ) -> Simulator:
        """Simulate from a fit. The arguments are those of `MerMod.simulate`."""
        problem, given, b = fit.problem, fit.parameters, fit.b
        if newparams is not None:
            new = read_parameters(newparams, problem.layout, "newparams", given)
            given = given.overridden_by(new)
            b = b if new.theta is None else problem.random.Lambda(new.theta) @ fit.estimates.u
        rows = select_rows(fit, newdata, re_form, allow_new_levels, offset, "groups")
        return cls(problem, rows, row_weights(problem, newdata, weights), given, b)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one response for each row: NaN where the row is incomplete."""
        eta = self._mean + self._factor @ rng.standard_normal(self._factor.shape[1])
        if not self._factor.nnz:  # the modes may have passed an edge
            eta = self._family._inside(eta)
        y = draw_responses(self._family, rng, eta, self.rows.known.covariate, self.weights, self._phi)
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
    covariate: Floats | None,
    weights: Floats,
    phi: float,
) -> Floats:
    """Draw a response for each linear predictor: NaN where it has no valid mean, or no positive weight."""
    mu = apply_link(family.link.linkinv, eta, covariate)
    valid = family._admits(mu) & (weights > 0)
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
    contrasts: Mapping[str, Any] | str | None = None,
) -> pd.DataFrame:
    """Simulate responses from a model that has not been fitted, as for a power analysis.

    Parameters
    ----------
    formula : str
        Such as ``"~ x + (1 | g)"``. Any left side is not evaluated, so ``cbind`` needs `weights` too.
    data : data frame
    family : str, Family or its class
    newparams : dict
        ``fixef``; the random effects' ``sd`` and ``cor`` by name; and ``sigma`` or ``nb_theta`` if the family
        needs it. ``theta`` (or ``par``) may stand for ``sd`` and ``cor``; in an LMM it is relative to sigma.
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
    parsed = parse_formula(formula)
    if weights is None and getattr(parsed.response, "function", None) == "cbind":
        raise DataError(
            "simulate does not read the trials from cbind(). Give them as weights=, "
            "and the draws are proportions of those."
        )
    call = Call(as_table(data), weights, offset, None, contrasts, "exclude")
    design = call.design(f"~{parsed.right.text}")
    if not design.random:
        raise FormulaError(
            f"The formula {design.formula} has no random term. Add one, such as + (1 | group)."
        )
    covariate = link_covariate(family.link, call.table)
    covariate = covariate if covariate is None or design.rows is None else covariate[design.rows]
    response = ResponseData(np.zeros(design.n), design.weights, None, design.offset, covariate)
    random, REML = RandomEffects.of(design.random, design.n), False if family._is_linear else None
    problem = Problem(call, design, family, response, random, DEFAULT_CONTROL, REML)
    given = read_parameters(newparams, problem.layout, "newparams")
    wanted = (
        {"theta": given.theta, "fixef": given.beta}
        | dict.fromkeys(problem.layout.family_names)
        | given.family
    )
    if absent := [name for name, value in wanted.items() if value is None]:
        raise DataError(
            f"newparams lacks {' and '.join(absent)}. The fixed effects are {list(design.x_names)}, "
            f"and theta is {random.theta_names()}; or give sd and cor in its place."
        )
    return Simulator(problem, fitted_rows(problem, {}), response.full_weights(), given, None).table(
        nsim, seed, False
    )
