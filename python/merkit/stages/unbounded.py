"""What the searches for parameters with no finite estimate share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.fit.record import Fit
from merkit.formula.data.levels import label_of
from merkit.model.arguments import Floats
from merkit.model.distribution import Distribution
from merkit.model.problem import Problem
from merkit.model.submodel import Submodel

# A row is spent when a long step in its predictor changes its log-density by less than this.
SPENT = 1e-3
# So are all the rows of a direction, when those changes add up to less than this.
SPENT_IN_ALL = 0.05
_MODEST_ERROR = 5.0  # of a logit or a logarithm; where a search has run off, errors are in the hundreds


class Unbounded(NamedTuple):
    """Parameters with no finite estimate, and a sentence that says why.

    Attributes
    ----------
    is_boundary : bool
        Whether the limit is a sound model, such as one with no structural zeros. Otherwise it is separation.
    """

    parameters: tuple[str, ...]
    message: str
    is_boundary: bool = False


def free_columns(problem: Problem, own: Submodel, used: NDArray[np.bool_]) -> tuple[Floats, list[str]]:
    """Return the columns that no prior holds, with zeros in the rows not used, and their names."""
    X, names = own.X, [own.prefix + name for name in own.x_names]
    if problem.priors is not None:
        is_free = problem.priors.precisions(own) == 0
        X, names = X[:, is_free], chosen(names, is_free)
    return X if used.all() else X * used[:, None], names


def chosen(names: list[str], is_chosen: NDArray[np.bool_]) -> list[str]:
    """Return some of the names."""
    return [names[place] for place in np.flatnonzero(is_chosen)]


def row_errors(part: Fit) -> Floats:
    """Return the standard error of a component's fixed part in each row."""
    X, whole = part.problem.X, part.whole.problem
    if whole.family._is_ordinal:  # the thresholds take up whatever all rows share
        X = X - X[whole.response.counted].mean(axis=0)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(((X @ part.estimates.vcov) * X).sum(axis=1)))


def is_well_determined(part: Fit) -> bool:
    """Whether a component's standard errors show, at little cost, that none of it has run off."""
    if not (part.converged and (part.estimates.vcov.diagonal() > 0).all()):
        return False
    return bool((row_errors(part) < _MODEST_ERROR).all())


def change_after(fit: Fit, etas: dict[str, Floats], component: str, step: float) -> Floats:
    """Return how far each row's log-density moves with a step in one predictor. NaN leaves the domain."""
    problem, data = fit.problem, fit.problem.response
    weights = None if problem.family._support.weights_are_frequencies else data.weights
    before, after = (
        Distribution(
            problem.family, own, fit.parameters.family, weights, data.covariate, data.trials
        ).log_density(data.y)
        for own in (etas, etas | {component: etas[component] + step})
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(np.abs(after - before))


def whole_cells(
    own: Submodel, rows: NDArray[np.intp], used: NDArray[np.bool_], y: Floats | None = None
) -> tuple[str, bool]:
    """Name the levels, and the cells of interactions, that lie wholly among `rows` and have one `y`.

    Returns
    -------
    str
        Such as ``"every row with f = 'a'; f = 'b'"``, or nothing if there is no such cell.
    bool
        Whether those cells hold all of `rows`.
    """
    if own.own_X is not None:
        return "", False
    design = own.design
    frame = design.frame().reset_index(drop=True)[used]
    outcome = pd.DataFrame({"among": np.isin(np.arange(design.n), rows), "y": 0 if y is None else y})[used]
    cells, unexplained = [], outcome["among"].to_numpy().copy()
    for term in design.formula.terms.fixed:
        columns = [frame[node.title] for node in term if node.title in frame]
        columns = [column for column in columns if column.dtype.kind != "f" or column.nunique() <= 2]
        if not columns:
            continue
        for key, members in outcome.groupby(columns, observed=True).indices.items():
            cell = outcome.iloc[members]
            if cell["among"].all() and cell["y"].nunique() == 1 and unexplained[members].any():
                levels = zip(columns, key if isinstance(key, tuple) else (key,), strict=True)
                cells.append(" and ".join(f"{column.name} = '{label_of(level)}'" for column, level in levels))
                unexplained[members] = False
    more = f" and {len(cells) - 5} more" if len(cells) > 5 else ""
    return f"every row with {'; '.join(cells[:5])}{more}" if cells else "", not unexplained.any()


def separation(cause: str, names: list[str]) -> Unbounded:
    """Describe coefficients whose likelihood keeps rising as they go to infinity."""
    prior = "intercept_sd" if all(name.endswith("(Intercept)") for name in names) else "fixef_sd"
    return Unbounded(
        tuple(names),
        f"Separation: {cause}, so there is no finite estimate of {', '.join(names)!s:.300}. The values "
        "shown for these are only where the search stopped, and their standard errors and tests mean "
        "nothing. Merge or drop the level or predictor, or use likelihood-ratio tests, or keep the "
        f"estimates finite with priors=merkit.priors({prior}=3).",
    )
