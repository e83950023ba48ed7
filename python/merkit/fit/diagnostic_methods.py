"""A fit's methods for checking it."""

from __future__ import annotations

from merkit.fit.fitted_model import FittedModel


class DiagnosticMethods(FittedModel):
    """The methods of `MerMod` whose work is in `merkit.diagnostics`."""
