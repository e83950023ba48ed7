"""A fit's methods for tests and intervals."""

from __future__ import annotations

from merkit.fit.fitted_model import FittedModel
from merkit.fit.summary import TTests


class InferenceMethods(FittedModel):
    """The methods of `MerMod` whose work is in `merkit.inference`."""

    def _t_tests(self, ddf: str | None) -> TTests | None:
        return None
