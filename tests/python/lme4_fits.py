"""Five fits, and what lme4 makes of them: see data/fit_methods.R."""

import gzip
import json
from functools import cache

import merkit as mk
import rdata

LME4 = json.loads(gzip.decompress((rdata.FOLDER / "fit_methods.json.gz").read_bytes()))
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
_MODELS = {
    "cbpp": (mk.glmer, HERDS, {"family": "binomial"}),
    "Owls": (
        mk.glmer,
        "SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest)",
        {"family": "poisson"},
    ),
    "sleepstudy": (mk.lmer, SLEEP, {}),
    "Penicillin": (mk.lmer, "diameter ~ 1 + (1 | plate) + (1 | sample)", {"REML": False}),
    "Pastes": (mk.lmer, "strength ~ 1 + (1 | batch/cask)", {}),
}


@cache
def fitted(name):
    function, formula, options = _MODELS[name]
    return function(formula, rdata.load(name), **options)
