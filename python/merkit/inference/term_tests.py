"""Tables of type I, II and III tests of the fixed terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.robust import choose_uncertainty
from merkit.fit.concerns import warn_if_separated
from merkit.fit.record import Fit, record_in
from merkit.inference.smooth_tests import SMOOTH_NOTE, smooth_test
from merkit.inference.term_hypotheses import TermHypotheses
from merkit.tables import result_table

_TYPES = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}


def read_type(type: Any) -> int:
    """Return the kind of test that ``type=`` names."""
    if (kind := _TYPES.get(str(type).upper())) is None:
        raise DataError(f"type must be 1, 2 or 3, not {type!r:.60}.")
    return kind


def term_table(fit: Fit, type: Any, ddf: str | None, vcov: str | None, cluster: Any) -> pd.DataFrame:
    """Do the work of `MerMod.anova`."""
    if record_in(type) is not None:
        raise DataError("fit.anova() tests one fit's terms. To compare fits, use merkit.anova(fit, other).")
    kind, uncertainty = read_type(type), choose_uncertainty(fit, ddf, vcov, cluster)
    smooths, tests = fit.problem.design.spec.smooths, dict[str, tuple[float, ...]]()
    for label, L in zip(fit.problem.design.term_labels, TermHypotheses(fit).of_type(kind), strict=True):
        if curves := [smooth for smooth in smooths if smooth.term == label]:
            tests |= {smooth.label: smooth_test(fit, smooth, uncertainty) for smooth in curves}
        else:
            test = uncertainty.joint_test(L, L @ fit.estimates.beta)
            tests[label] = (*test, test.p_value)
    warn_if_separated(fit)
    F, df, denominator, p = np.reshape(list(tests.values()), (-1, 4)).T
    counts = df if smooths else df.astype(int)
    if uncertainty.method is None:
        columns = {"Chisq": F * df, "Df": counts, "Pr(>Chisq)": p}
    else:
        columns = {"NumDF": counts, "DenDF": denominator, "F value": F, "Pr(>F)": p}
    table = pd.DataFrame(columns, pd.Index(list(tests), dtype=object))
    formula = fit.formula if fit is fit.whole else f"{fit.component}formula = {fit.formula}"
    return result_table(
        table, [uncertainty.note, SMOOTH_NOTE * bool(smooths)], [f"Type {'I' * kind} tests of {formula}"]
    )
