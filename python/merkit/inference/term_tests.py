"""Tables of type I, II and III tests of the fixed terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.concerns import warn_if_separated
from merkit.fit.record import Fit, record_in
from merkit.inference.term_hypotheses import TermHypotheses
from merkit.tables import result_table

_TYPES = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}


def term_table(fit: Fit, type: Any, uncertainty: Uncertainty) -> pd.DataFrame:
    """Do the work of `MerMod.anova`."""
    if record_in(type) is not None:
        raise DataError("fit.anova() tests one fit's terms. To compare fits, use merkit.anova(fit, other).")
    if (kind := _TYPES.get(str(type).upper())) is None:
        raise DataError(f"type must be 1, 2 or 3, not {type!r:.60}.")
    tests = [uncertainty.joint_test(L, L @ fit.estimates.beta) for L in TermHypotheses(fit).of_type(kind)]
    warn_if_separated(fit)
    F, df, denominator, p = np.reshape([(*test, test.p_value) for test in tests], (-1, 4)).T
    if uncertainty.method is None:
        columns = {"Chisq": F * df, "Df": df.astype(int), "Pr(>Chisq)": p}
    else:
        columns = {"NumDF": df.astype(int), "DenDF": denominator, "F value": F, "Pr(>F)": p}
    table = pd.DataFrame(columns, pd.Index(fit.problem.design.term_labels, dtype=object))
    formula = fit.formula if fit is fit.whole else f"{fit.component}formula = {fit.formula}"
    return result_table(table, [uncertainty.note], [f"Type {'I' * kind} tests of {formula}"])
