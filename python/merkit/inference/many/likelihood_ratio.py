"""Likelihood-ratio tests of many fits at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.inference.comparison import NOTABLE_DROP, chi_squared_tail
from merkit.inference.drop_terms import droppable, without_terms
from merkit.inference.many.figures import DF, ERROR, ESTIMATE, FIGURES, P_VALUE, STATISTIC, Answers
from merkit.inference.many.fitting import fit_together
from merkit.inference.many.terms import coefficient_of, read_terms, title_of
from merkit.inference.monte_carlo import ratio_error
from merkit.lazy import cached_property
from merkit.model.problem import Problem


@dataclass(frozen=True, eq=False)
class _Smaller:
    """A model without some terms, and the column of X that it lacks if that is all."""

    template: Problem
    df: int
    column: int | None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Smaller, (self.template, self.df, self.column)

    @cached_property
    def _analysed(self) -> _core.merPredictor:
        return self.template.predictor()

    def fit_to(self, fits: Sequence[Fit]) -> list[Fit | str]:
        """Fit it to the responses of some full fits, on as many threads as those had."""
        if not fits:
            return []
        pp = self._analysed.copy()
        pp.threads = fits[0].problem.control.threads or 0
        return fit_together([self._like(fit.problem) for fit in fits], pp)

    def _like(self, full: Problem) -> Problem:
        problem = self.template.with_response(full.response, full.family)
        # With the same probes, most of the Monte Carlo error cancels.
        return replace(problem, control=full.control) if full.control.is_iterative else problem


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTests:
    """The tests of `MerMod.drop1`."""

    labels: Sequence[str]
    smaller: Sequence[_Smaller]
    component: str

    columns = tuple(name for name in FIGURES if name != "den.df")

    @staticmethod
    def of(problem: Problem, terms: Any, component: str) -> LikelihoodRatioTests:
        """Read the labels of terms, and lists of those to drop together."""
        design, smaller = problem.part(component).design, {}
        for group in read_terms(droppable(design) if terms is None else terms, design):
            template = without_terms(problem, group, component)
            if not (df := problem.layout.n_reported - template.layout.n_reported):
                raise DataError(
                    f"The model is the same without {title_of(group)}, since other terms make up for it. To "
                    "drop it with those that contain it, list them together, as in terms=[['a', 'a:b']]."
                )
            column = coefficient_of(design, list(map(design.term_labels.index, group)))
            smaller[title_of(group)] = _Smaller(template, df, column if df == 1 else None)
        return LikelihoodRatioTests(list(smaller), list(smaller.values()), component)

    def answer(self, fits: Sequence[Fit]) -> Answers:
        """Fit each smaller model to the responses of these fits, and compare."""
        answers = Answers(len(fits), len(self.smaller))
        places = [place for place, fit in enumerate(fits) if _is_highest(fit)]
        for number, smaller in enumerate(self.smaller):
            figures, subject = answers.figures[:, number], f"The model without {self.labels[number]}"
            for place, reduced in zip(places, smaller.fit_to([fits[place] for place in places]), strict=True):
                if fault := _fault(reduced, fits[place]):
                    answers.notes[place].append(f"{subject} {fault}")
                else:
                    assert isinstance(reduced, Fit)
                    rise = reduced.estimates.criterion - fits[place].estimates.criterion
                    figures[place, STATISTIC], figures[place, DF] = max(rise, 0), smaller.df
            figures[:, P_VALUE] = chi_squared_tail(figures[:, STATISTIC], figures[:, DF])
            if (column := smaller.column) is not None:
                figures[:, [ESTIMATE, ERROR]] = [self._coefficient(fit, column) for fit in fits]
        return answers

    def _coefficient(self, fit: Fit, column: int) -> tuple[float, float]:
        part = fit if self.component == "cond" else fit.part(self.component)
        variance = part.estimates.vcov.item(column, column)
        is_lost = fit.optinfo.separated and part.problem.x_names[column] in part.unbounded
        is_sound = fit.optinfo.converged and variance > 0 and not is_lost
        return part.estimates.beta.item(column), variance**0.5 if is_sound else np.nan


def _is_highest(fit: Fit) -> bool:
    """Whether a likelihood can be compared.

    It can when coefficients have run off, once it has stopped rising. It cannot when a variance has, since
    its value then reflects only the approximation.
    """
    info, layout = fit.optinfo, fit.problem.layout
    if info.converged or not info.separated:
        return info.converged
    spreads = layout.names[layout.all_theta.reported]
    return info.decrement < NOTABLE_DROP and not any(name in spreads for name in info.separated)


def _fault(reduced: Fit | str, full: Fit) -> str | None:
    if isinstance(reduced, str):
        return f"could not be fitted. {reduced}"
    if not _is_highest(reduced):
        return f"has no maximum to compare with: {reduced.optinfo.message.rstrip('.')}."
    gain = full.estimates.criterion - reduced.estimates.criterion
    if gain > NOTABLE_DROP + 3 * ratio_error(reduced, full):
        return f"fits better than the full one, by {gain:.3g} in the deviance, so that is a local optimum."
    return None
