"""Wald tests of many fits at once, with small-sample degrees of freedom for LMMs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from merkit.errors import DataError
from merkit.estimands.estimate import two_sided_tail
from merkit.fit.record import Fit
from merkit.inference.equations import read_equation
from merkit.inference.many.figures import (
    DENOMINATOR_DF,
    DF,
    ERROR,
    ESTIMATE,
    FIGURES,
    P_VALUE,
    STATISTIC,
    Answers,
)
from merkit.inference.many.fitting import FAULTS
from merkit.inference.many.standard_errors import Errors, Sound, involved
from merkit.inference.many.terms import coefficient_of, read_terms, title_of
from merkit.inference.smooth_tests import smooth_test
from merkit.inference.term_hypotheses import TermHypotheses
from merkit.model.arguments import Floats, as_list
from merkit.model.problem import Problem

_DEPENDENT = 1e-14  # the least eigenvalue of the correlations, as in a single fit's joint test


@dataclass(frozen=True, eq=False)
class CoefficientTests:
    """A z or t test that each row of ``L @ beta + constants`` is zero."""

    labels: Sequence[str]
    L: Floats
    constants: Floats
    errors: Errors

    columns = tuple(name for name in FIGURES if name != "den.df")

    @staticmethod
    def of(problem: Problem, terms: Any, errors: Errors) -> CoefficientTests:
        """Read coefficients' names, the labels of terms, which stand for theirs, and equations."""
        part = problem.part(errors.component)
        design, names = part.design, part.x_names
        # A smooth's straight part is no coefficient to test.
        in_smooths = {names[column] for smooth in design.spec.smooths for column in smooth.x_columns}
        chosen = [name for name in names if name not in in_smooths] if terms is None else []
        for term in () if terms is None else as_list(terms):
            if not isinstance(term, str):
                raise DataError(
                    f"With test='Wald', terms holds names or equations, not {term!r:.60}. To test several "
                    "terms together, use test='anova' or 'LRT'."
                )
            if any(term == smooth.term for smooth in design.spec.smooths):
                raise DataError(f"{term} is a smooth, which has no coefficient. Use test='anova' or 'LRT'.")
            if term in design.term_labels and term not in names:
                own = np.flatnonzero(design.assign == design.term_labels.index(term) + 1)
                if not len(own):
                    raise DataError(f"{term} has no coefficient, since its columns repeat those before it.")
                chosen += [names[column] for column in own]
            else:
                chosen.append(term)
        labels, width = list(dict.fromkeys(chosen)), len(names) + 1
        forms = np.array(
            [
                np.arange(width) == names.index(label) if label in names else read_equation(label, names)
                for label in labels
            ],
            dtype=float,
        ).reshape(-1, width)
        return CoefficientTests(labels, forms[:, :-1], forms[:, -1], errors)

    def answer(self, fits: Sequence[Fit]) -> Answers:
        """Test fits that share their matrices."""
        answers = Answers(len(fits), len(self.L))
        sound, figures = Sound(fits, self.errors, answers), answers.figures
        figures[..., ESTIMATE] = sound.all_beta @ self.L.T + self.constants
        errors = sound.errors(self.L)
        df = np.where(np.isnan(errors), np.nan, sound.df(self.L))
        ratios = figures[sound.places, :, ESTIMATE] / errors
        p = two_sided_tail(ratios.ravel(), df.ravel()).reshape(df.shape)
        for figure, values in ((ERROR, errors), (STATISTIC, ratios), (DF, df), (P_VALUE, p)):
            figures[sound.places, :, figure] = values
        return answers


@dataclass(frozen=True, eq=False)
class TermTests:
    """The chi-squared or F tests of `MerMod.anova`. Each is of some terms together, or of one curve."""

    labels: Sequence[str]
    columns: Sequence[str]
    subjects: Sequence[tuple[int, ...] | int]
    kind: int
    errors: Errors

    @staticmethod
    def of(problem: Problem, terms: Any, kind: int, errors: Errors) -> TermTests:
        """Read the labels of terms, and lists of those to test together."""
        design, subjects = problem.part(errors.component).design, dict[str, tuple[int, ...] | int]()
        for group in read_terms(design.term_labels if terms is None else terms, design):
            curves = {own.label: place for place, own in enumerate(design.spec.smooths) if own.term in group}
            if curves and len(group) > 1:
                raise DataError(
                    f"To test a smooth with other terms, as in {title_of(group)}, use test='LRT'."
                )
            subjects.update(curves)
            if not curves:
                subjects[title_of(group)] = tuple(map(design.term_labels.index, group))
        has_F = problem.is_lmm and errors.ddf is not None and errors.component == "cond"
        columns = FIGURES if has_F or errors.vcov else CoefficientTests.columns
        return TermTests(list(subjects), columns, list(subjects.values()), kind, errors)

    def answer(self, fits: Sequence[Fit]) -> Answers:
        """Test fits that share their matrices."""
        from scipy import special

        answers = Answers(len(fits), len(self.subjects))
        sound = Sound(fits, self.errors, answers)
        own = np.full((len(sound.places), *answers.figures.shape[1:]), np.nan)
        for rows in self._sharing_hypotheses(sound):
            try:
                self._fill(own, sound, rows)
            except FAULTS as error:
                for place in sound.places[rows]:
                    answers.notes[place].append(f"The terms cannot be tested. {error}")
        F, df, denominator, p = (own[..., figure] for figure in (STATISTIC, DF, DENOMINATOR_DF, P_VALUE))
        tails = np.where(np.isinf(denominator), special.chdtrc(df, df * F), special.fdtrc(df, denominator, F))
        own[..., P_VALUE] = np.where(np.isnan(p), tails, p)
        is_chi_squared = np.array([uncertainty.method is None for uncertainty in sound.uncertainties], bool)
        F[is_chi_squared] *= df[is_chi_squared]
        denominator[is_chi_squared] = np.nan
        answers.figures[sound.places] = own
        return answers

    def _sharing_hypotheses(self, sound: Sound) -> list[slice]:
        """Divide the fits into runs. Types I and II depend on a GLMM's information, and on an LMM's rows."""
        starts, last = [], None
        for row, part in enumerate(sound.parts):
            data = part.problem.response
            rows = None if self.kind == 3 or data.weights is None else data.counted.tobytes()
            key = (rows,) if self.kind == 3 or part.is_lmm else (row,)
            starts += [row] * (key != last)
            last = key
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(sound.parts)], strict=False)]

    def _fill(self, figures: Floats, sound: Sound, rows: slice) -> None:
        first = sound.parts[rows.start]
        hypotheses = TermHypotheses(first).of_type(self.kind)
        for number, subject in enumerate(self.subjects):
            own = figures[rows, number]
            if isinstance(subject, int):
                smooth = first.problem.design.spec.smooths[subject]
                own[:, STATISTIC:] = [
                    (np.nan,) * 4 if part.unbounded else smooth_test(part, smooth, uncertainty)
                    for part, uncertainty in zip(sound.parts[rows], sound.uncertainties[rows], strict=True)
                ]
            elif len(L := np.vstack([hypotheses[term] for term in subject])):
                own[:, STATISTIC:P_VALUE] = _joint_tests(L, sound, rows)
                column = coefficient_of(first.problem.design, subject)
                if column is not None and np.flatnonzero(involved(L)).tolist() == [column]:
                    own[:, ESTIMATE] = sound.beta[rows, column]
                    own[:, ERROR] = sound.errors(np.eye(L.shape[1])[[column]], rows)[:, 0]


def _joint_tests(L: Floats, sound: Sound, rows: slice) -> Floats:
    """Return `Uncertainty.joint_test` for each fit, whose own cost would exceed all else that Python does."""
    errors = sound.errors(L, rows)
    tests = np.full((len(errors), 3), np.nan)
    kept = np.flatnonzero(~np.isnan(errors).any(axis=1))
    errors = errors[kept]
    correlations = L @ sound.vcov[rows][kept] @ L.T / (errors[:, :, None] * errors[:, None, :])
    values, axes = np.linalg.eigh(correlations)
    values[values[:, 0] < _DEPENDENT] = np.nan
    squares = np.einsum("mk,mkj->mj", sound.beta[rows][kept] @ L.T / errors, axes) ** 2
    tests[kept, 0], tests[kept, 1:] = (squares / values).mean(axis=1), (len(L), np.inf)
    uncertainties, is_quick = sound.uncertainties[rows], sound.is_quick[rows] & (len(L) == 1)
    tests[is_quick, 2] = sound.quick_df(L, rows)[is_quick, 0]
    for row in np.flatnonzero(~(np.isnan(tests[:, 0]) | is_quick)).tolist():
        if uncertainties[row].method:
            multiplier, tests[row, 2] = uncertainties[row].correction(L)
            tests[row, 0] *= multiplier
    return tests
