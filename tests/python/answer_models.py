"""The fits behind data/response_answers.R, and R's results for them."""

import gzip
import json
import warnings
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
from rdata import FOLDER, load

EXPECTED = json.loads(gzip.decompress((FOLDER / "response_answers.json.gz").read_bytes()))
SALAMANDERS, WINE = load("Salamanders"), load("wine")
ROWS = SALAMANDERS.iloc[[0, 3, 29, 199, 419, 643]]
CELLS = pd.DataFrame({"temp": ["cold", "warm"] * 2, "contact": ["no", "no", "yes", "yes"]})
SLEEP = load("sleepstudy")[np.arange(1, 181) % 7 != 0]
SLEEP = SLEEP.assign(phase=pd.Categorical(np.minimum(SLEEP.Days.astype(int) // 3, 2)))
FEW_ZEROS = pd.DataFrame({"y": np.random.default_rng(0).binomial(12, 0.25, 300), "x": np.arange(300) % 3})
REACTION = "Reaction ~ Days + phase + (Days | Subject)"

_MAKERS = {
    "inflated": lambda: mk.glmer(
        "count ~ spp + mined + (1 | site)",
        SALAMANDERS,
        "nbinom2",
        ziformula="~ DOP",
        dispformula="~ DOY",
    ),
    "hurdle": lambda: mk.glmer(
        "count ~ mined + (1 | site)", SALAMANDERS, "truncated_poisson", ziformula="~ mined + (1 | site)"
    ),
    "poisson": lambda: mk.glmer("count ~ mined + (1 | site)", SALAMANDERS, "poisson"),
    "ratings": lambda: mk.glmer("rating ~ temp * contact + (1 | judge)", WINE, "cumulative"),
    "additive": lambda: mk.glmer("rating ~ temp + contact + (1 | judge)", WINE, "cumulative"),
    "scaled": lambda: mk.glm("rating ~ temp + contact", WINE, "cumulative", dispformula="~ temp"),
    "varIdent": lambda: mk.lmer(REACTION, SLEEP, dispformula="~ phase"),
    "varExp": lambda: mk.lmer(REACTION, SLEEP, dispformula="~ Days"),
}


@cache
def model(name):
    return _MAKERS[name]()


def on_boundary(function, *arguments, **options):
    """Make a fit that is meant to end on a boundary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.SingularFitWarning)
        return function(*arguments, **options)


def jacobian(function, at, step=1e-5):
    return np.column_stack(
        [(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))]
    )


def hessian(function, at, step=1e-3):
    moves = step * np.eye(len(at))
    corners = [
        [sum(s * t * function(at + s * a + t * b) for s in (1, -1) for t in (1, -1)) for b in moves]
        for a in moves
    ]
    return np.array(corners) / (4 * step**2)
