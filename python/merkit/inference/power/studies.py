"""A model with known parameters, from which studies of any size are drawn and fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from merkit.errors import ConvergenceWarning, DataError, MerkitError, silenced, warn
from merkit.estimands.rows import row_weights, select_rows
from merkit.fit.record import Fit
from merkit.formula import Design, Formula, as_table, parse_formula
from merkit.inference.power.resizing import Resized, Resizer
from merkit.inference.simulation import Simulator, modes_under, simulate, with_categories
from merkit.model.arguments import Floats, flag
from merkit.model.builtin_families import FamilyLike, as_family
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.layout import Parameters
from merkit.model.parameters import read_parameters
from merkit.model.priors import Priors, as_priors
from merkit.model.problem import Call
from merkit.stages.deviance import check_nodes
from merkit.stages.make_fit import fit_parsed
from merkit.stages.parse import make_call, parse

Seeds = Sequence[np.random.SeedSequence]

OPTIONS = (
    "weights",
    "offset",
    "contrasts",
    "REML",
    "nAGQ",
    "control",
    "ziformula",
    "dispformula",
    "priors",
    "relmat",
    "sigma",
)
_RESPONSE = ".simulated"


@dataclass(frozen=True, eq=False)
class _Analysis:
    """How each study is to be fitted. `design` has the rows that the studies copy."""

    formula: Formula
    call: Call
    design: Design
    family: Family
    REML: bool | None
    nAGQ: int
    control: Control | None
    priors: Priors | None

    def call_for(self, resized: Resized) -> Call:
        """Return the arguments for a design of another size."""
        weights, offset = (
            None if values is None else values[resized.rows]
            for values in (self.design.weights, self.design._offset_argument)
        )
        return replace(self.call, table=as_table(resized.data), weights=weights, offset=offset, subset=None)

    def first_fit(self, call: Call, draw: Callable[[Any], Floats], seeds: Seeds, size: str) -> Fit:
        """Fit the first draw that can be fitted. A small study of a rare event may have no events."""
        for seed in seeds:
            try:
                with silenced():
                    drawn = replace(call, new_response=draw(np.random.default_rng(seed)))
                    parsed = parse(self.formula, drawn, self.family, self.REML, self.priors)
                    fit = fit_parsed(parsed, self.nAGQ, None, self.control, 0)
                if len(fit.problem.family._shape_parameters) < len(self.family._shape_parameters):
                    raise DataError("Some category of the response does not occur.")
                return fit
            except MerkitError as error:
                failure = error
        raise type(failure)(f"With {size}, no study could be simulated and fitted. {failure}")


@dataclass(frozen=True, eq=False)
class Studies:
    """Responses are drawn in the coding of `pilot`, at the parameters `truth`, and analysed afresh.

    So a basis such as ``poly(x, 2)`` describes the same curve at every size.
    """

    pilot: Fit
    truth: Parameters
    resizer: Resizer
    _analysis: _Analysis
    _weights: Floats

    @staticmethod
    def of_pilot(pilot: Fit, newparams: Any, along: Any, within: Any, n: Any) -> Studies:
        """Extend a fit."""
        problem = pilot.problem
        problem.require_formula_matrices("simulate other studies")
        if not pilot.converged:
            warn(
                "The pilot fit is separated or did not converge, so its estimates are a poor stand-in for "
                "the truth. Give the doubtful ones in newparams.",
                ConvergenceWarning,
            )
        design, nAGQ = problem.design, problem.nAGQ
        analysis = _Analysis(
            design.formula,
            problem.call,
            design,
            problem.family,
            problem.REML,
            nAGQ,
            problem.control,
            problem.priors,
        )
        resizer = Resizer(
            [own.design for own in problem.submodels],
            problem.response.counted,
            along,
            within,
            n,
            problem.call.relmat or (),
        )
        truth = _truth(pilot, {} if newparams is None else _on_own_scale(newparams))
        return Studies(pilot, truth, resizer, analysis, row_weights(problem, None, None))

    @staticmethod
    def of_plan(
        formula: str,
        data: Any,
        family: FamilyLike,
        options: Mapping[str, Any],
        newparams: Any,
        along: Any,
        within: Any,
        n: Any,
        seeds: Seeds,
    ) -> Studies:
        """Plan a design. Its pilot is a simulated study of the largest size, whose estimates go unused."""
        family, newparams = as_family(family), _on_own_scale({} if newparams is None else newparams)
        family = with_categories(family, newparams)
        if "REML" in options and not family._is_linear:
            raise DataError(f"REML applies to linear mixed models alone, and this one's family is {family}.")
        further: dict[str, Any] = {name: options.get(name) for name in ("ziformula", "dispformula")}
        call = make_call(
            data,
            options.get("weights"),
            options.get("offset"),
            None,
            options.get("contrasts"),
            "omit",
            **further,
            relmat=options.get("relmat"),
            sigma=options.get("sigma"),
        )

        def draw(call: Call, formula: str, seed: Any) -> Floats:
            arguments = {"weights": call.weights, "offset": call.offset, "contrasts": call.contrasts}
            arguments |= {"relmat": options.get("relmat"), "sigma": call.sigma}
            drawn = simulate(
                formula, call.table, family, newparams=newparams, seed=seed, **arguments, **further
            )
            return drawn["sim_1"].to_numpy(dtype=float)

        is_drawn = ~np.isnan(draw(call, formula, seeds[0]))  # which checks the plan as it was given
        with silenced():
            (_, design, _, _), *others = call.submodels(f"~{parse_formula(formula).right.text}", family)
        has_REML = not any(other.random.terms for other in others)
        REML = flag(options.get("REML", has_REML), "REML") if family._is_linear else None
        # The draws stand in for this column's values.
        design = replace(design, table=design.table.with_column(_RESPONSE, np.zeros(design.table.n_rows)))
        whole = parse_formula(f"{_RESPONSE} ~ {design.formula.right.text}")
        nAGQ = check_nodes(options.get("nAGQ", 1))
        analysis = _Analysis(
            whole, call, design, family, REML, nAGQ, options.get("control"), as_priors(options.get("priors"))
        )
        resizer = Resizer(
            [design, *(other.design for other in others)],
            is_drawn if design.rows is None else is_drawn[design.rows],
            along,
            within,
            n,
            call.relmat or (),
        )
        largest = analysis.call_for(resizer.at(resizer.sizes[-1]))
        pilot = analysis.first_fit(
            largest, lambda rng: draw(largest, str(whole), rng), seeds, f"{resizer.sizes[-1]} {resizer.unit}"
        )
        weights = np.ones(design.n) if design.weights is None else design.weights
        return Studies(pilot, _truth(pilot, newparams), resizer, analysis, weights)

    def at(self, n: int, seeds: Seeds) -> tuple[Simulator, Fit]:
        """Return what draws the responses of one size, and a fit whose matrices the refits can reuse."""
        problem, resized, size = self.pilot.problem, self.resizer.at(n), f"{n} {self.resizer.unit}"
        call, weights = self._analysis.call_for(resized), self._weights[resized.rows]
        with silenced():
            rows = select_rows(self.pilot, call.table, "~0", True, call.offset, "groups", given=self.truth)
        simulator = Simulator(problem, rows, weights, self.truth, modes_under(self.pilot, self.truth))

        def draw(rng: np.random.Generator) -> Floats:
            y = simulator.draw(rng)
            if problem.response.trials is None:
                return y
            successes = np.rint(y * weights)
            return np.column_stack([successes, weights - successes])

        fit = self._analysis.first_fit(call, draw, seeds, size)
        ours, theirs = (own.layout.names[own.layout.all_beta.reported] for own in (problem, fit.problem))
        if lost := [name for name in ours if name not in theirs]:
            raise DataError(f"With {size}, the design cannot estimate {', '.join(lost)}. Use a larger n.")
        return simulator, fit


def _on_own_scale(newparams: Any) -> Any:
    """Have the SDs read even if none is given, so that a new sigma does not scale a pilot's with it."""
    if not isinstance(newparams, Mapping):
        return newparams  # for `read_parameters` to refuse
    if "theta" in newparams or "par" in newparams:
        raise DataError(
            "power takes the random effects' standard deviations and correlations, and not theta or par: "
            "newparams={'sd': {'group': 30}, ...}."
        )
    further = {name: _on_own_scale(newparams[name]) for name in ("zi", "disp") if name in newparams}
    return {"sd": {}, **newparams, **further}


def _truth(pilot: Fit, newparams: Any) -> Parameters:
    new = read_parameters(newparams, pilot.problem.layout, "newparams", pilot.parameters)
    return pilot.parameters.overridden_by(new)
