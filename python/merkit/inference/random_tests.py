"""Likelihood-ratio tests of each random term."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import FitError, MerkitError, silenced
from merkit.fit.record import Fit
from merkit.formula import RandomDesign
from merkit.formula.text.bars import RandomTerm
from merkit.formula.text.terms import Terms, term_label
from merkit.inference.boundary import MIXTURE, MIXTURE_NOTE, mixture_p_value
from merkit.inference.comparison import (
    WITHOUT_PRIORS,
    chi_squared_tail,
    formulas_of,
    unpenalized,
    warn_of_better,
    warn_of_unconverged,
    with_random,
)
from merkit.inference.monte_carlo import monte_carlo_note, ratio_error
from merkit.inference.parallel import run_tasks
from merkit.model.arguments import flag
from merkit.model.problem import Call, Problem
from merkit.model.random_effects import RandomEffects
from merkit.model.term import Term
from merkit.stages.refitting import fit_afresh
from merkit.tables import result_table

_INTERCEPT = Terms(True, (), (), ())
_OF_SMOOTHS = "A smooth is tested against its unpenalized part: a straight line, or nothing if it is cyclic."


class _Reduction(NamedTuple):
    """The number of a component's term, and what is left of it, if anything."""

    component: str
    number: int
    left: RandomTerm | None = None


def ranova(given: Fit, reduce_terms: bool, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    """Do the work of `MerMod.ranova`."""
    given.problem.require_formula_matrices("drop random terms")
    if not given.problem.has_random_terms:
        given.problem.require_random_terms("variance to test")
    fit, reduce_terms = unpenalized(given), flag(reduce_terms, "reduce_terms")
    reductions = {
        own.prefix + label: reduction
        for own in fit.problem.submodels
        for label, reduction in _reductions(fit.part(own.component), reduce_terms)
    }
    smaller = run_tasks(
        _fit_with, fit, list(reductions.items()), n_jobs=n_jobs, progress=progress, label="ranova"
    )
    fits = [fit, *smaller]
    warn_of_unconverged(
        ["the full model", *(f"the model without {label}" for label in reductions)],
        [each.is_maximum for each in fits],
    )
    errors = [ratio_error(each, fit) for each in smaller]
    warn_of_better(list(reductions), (2 * (fit.logLik - each.logLik) for each in smaller), errors)
    table = pd.DataFrame(
        [(each.npar, each.logLik, each.AIC) for each in fits],
        pd.Index(["<none>", *reductions], dtype=object),
        ["npar", "logLik", "AIC"],
    )
    table["LRT"] = [np.nan, *(max(0.0, 2 * (fit.logLik - each.logLik)) for each in smaller)]
    table["Df"] = [np.nan, *(fit.npar - each.npar for each in smaller)]
    table["Pr(>Chisq)"] = chi_squared_tail(table["LRT"], table["Df"])
    table[MIXTURE] = [np.nan, *(mixture_p_value(each, fit) for each in smaller)]
    criterion = "REML" if fit.is_REML else "maximum likelihood"
    return result_table(
        table,
        [
            WITHOUT_PRIORS * given.is_penalized,
            MIXTURE_NOTE * bool(table[MIXTURE].notna().any()),
            _OF_SMOOTHS * bool(fit.problem.all_random.smooths),
            monte_carlo_note("LRT", errors),
        ],
        [f"Tests of the random terms, by {criterion}, in {formulas_of(fit)}"],
        dict.fromkeys(["LRT", "Df", "Pr(>Chisq)", MIXTURE], ()),
    )


def _reductions(fit: Fit, reduce_terms: bool) -> Iterator[tuple[str, _Reduction]]:
    """Yield each test's label, as lmerTest has it, and its smaller model. A smooth's is its straight part."""
    terms, random = list(fit.problem.design.formula.random), fit.problem.random
    numbers = {own.term.source: number for number, own in enumerate(fit.problem.design.spec.terms)}
    for place, term in enumerate(terms):
        others, slopes = terms[:place] + terms[place + 1 :], term.effects.fixed
        dropped = _Reduction(fit.component, numbers[term.source])
        own = random.terms[dropped.number]
        if own.is_residual:
            yield from _residual_reductions(term, own, dropped, reduce_terms)
            continue
        if not (reduce_terms and slopes and term.structure in ("us", "diag") and not term.hom):
            yield term.source, dropped
            continue
        held = [{node.text for node in slope} for slope in slopes]
        for slope, variables in zip(slopes, held, strict=True):
            if any(variables < other for other in held):  # an interaction contains it
                continue
            effects = replace(term.effects, everything=tuple(other for other in slopes if other is not slope))
            if not (effects.intercept or effects.fixed):
                # A factor's effects include an intercept, which stays. A lone slope leaves nothing.
                spans_intercept = own.width > 1 and term.structure == "us" and _is_factorial(fit, slope)
                effects = _INTERCEPT if spans_intercept else effects
            reduced = replace(term, effects=effects)
            is_left = (effects.intercept or effects.fixed) and all(
                reduced.identity != o.identity for o in others
            )
            yield (
                f"{term_label(slope)} in {term.source}",
                dropped._replace(left=reduced) if is_left else dropped,
            )
    for number in random.smooths:
        yield random.terms[number].label, _Reduction(fit.component, number)


def _residual_reductions(
    term: RandomTerm, own: Term, dropped: _Reduction, reduce_terms: bool
) -> Iterator[tuple[str, _Reduction]]:
    """A residual cannot be left out. It loses its correlations, or gives way to an ordinary residual."""
    has_own_variances = own.width > 1 and not own.hom
    if reduce_terms and has_own_variances and own.structure != "diag":
        yield f"correlation in {term.source}", dropped._replace(left=replace(term, structure="diag", rank=0))
    elif len(own.parameters) > 1:
        yield term.source, dropped


def _is_factorial(fit: Fit, slope: Sequence[Any]) -> bool:
    return all(node.text in fit.problem.design.spec.levels for node in slope)


def _fit_with(fit: Fit, labelled: tuple[str, _Reduction]) -> Fit:
    """Fit the same fixed part, on the same rows, with one random term reduced."""
    (label, (component, number, left)), problem = labelled, fit.problem
    pairs = problem.submodel(component).random.grouped
    try:
        with silenced():
            pairs[number : number + 1] = (
                [] if left is None else [_with_effects(problem, *pairs[number], left)]
            )
            random = RandomEffects(
                tuple(own for own, _ in pairs), [rows for _, rows in pairs], problem.design.n
            )
            return fit_afresh(with_random(problem, component, random))
    except MerkitError as error:
        raise FitError(f"The model without {label} could not be fitted: {error}") from error


def _with_effects(
    problem: Problem, term: Term, rows: RandomDesign, left: RandomTerm
) -> tuple[Term, RandomDesign]:
    """Give a term the effects and structure of another, and keep its levels and their relation."""
    if left.structure == term.structure:
        contrasts = problem.call.contrasts if isinstance(problem.call.contrasts, str) else None
        bar = f"{left.effects.source()} | {':'.join(node.text for node in left.factors)}"
        call = Call(problem.call.table, subset=problem.design.rows, contrasts=contrasts)
        (new,) = call.submodels(f"~1 + ({bar})", problem.family)[0].design.random
        rows = replace(rows, values=new.values, names=new.names, label=new.label)
    return replace(term, names=rows.names, structure=left.structure, rank=0, label=rows.label), rows
