"""R's results from data/inference_cases.R, and the unbalanced data that it makes."""

import json
from functools import cache

import numpy as np
import pandas as pd
from rdata import FOLDER, load

EXPECTED = json.loads(
    (FOLDER / "inference_cases.json").read_text().replace('"NA"', "NaN").replace('"Inf"', "Infinity")
)
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
CALLS = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"


@cache
def unbalanced(name):
    if name == "sleep":
        row = np.arange(1, 181)
        data = load("sleepstudy")[(row % 7 != 0) & (row > 6)]
        return data.assign(
            w=1 + np.arange(1, len(data) + 1) % 3, phase=pd.Categorical(data.Days.astype(int) % 3)
        )
    row = np.arange(1, 271)
    data = load("cake")[(row % 7 != 0) & (row % 11 != 3) & (row > 20)]
    data = data.assign(
        heat=data.temperature.cat.as_unordered(), x=np.arange(1, len(data) + 1) % 5 + data.temp / 50
    )
    return data[~((data.recipe == "B") & (data.temp == 195))] if name == "holed" else data
