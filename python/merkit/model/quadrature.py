"""Gauss-Hermite rules."""

from __future__ import annotations

import pandas as pd

from merkit import _core
from merkit.model.arguments import whole_number
from merkit.model.keywords import explains_keywords

MAX_NODES = 100


@explains_keywords
def GHrule(k: int) -> pd.DataFrame:
    """Return the Gauss-Hermite rule with `k` nodes, from 1 to 100, for the standard normal density.

    Returns
    -------
    pandas.DataFrame
        The nodes ``z``, the weights ``w``, and the log-density ``ldnorm`` at each node.
    """
    z, w, ldnorm = _core.gauss_hermite(whole_number(k, "The number of nodes", 1, MAX_NODES))
    return pd.DataFrame({"z": z, "w": w, "ldnorm": ldnorm})
