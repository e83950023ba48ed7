"""Choosing among a model's parameters, and labelling their limits."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.model.arguments import as_list, name_among
from merkit.model.layout import ParameterLayout
from merkit.tables import result_table


def choose_parameters(parm: Any, layout: ParameterLayout, among: Sequence[int] | None = None) -> list[int]:
    """Return the places in reports that ``parm=`` asks for, by default among all the parameters."""
    everything = list(range(layout.n_reported) if among is None else among)
    if parm is None:
        return everything
    names, fixed = (
        [layout.names[place] for place in everything],
        range(layout.n_reported)[layout.all_beta.reported],
    )
    groups = {
        "theta_": [place for place in everything if place not in fixed],
        "beta_": [place for place in everything if place in fixed],
        **{name: [place] for place, name in zip(everything, names, strict=True)},
    }
    places: list[int] = []
    for wanted in as_list(parm):
        if isinstance(wanted, numbers.Number):
            raise DataError(f"parm takes names, not positions such as {wanted!r}: {', '.join(names)}.")
        places += groups[name_among(wanted, groups, "parm")]
    if not places:
        raise DataError(f"parm={parm!r} selects none of the parameters, which are {', '.join(names)}.")
    return list(dict.fromkeys(places))


def interval_table(limits: Any, names: Iterable[Any], level: float, note: str = "") -> pd.DataFrame:
    """Label a row of two limits for each name, as R does."""
    columns = [f"{50 * (1 + side * level):.6g} %" for side in (-1, 1)]
    return result_table(
        pd.DataFrame(np.reshape(limits, (-1, 2)), pd.Index(list(names), dtype=object), columns), [note]
    )
