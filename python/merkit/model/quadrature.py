"""Gauss-Hermite rules."""

from __future__ import annotations

import pandas as pd

from merkit import _core
from merkit.model.arguments import whole_number
from merkit.model.keywords import explains_keywords

MAX_NODES = 100


@explains_keywords
def GHrule(k: int) -> pd.DataFrame:
    """Return a Gauss-Hermite rule, which integrates a function against the standard normal density.

    Parameters
    ----------
    k : int
        The number of nodes, from 1 to 100. The rule is exact for polynomials of degree below ``2 * k``.

    Returns
    -------
    pandas.DataFrame
        The nodes ``z``, the weights ``w``, and the log-density ``ldnorm`` at each node.

    References
    ----------
    Golub, G. H. and Welsch, J. H. (1969). Calculation of Gauss quadrature rules. *Mathematics of Computation*
    23, 221-230.

    Examples
    --------
    >>> mk.GHrule(3).round(3)
           z      w  ldnorm
    0 -1.732  0.167  -2.419
    1  0.000  0.667  -0.919
    2  1.732  0.167  -2.419
    """
    z, w, ldnorm = _core.gauss_hermite(whole_number(k, "The number of nodes", 1, MAX_NODES))
    return pd.DataFrame({"z": z, "w": w, "ldnorm": ldnorm})
