"""Tables of type I, II and III tests of the fixed terms.

A hypothesis is a matrix L, for ``L @ beta == 0``. Each is built from the terms coded with an indicator for
every level, so it does not depend on the fit's contrasts, and empty cells only cost degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError, FitError, SeparationWarning, warn
from merkit.fit.mermod import MerMod
from merkit.inference.comparison import chi_squared_tail
from merkit.inference.fixed_terms import FixedTerms
from merkit.inference.linear_tests import LinearTests
from merkit.model.arguments import Floats

_TYPES = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}
_TOLERANCE = 1e-8


def term_table(fit: MerMod, type: Any, ddf: str | None) -> pd.DataFrame:
    """Do the work of `MerMod.anova`."""
    from scipy import special

    if isinstance(type, MerMod):
        raise DataError("fit.anova() tests one fit's terms. To compare fits, use merkit.anova(fit, other).")
    if str(type) not in _TYPES:
        raise DataError(f"type must be 1, 2 or 3, not {type!r:.60}.")
    tests, hypotheses = LinearTests.of(fit, ddf), _Hypotheses(fit).of_type(_TYPES[str(type)])
    warn_if_separated(fit)
    index, sizes = pd.Index(fit._problem.design.term_labels, dtype=object), [len(L) for L in hypotheses]
    df = np.array(sizes, dtype=int)
    if tests.method is None:
        chisq = np.array([tests.chi_squared(L) if len(L) else np.nan for L in hypotheses])
        return pd.DataFrame({"Chisq": chisq, "Df": df, "Pr(>Chisq)": chi_squared_tail(chisq, df)}, index)
    F, denominator = np.reshape([tests.f_test(L) if len(L) else (np.nan,) * 2 for L in hypotheses], (-1, 2)).T
    tail = special.fdtrc(df, denominator, F)
    return pd.DataFrame({"NumDF": df, "DenDF": denominator, "F value": F, "Pr(>F)": tail}, index)


def warn_if_separated(fit: MerMod) -> None:
    """Say that Wald tests fail under separation, where they find nothing however strong the effect."""
    if fit.optinfo.separated:
        warn(
            f"There is no finite estimate of {', '.join(fit.optinfo.separated)}, so the standard errors and "
            "Wald tests concerned mean nothing. drop1() gives likelihood-ratio tests, which still hold.",
            SeparationWarning,
        )


class _Hypotheses:
    """The terms' indicator columns, as combinations of X's columns scaled to unit length."""

    def __init__(self, fit: MerMod) -> None:
        problem = fit._problem
        self.fit, self.fixed = fit, FixedTerms(problem, "test the terms")
        self.held, used = problem.design.spec.term_variables, problem.response.full_weights() > 0
        X = problem.X[used]
        self.lengths = np.linalg.norm(X, axis=0)
        Q, self.R = np.linalg.qr(X / self.lengths)

        def in_X(columns: Floats, label: str) -> Floats:
            projected = Q.T @ columns
            if np.linalg.norm(columns - Q @ projected) > 1e-6 * np.linalg.norm(columns):
                raise FitError(
                    f"X does not span every cell of {label}, so its test is not defined. Add the lower-order "
                    "terms that it contains, or use drop1()."
                )
            return np.asarray(np.linalg.solve(self.R, projected))

        terms = self.fixed.terms
        self.blocks = [
            in_X(self.fixed.indicators(term)[used], label)
            for term, label in zip(terms.fixed, terms.labels, strict=True)
        ]
        self.constant = np.eye(len(self.R))[:, : int(terms.intercept)] * self.lengths[:, None]

    def of_type(self, kind: int) -> list[Floats]:
        """Return each term's L."""
        numbers, hypotheses = range(len(self.held)), []
        for number in numbers:
            # An LMM's type II follows lmerTest, where x:a does not contain a; a GLMM's follows car.
            outer = self._containing(number, by_factors=self.fit.isLMM())
            if kind == 1:
                L = self._adjusted_for(number, range(number))
            elif kind == 2 and outer:
                L = self._adjusted_for(number, (k for k in numbers if k != number and k not in outer))
            else:
                L = self._equally_weighted(number)
            hypotheses.append(L * self.lengths)
        return hypotheses

    def _containing(self, number: int, by_factors: bool) -> list[int]:
        """Return the terms that cross this one with further variables, or with further factors alone."""
        own = self.held[number]
        return [
            k
            for k, held in enumerate(self.held)
            if own < held and (not by_factors or all(map(self.fixed.is_factor, held - own)))
        ]

    def _columns(self, numbers: Iterable[int]) -> Floats:
        return np.hstack([self.constant, *(self.blocks[number] for number in numbers)])

    def _adjusted_for(self, number: int, others: Iterable[int]) -> Floats:
        """Test what a term adds to some others: by least squares in an LMM, and by information in a GLMM."""
        R = self.R
        if not self.fit.isLMM():
            R = np.linalg.inv(
                np.linalg.cholesky(self.fit._estimates.vcov * np.outer(self.lengths, self.lengths))
            )
        own = (np.eye(len(R)) * self.lengths)[:, self.fit._problem.design.assign == number + 1]
        if self.fixed.has_raw_basis(self.fixed.terms.fixed[number]):
            own = own[:, :0]  # Satterthwaite's df would depend on the units of X's columns
        before = R @ self._columns(others)
        places, residuals = _independent(np.hstack([before, R @ own, R @ self.blocks[number]]))
        added = residuals[:, places >= before.shape[1]]
        return np.asarray((added / np.square(added).sum(axis=0)).T @ R)

    def _equally_weighted(self, number: int) -> Floats:
        """Test what involves only this term and those that contain it, and is orthogonal to their tests."""
        numbers = range(len(self.held))
        outer = self._containing(number, by_factors=True)
        others = self._columns(k for k in numbers if k != number and k not in outer)
        own = self.blocks[number][:, ::-1]  # from the last level back, so that the first is the reference
        candidates = np.hstack([others, own, *(self.blocks[k] for k in outer)])
        places, _ = _independent(candidates)
        # These rows give the coefficients of the independent columns: each is zero on all the others.
        sizes, start = np.linalg.norm(candidates[:, places], axis=0), others.shape[1]
        dual = np.linalg.pinv(candidates[:, places] / sizes) / sizes[:, None]
        L, free = (
            dual[(start <= places) & (places < start + own.shape[1])],
            dual[places >= start + own.shape[1]],
        )
        if len(free):
            cells = np.hstack([self.blocks[k] for k in outer])
            L = L - np.linalg.lstsq((free @ cells).T, (L @ cells).T, rcond=None)[0].T @ free
        return np.asarray(L)


def _independent(columns: Floats) -> tuple[Any, Floats]:
    """Return the places of the columns that are not combinations of earlier ones, and what is new in each."""
    basis, sizes = np.empty((len(columns),) * 2), []
    places: list[int] = []
    for place, column in enumerate(columns.T):
        known = basis[: len(places)]
        residual = column - known @ column @ known
        residual -= known @ residual @ known  # a second pass removes the first one's rounding
        size = np.linalg.norm(residual)
        if size > _TOLERANCE * np.linalg.norm(column) and len(places) < len(basis):
            basis[len(places)] = residual / size
            places.append(place)
            sizes.append(size)
    return np.array(places, dtype=int), basis[: len(places)].T * np.array(sizes)
