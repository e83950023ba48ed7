"""Variance inflation factors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from merkit.errors import FitError
from merkit.fit.record import Fit


def variance_inflation(fit: Fit) -> pd.DataFrame:
    """Return Fox and Monette's generalized factor for each fixed term."""
    problem = fit.problem
    if problem.own_X is not None:
        terms = np.array(problem.x_names, dtype=object)
    else:
        terms = np.array(["(Intercept)", *problem.design.term_labels], dtype=object)[problem.design.assign]
    kept = terms != "(Intercept)"
    terms, covariance = terms[kept], fit.estimates.vcov[np.ix_(kept, kept)]
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        raise FitError("Variance inflation needs the fixed effects' covariance matrix, which this fit lacks.")
    scale = np.diag(covariance) ** -0.5
    correlation = covariance * np.outer(scale, scale)
    precision = np.linalg.inv(correlation)
    names = list(dict.fromkeys(terms))
    blocks = [np.ix_(terms == name, terms == name) for name in names]
    factors = np.exp(
        [np.linalg.slogdet(correlation[b])[1] + np.linalg.slogdet(precision[b])[1] for b in blocks]
    )
    df = np.array([np.count_nonzero(terms == name) for name in names], dtype=int)
    return pd.DataFrame(
        {"VIF": factors, "Df": df, "SE_factor": factors ** (0.5 / df)}, pd.Index(names, name="term")
    )
