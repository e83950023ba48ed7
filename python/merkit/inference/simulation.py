"""Simulating responses, from a fit or from a formula and parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError, FormulaError
from merkit.estimands.free_effects import EffectSampler
from merkit.estimands.rows import Rows, fitted_rows, row_weights, select_rows
from merkit.estimands.smooths import smooth_effects
from merkit.fit.record import Fit
from merkit.formula import parse_formula
from merkit.model.arguments import Floats, Seed, as_list, random_generator, whole_number
from merkit.model.builtin_families import FamilyLike, as_family
from merkit.model.control import DEFAULT_CONTROL
from merkit.model.distribution import Distribution
from merkit.model.family import SIGMA, Family
from merkit.model.keywords import explains_keywords
from merkit.model.layout import Parameters
from merkit.model.parameters import read_parameters
from merkit.model.problem import Problem
from merkit.model.relmat.matching import require_factors
from merkit.model.response import ResponseData, link_covariate
from merkit.stages.parse import make_call


class Simulator:
    """Draws responses on the scale that the family models: for the binomial, proportions."""

    def __init__(
        self,
        problem: Problem,
        rows: Mapping[str, Rows],
        weights: Floats,
        given: Parameters,
        modes: Mapping[str, Floats] | None,
    ) -> None:
        """`rows` and `modes` are by component."""
        self._family, self._family_values, self.rows = problem.family, given.family, rows["cond"]
        if problem.known_sigma is not None:
            self._family_values = {SIGMA.name: problem.known_sigma}
        unit = given.family[SIGMA.name] if problem.is_profiled else 1.0
        self._means, self._samplers = {}, {}
        for component, own in rows.items():
            theta, beta = given.of(component).theta, given.of(component).beta
            assert theta is not None
            assert beta is not None
            self._means[component] = own.known.at(beta, None if modes is None else modes[component])
            self._samplers[component] = EffectSampler(
                own.free, problem.submodel(component).random, theta, unit
            )
        is_estimable = np.all([own.known.is_estimable for own in rows.values()], axis=0)
        # A row of weight zero may have no estimable mean, and needs none.
        self.weights = np.where(is_estimable | (weights == 0), weights, np.nan)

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
        problem, given = fit.problem, fit.parameters
        new = (
            Parameters()
            if newparams is None
            else read_parameters(newparams, problem.layout, "newparams", given)
        )
        given, modes = given.overridden_by(new), modes_under(fit, new)
        rows = select_rows(fit, newdata, re_form, allow_new_levels, offset, "groups", given=given)
        return cls(problem, rows, row_weights(problem, newdata, weights), given, modes)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return one response for each row: NaN where the row is incomplete."""
        etas = {name: self._means[name] + sampler.draw(rng) for name, sampler in self._samplers.items()}
        if self._samplers["cond"].is_zero:  # the modes may have passed an edge
            etas["cond"] = self._family._inside(etas["cond"])
        law = Distribution(self._family, etas, self._family_values, self.weights, self.rows.known.covariate)
        y = law.draw(rng)
        invalid = np.isnan(y) & (self.weights > 0)
        if invalid.any():
            raise FitError(
                f"A simulated linear predictor, {etas['cond'][invalid][0]:.4g}, has no valid mean under "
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


def simulate_fit(
    fit: Fit,
    nsim: int,
    seed: Seed,
    re_form: str | None,
    newdata: Any,
    newparams: Mapping[str, Any] | None,
    allow_new_levels: bool,
    offset: Any,
    weights: Any,
) -> pd.DataFrame:
    """Do the work of `MerMod.simulate`."""
    simulator = Simulator.of(fit, re_form, newdata, newparams, allow_new_levels, offset, weights)
    return simulator.table(nsim, seed, as_counts=fit.problem.response.trials is not None)


def modes_under(fit: Fit, new: Parameters) -> dict[str, Floats]:
    """Return each component's modes, at any new theta. A smooth follows its own SD, and not sigma."""
    modes = {part.component: part.b for part in fit.parts}
    for part in fit.parts:
        if (theta := new.of(part.component).theta) is not None:
            random = part.problem.random
            modes[part.component] = moved = random.times_Lambda(theta, part.estimates.u)
            if part.problem.is_profiled:
                moved[smooth_effects(random)] *= new.family.get(SIGMA.name, fit.sigma) / fit.sigma
    return modes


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
    ziformula: str | None = None,
    dispformula: str | None = None,
    relmat: Mapping[str, Any] | None = None,
    sigma: float | None = None,
) -> pd.DataFrame:
    """Simulate responses from a model that has not been fitted, as for a power analysis.

    Parameters
    ----------
    formula : str
        Such as ``"~ x + (1 | g)"``. Any left side is not evaluated, so ``cbind`` needs `weights` too.
    data : data frame
        The rows to simulate. They need no response.
    family
        As in `glmer`.
    newparams : dict
        The true parameters. ``fixef`` has the fixed effects, in order or by name. ``sd`` and ``cor`` have
        those of the random effects, by group or by their names in `MerMod.confint`. The family's parameters
        go under their own names, such as ``sigma``, ``nb_theta`` or ``thresholds``. ``zi`` and ``disp`` each
        hold such a dict for that component. ``theta`` (or ``par``) may stand for ``sd`` and ``cor``; in a
        plain LMM it is relative to sigma.
    nsim, seed
        As in `MerMod.simulate`.
    weights, offset, contrasts, ziformula, dispformula, relmat, sigma
        As in `glmer` and `lmer`. Binomial responses are proportions of `weights` trials.

    Returns
    -------
    pandas.DataFrame
        A column for each draw, with NaN in incomplete rows. Ordinal categories are counted from 1.

    Examples
    --------
    >>> plan = pd.DataFrame({"clinic": [1, 1, 2, 2], "treated": [0, 1, 0, 1]})
    >>> truth = {"fixef": [1.0, 0.5], "sd": {"clinic": 0.3}}
    >>> mk.simulate("~ treated + (1 | clinic)", plan, "poisson", newparams=truth, nsim=2, seed=1)
       sim_1  sim_2
    0    2.0    5.0
    1    4.0    3.0
    2    5.0    4.0
    3    3.0    2.0
    """
    family = with_categories(as_family(family), newparams)
    parsed = parse_formula(formula)
    if weights is None and getattr(parsed.response, "function", None) == "cbind":
        raise DataError(
            "simulate does not read the trials from cbind(). Give them as weights=, "
            "and the draws are proportions of those."
        )
    if parsed.smooths or any(
        parse_formula(own).smooths for own in (ziformula, dispformula) if isinstance(own, str)
    ):
        raise FormulaError(
            "A smooth takes its shape from data, so newparams cannot give it. Write the true curve as an "
            "offset or with ns(), or simulate from a fit."
        )
    call = make_call(data, weights, offset, None, contrasts, "exclude", ziformula, dispformula, relmat, sigma)
    submodels = call.submodels(f"~{parsed.right.text}", family)
    design, random, further = submodels[0].design, submodels[0].random, submodels[1:]
    if call.relmat:
        require_factors(call.relmat, [own.design for own in submodels])
    is_mixed_further = any(submodel.random.terms for submodel in further)
    if not (design.random or is_mixed_further):
        raise FormulaError(
            f"The formula {design.formula} has no random term. Add one, such as + (1 | group)."
        )
    covariate = link_covariate(family.link, call.table)
    covariate = covariate if covariate is None or design.rows is None else covariate[design.rows]
    response = ResponseData(np.zeros(design.n), design.weights, None, design.offset, covariate)
    REML = False if family._is_linear and not is_mixed_further else None
    problem = Problem(call, design, family, response, random, DEFAULT_CONTROL, REML, further=further)
    given = _complete(read_parameters(newparams, problem.layout, "newparams"), problem)
    rows = {component: fitted_rows(problem.part(component), {}) for component in problem.components}
    return Simulator(problem, rows, response.full_weights(), given, None).table(nsim, seed, False)


def with_categories(family: Any, newparams: Any) -> Family:
    """Give an ordinal family, which has no response to learn them from, one more than its thresholds."""
    if not family._is_ordinal:
        return cast(Family, family)
    if not isinstance(newparams, Mapping) or "thresholds" not in newparams:
        raise DataError("newparams lacks thresholds, such as [-1, 0, 1] for four categories.")
    scores = range(1, len(as_list(newparams["thresholds"])) + 2)
    return cast(Family, family._with_categories(tuple(map(str, scores)), tuple(map(float, scores))))


def _complete(given: Parameters, problem: Problem) -> Parameters:
    """Refuse values that lack any parameter. A component may have no theta or no beta to give."""
    empty = {
        own.component: Parameters(
            None if own.random.terms else np.empty(0), None if own.x_names else np.empty(0)
        )
        for own in problem.submodels
    }
    given = replace(empty.pop("cond"), further=empty).overridden_by(given)
    for own in problem.submodels:
        values = given.of(own.component)
        absent = [name for name, value in (("theta", values.theta), ("fixef", values.beta)) if value is None]
        subject = f"newparams[{own.component!r}]"
        if own.component == "cond":
            absent += [name for name in problem.layout.family_names if name not in given.family]
            subject = "newparams"
        if absent:
            spreads = f", and theta is {own.random.theta_names()}; or give sd and cor in its place"
            raise DataError(
                f"{subject} lacks {' and '.join(absent)}. The fixed effects are {list(own.x_names)}"
                f"{spreads * bool(own.random.terms)}."
            )
    return given
