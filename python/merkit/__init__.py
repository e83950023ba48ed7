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
from merkit.runtime import build_info

# Each of these modules is imported when one of its names is first used.
_SUBPACKAGES = ("datasets", "diagnostics")
_NAMES = {
    "fit.mermod": ("MerMod",),
    "fit.simulation": ("simulate",),
    "inference.all_fit": ("allFit",),
    "inference.bootstrap": ("bootMer",),
    "inference.comparison": ("anova",),
    "model.control": ("glmerControl", "lmerControl"),
    "model.families": (
        "Family",
        "Gamma",
        "binomial",
        "gaussian",
        "inverse_gaussian",
        "negative_binomial",
        "poisson",
    ),
    "model.links": ("Link",),
    "model.quadrature": ("GHrule",),
    "stages.deviance": ("mkGlmerDevfun", "mkLmerDevfun", "updateGlmerDevfun"),
    "stages.fitting": ("glmer", "glmer_nb", "lmer"),
    "stages.make_fit": ("mkMerMod",),
    "stages.optimize": ("optimizeGlmer", "optimizeLmer"),
    "stages.parse": ("glFormula", "lFormula"),
    "storage": ("load",),
}

if TYPE_CHECKING:
    from merkit import datasets, diagnostics
    from merkit.fit.mermod import MerMod
    from merkit.fit.simulation import simulate
    from merkit.inference.all_fit import allFit
    from merkit.inference.bootstrap import bootMer
    from merkit.inference.comparison import anova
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
    from merkit.stages.deviance import mkGlmerDevfun, mkLmerDevfun, updateGlmerDevfun
    from merkit.stages.fitting import glmer, glmer_nb, lmer
    from merkit.stages.make_fit import mkMerMod
    from merkit.stages.optimize import optimizeGlmer, optimizeLmer
    from merkit.stages.parse import glFormula, lFormula
    from merkit.storage import load
else:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"merkit.{name}")
        for module, names in _NAMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"merkit.{module}"), name))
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
