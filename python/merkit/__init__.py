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
_SUBPACKAGES = ("datasets", "diagnostics", "sklearn")
_NAMES = {
    "api.fitting": ("glm", "glmer", "glmer_nb", "lmer", "load", "mkMerMod"),
    "api.many": ("fit_many",),
    "api.mermod": ("MerMod",),
    "api.planning": ("power",),
    "api.reporting": ("model_table", "pool"),
    "api.several_fits": ("allFit", "anova", "bootMer"),
    "inference.simulation": ("simulate",),
    "model.control": ("glmerControl", "lmerControl"),
    "model.family": ("Family",),
    "model.builtin_families": (
        "Gamma",
        "beta_family",
        "betabinomial",
        "binomial",
        "compois",
        "cumulative",
        "gaussian",
        "inverse_gaussian",
        "nbinom1",
        "nbinom2",
        "negative_binomial",
        "ordbeta",
        "poisson",
        "t_family",
        "truncated_nbinom1",
        "truncated_nbinom2",
        "truncated_poisson",
        "tweedie",
    ),
    "model.priors": ("priors",),
    "model.relmat.matrices": ("precision",),
    "model.relmat.pedigrees": ("pedigree",),
    "model.links": ("Link",),
    "model.quadrature": ("GHrule",),
    "stages.deviance": ("mkGlmerDevfun", "mkLmerDevfun", "updateGlmerDevfun"),
    "stages.optimize": ("optimizeGlmer", "optimizeLmer"),
    "stages.parse": ("glFormula", "lFormula"),
}

if TYPE_CHECKING:
    from merkit import datasets, diagnostics
    from merkit.api.fitting import glm, glmer, glmer_nb, lmer, load, mkMerMod
    from merkit.api.many import fit_many
    from merkit.api.mermod import MerMod
    from merkit.api.planning import power
    from merkit.api.reporting import model_table, pool
    from merkit.api.several_fits import allFit, anova, bootMer
    from merkit.inference.simulation import simulate
    from merkit.model.builtin_families import (
        Gamma,
        beta_family,
        betabinomial,
        binomial,
        compois,
        cumulative,
        gaussian,
        inverse_gaussian,
        nbinom1,
        nbinom2,
        negative_binomial,
        ordbeta,
        poisson,
        t_family,
        truncated_nbinom1,
        truncated_nbinom2,
        truncated_poisson,
        tweedie,
    )
    from merkit.model.control import glmerControl, lmerControl
    from merkit.model.family import Family
    from merkit.model.links import Link
    from merkit.model.priors import priors
    from merkit.model.quadrature import GHrule
    from merkit.model.relmat.matrices import precision
    from merkit.model.relmat.pedigrees import pedigree
    from merkit.stages.deviance import mkGlmerDevfun, mkLmerDevfun, updateGlmerDevfun
    from merkit.stages.optimize import optimizeGlmer, optimizeLmer
    from merkit.stages.parse import glFormula, lFormula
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
    "beta_family",
    "betabinomial",
    "binomial",
    "bootMer",
    "build_info",
    "compois",
    "cumulative",
    "datasets",
    "diagnostics",
    "fit_many",
    "gaussian",
    "glFormula",
    "glm",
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
    "model_table",
    "nbinom1",
    "nbinom2",
    "negative_binomial",
    "optimizeGlmer",
    "optimizeLmer",
    "ordbeta",
    "pedigree",
    "poisson",
    "pool",
    "power",
    "precision",
    "priors",
    "simulate",
    "t_family",
    "truncated_nbinom1",
    "truncated_nbinom2",
    "truncated_poisson",
    "tweedie",
    "updateGlmerDevfun",
]
