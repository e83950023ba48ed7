"""Generalized linear mixed models: start with `glmer` and `lmer`."""

import importlib
from typing import TYPE_CHECKING

from merkit._core import glmResp, lmerResp, merPredictor
from merkit.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    FormulaError,
    MerkitError,
    MerkitWarning,
    RankDeficiencyWarning,
    SeparationWarning,
    SingularFitWarning,
)
from merkit.fit.mermod import MerMod
from merkit.fit.simulation import simulate
from merkit.model.control import glmerControl, lmerControl
from merkit.model.families import (
    Family,
    Gamma,
    binomial,
    gaussian,
    inverse_gaussian,
    negative_binomial,
    poisson,
)
from merkit.model.links import Link
from merkit.model.quadrature import GHrule
from merkit.runtime import build_info
from merkit.stages.deviance import mkGlmerDevfun, mkLmerDevfun, updateGlmerDevfun
from merkit.stages.fitting import glmer, glmer_nb, lmer
from merkit.stages.make_fit import mkMerMod
from merkit.stages.optimize import optimizeGlmer, optimizeLmer
from merkit.stages.parse import glFormula, lFormula

# What a plain fit does not need is imported on first use.
_LAZY_PACKAGES = ("datasets", "diagnostics")
_LAZY_FUNCTIONS = {
    "allFit": "inference.all_fit",
    "anova": "inference.comparison",
    "bootMer": "inference.bootstrap",
    "load": "storage",
}

if TYPE_CHECKING:
    from merkit import datasets, diagnostics
    from merkit.inference.all_fit import allFit
    from merkit.inference.bootstrap import bootMer
    from merkit.inference.comparison import anova
    from merkit.storage import load
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY_PACKAGES:
            return importlib.import_module(f"merkit.{name}")
        if name in _LAZY_FUNCTIONS:
            return getattr(importlib.import_module(f"merkit.{_LAZY_FUNCTIONS[name]}"), name)
        raise AttributeError(f"module 'merkit' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = build_info()["version"]

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Family",
    "FitError",
    "FormulaError",
    "GHrule",
    "Gamma",
    "Link",
    "MerMod",
    "MerkitError",
    "MerkitWarning",
    "RankDeficiencyWarning",
    "SeparationWarning",
    "SingularFitWarning",
    "allFit",
    "anova",
    "binomial",
    "bootMer",
    "build_info",
    "datasets",
    "diagnostics",
    "gaussian",
    "glFormula",
    "glmResp",
    "glmer",
    "glmerControl",
    "glmer_nb",
    "inverse_gaussian",
    "lFormula",
    "lmer",
    "lmerControl",
    "lmerResp",
    "load",
    "merPredictor",
    "mkGlmerDevfun",
    "mkLmerDevfun",
    "mkMerMod",
    "negative_binomial",
    "optimizeGlmer",
    "optimizeLmer",
    "poisson",
    "simulate",
    "updateGlmerDevfun",
]
