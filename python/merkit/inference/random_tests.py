"""Likelihood-ratio tests of each random term."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import FitError, MerkitError, silenced
from merkit.fit.record import Fit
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
)
from merkit.inference.parallel import run_tasks
from merkit.model.arguments import flag
from merkit.model.random_effects import RandomEffects
from merkit.stages.refitting import fit_afresh
from merkit.tables import result_table

_INTERCEPT = Terms(True, (), (), ())


def ranova(given: Fit, reduce_terms: bool, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    """Do the work of `MerMod.ranova`."""
    given.problem.require_formula_matrices("drop random terms")
    if not given.problem.has_random_terms:
        given.problem.require_random_terms("variance to test")
    fit, reduce_terms = unpenalized(given), flag(reduce_terms, "reduce_terms")
    reductions = {
        own.prefix + label: (own.component, terms)
        for own in fit.problem.submodels
        for label, terms in _reductions(fit.part(own.component), reduce_terms)
    }
    smaller = run_tasks(
        _fit_with, fit, list(reductions.items()), n_jobs=n_jobs, progress=progress, label="ranova"
    )
    fits = [fit, *smaller]
    warn_of_unconverged(
        ["the full model", *(f"the model without {label}" for label in reductions)],
        [each.is_maximum for each in fits],
    )
    warn_of_better(list(reductions), (2 * (fit.logLik - each.logLik) for each in smaller))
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
        [WITHOUT_PRIORS * given.is_penalized, MIXTURE_NOTE],
        [f"Tests of the random terms, by {criterion}, in {formulas_of(fit)}"],
    )


def _reductions(fit: Fit, reduce_terms: bool) -> Iterator[tuple[str, list[RandomTerm]]]:
    """Yield each test's label, as lmerTest has it, and the terms that are left."""
    terms = list(fit.problem.design.formula.random)
    widths = {term.label: term.width for term in fit.problem.random.terms}
    for place, term in enumerate(terms):
        others, slopes = terms[:place] + terms[place + 1 :], term.effects.fixed
        if not (reduce_terms and slopes and term.structure in ("us", "diag") and not term.hom):
            yield _source(term, term.label), others
            continue
        held = [{node.text for node in slope} for slope in slopes]
        for slope, own in zip(slopes, held, strict=True):
            if any(own < other for other in held):  # an interaction contains it
                continue
            effects = replace(term.effects, everything=tuple(other for other in slopes if other is not slope))
            if not (effects.intercept or effects.fixed):
                # A factor's effects include an intercept, which stays. A lone slope leaves nothing.
                spans_intercept = (
                    widths[term.label] > 1 and term.structure == "us" and _is_factorial(fit, slope)
                )
                effects = _INTERCEPT if spans_intercept else effects
            reduced = replace(term, effects=effects)
            is_left = (effects.intercept or effects.fixed) and all(
                reduced.identity != o.identity for o in others
            )
            yield (
                f"{term_label(slope)} in {_source(term, term.label)}",
                [*others, reduced] if is_left else others,
            )


def _is_factorial(fit: Fit, slope: Sequence[Any]) -> bool:
    return all(node.text in fit.problem.design.spec.levels for node in slope)


def _source(term: RandomTerm, bar: str) -> str:
    if term.structure == "us" and term.hom is None:
        return f"({bar})"
    return f"{term.structure}({bar}{'' if term.hom is None else f', hom = {str(term.hom).upper()}'})"


def _fit_with(fit: Fit, reduction: tuple[str, tuple[str, list[RandomTerm]]]) -> Fit:
    """Fit the same fixed part, on the same rows, with other random terms in one component."""
    (label, (component, terms)), problem = reduction, fit.problem
    bars = (_source(t, f"{t.effects.source()} | {':'.join(node.text for node in t.factors)}") for t in terms)
    contrasts = problem.call.contrasts if isinstance(problem.call.contrasts, str) else None
    call = replace(problem.call, subset=problem.design.rows, contrasts=contrasts)
    try:
        with silenced():
            random = RandomEffects.of(call.design(" + ".join(["~1", *bars])).random, problem.design.n)
            further = (
                own._replace(random=random) if own.component == component else own for own in problem.further
            )
            problem = replace(
                problem, random=random if component == "cond" else problem.random, further=tuple(further)
            )
            return fit_afresh(
                problem if problem.has_random_terms or problem.is_lmm else replace(problem, nAGQ=1)
            )
    except MerkitError as error:
        raise FitError(f"The model without {label} could not be fitted: {error}") from error
