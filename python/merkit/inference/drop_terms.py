"""Likelihood-ratio tests of each fixed term."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from merkit.errors import FitError, MerkitError
from merkit.estimands.fixed_terms import FixedTerms
from merkit.fit.record import Fit
from merkit.formula import Design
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
from merkit.model.arguments import as_list, name_among
from merkit.model.problem import Problem
from merkit.stages.refitting import fit_afresh, maximum_likelihood_fit
from merkit.tables import result_table

_OF_SMOOTHS = "A smooth counts its straight part and its variance, whose boundary makes Pr(Chi) too large."


def drop1(
    fit: Fit, scope: str | Sequence[str] | None, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Do the work of `MerMod.drop1`, for the terms of one component."""
    fit.problem.require_formula_X("drop terms")
    labels = fit.problem.design.term_labels
    if scope is None:
        chosen = droppable(fit.problem.design)
    else:
        chosen = list(dict.fromkeys(name_among(label, labels, "A term of scope") for label in as_list(scope)))
    full = maximum_likelihood_fit(unpenalized(fit.whole))
    warn_of_unconverged(["the full model"], [full.is_maximum])
    task = partial(_fit_without, component=fit.component)
    reduced = run_tasks(task, full, chosen, n_jobs=n_jobs, progress=progress, label="drop1")
    warn_of_unconverged([f"the model without {label}" for label in chosen], [row[2] for row in reduced])

    npar = np.array([full.npar, *(row[0] for row in reduced)])
    deviance = np.array([full.estimates.criterion, *(row[1] for row in reduced)])
    errors = [row[3] for row in reduced]
    warn_of_better(chosen, deviance[1:] - deviance[0], errors)
    df, statistic = np.r_[np.nan, npar[0] - npar[1:]], np.r_[np.nan, (deviance[1:] - deviance[0]).clip(min=0)]
    table = pd.DataFrame(
        {
            "npar": df,
            "AIC": deviance + 2 * npar,
            "LRT": statistic,
            "Pr(Chi)": chi_squared_tail(statistic, df),
        },
        pd.Index(["<none>", *chosen], dtype=object),
    )
    has_smooth = any(smooth.term in chosen for smooth in fit.problem.design.spec.smooths)
    return result_table(
        table,
        [
            WITHOUT_PRIORS * fit.is_penalized,
            "The REML fit was refitted by ML." * fit.whole.is_REML,
            _OF_SMOOTHS * has_smooth,
            monte_carlo_note("LRT", errors),
        ],
        [f"Single terms{f' of {fit.component}' * (fit is not fit.whole)} dropped from {formulas_of(fit)}"],
        dict.fromkeys(["npar", "LRT", "Pr(Chi)"], ()),
    )


def droppable(design: Design) -> list[str]:
    """Return the terms that no other contains."""
    held = design.spec.term_variables
    return [
        label for label, own in zip(design.term_labels, held, strict=True) if not any(own < o for o in held)
    ]


def without_terms(whole: Problem, labels: Sequence[str], component: str) -> Problem:
    """Return the model less some fixed terms of one component. A smooth takes its penalized part with it."""
    fixed = FixedTerms(whole.part(component), "drop terms")
    terms = (fixed.terms.fixed[fixed.terms.labels.index(label)] for label in labels)
    problem = whole.with_X(*fixed.without(*terms), component)
    own = problem.submodel(component)
    if curves := [smooth.number for smooth in own.design.spec.smooths if smooth.term in labels]:
        whole.part(component).require_formula_matrices("drop a smooth")
        kept = (number for number in range(len(own.random.terms)) if number not in curves)
        problem = with_random(problem, component, own.random.keeping(kept))
    return problem


def _fit_without(fit: Fit, label: str, component: str) -> tuple[int, float, bool, float]:
    """Return the smaller model's size and deviance, whether that is a minimum, and the test's error."""
    problem = without_terms(fit.problem, [label], component)
    try:
        reduced = fit_afresh(problem)
    except MerkitError as error:
        raise FitError(f"The model without {label} could not be fitted: {error}") from error
    return reduced.npar, reduced.estimates.criterion, reduced.is_maximum, ratio_error(reduced, fit)
