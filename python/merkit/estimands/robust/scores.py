"""The sandwich of a generalized model, from each cluster's score in all the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from merkit import _core
from merkit.errors import FitError
from merkit.estimands.robust.clusters import Clusters
from merkit.estimands.uncertainty import Uncertainty
from merkit.estimands.variance_errors import search_covariance
from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.positions import Positions
from merkit.model.random_effects import core_predictor
from merkit.model.relations import Relation
from merkit.model.response import ResponseData

_MOST_RELATED = 2000
_CORNER = 0.25  # how far the core rounds off the likelihood there


def score_sandwich(fit: Fit, clusters: Clusters, kind: str, source: str) -> Uncertainty:
    """Return the uncertainty of kind "CR0" or "CR1". Parameters on the boundary are held there."""
    problem = fit.problem
    if kind == "CR2":
        raise FitError("CR2 is defined for linear mixed models alone. Use 'CR1'.")
    if problem.nAGQ == 0:
        raise FitError(
            "With nAGQ=0 the fixed effects maximize no likelihood, so they have no score. Use nAGQ=1."
        )
    if fit.optinfo.separated:
        raise FitError(f"Robust errors need finite estimates. {fit.optinfo.message}")
    if problem.random.is_hand_made:
        raise FitError("A hand-made Z cannot be divided among clusters, so this model has no robust errors.")
    if problem.all_random.smooths:
        raise FitError(
            "A smooth is shared by all clusters, so a generalized model's likelihood is no sum of theirs. "
            "For robust errors, write the curve with ns()."
        )
    if _has_rows_at_an_edge(fit):
        raise FitError(
            f"Some means lie at the edge of the domain of {problem.family}, where the likelihood has a "
            "corner and no score. Use the default link."
        )
    influence = np.array(list(_scores(fit, clusters))) @ search_covariance(fit)
    if not np.isfinite(influence).all():
        raise FitError("Some cluster's score is undefined at the estimates, so there are no robust errors.")
    joint = influence.T @ influence * (clusters.size / (clusters.size - 1) if kind == "CR1" else 1.0)
    beta = problem.layout.beta.searched
    return Uncertainty(joint[beta, beta], source=source, joint=joint)


def _has_rows_at_an_edge(fit: Fit) -> bool:
    if (edges := fit.family._edges) is None:
        return False
    data, eta = fit.problem.response, fit.estimates.eta
    is_near = np.minimum(eta - edges[0], edges[1] - eta) < _CORNER
    return bool(
        (
            is_near & data.counted & (np.abs(data.y - fit.mu) < _CORNER) & np.isin(data.y, fit.family._limits)
        ).any()
    )


def _scores(fit: Fit, clusters: Clusters) -> Iterator[Floats]:
    """Yield the gradient of each cluster's log-likelihood, from the same criterion on its rows alone.

    A predictor needs independent columns. So a few rows that have them go with each cluster, at weight zero
    and in levels of their own.
    """
    problem, data, starts = fit.problem, fit.problem.response, clusters.starts
    anchors, full_weights, X = _anchors(fit, clusters), data.full_weights(), problem.all_X
    widths = [len(own.x_names) for own in problem.submodels]
    owners = [place for place, own in enumerate(problem.submodels) for _ in own.random.terms]
    offsets = problem.stacked_offset().reshape(len(widths), -1)
    random, control = problem.all_random, replace(problem.control, threads=1)
    restrictions = [None if term.relation is None else _restriction(term.relation) for term in random.terms]
    for start, stop in pairwise(starts):
        own = clusters.rows[start:stop]
        rows, weights = np.r_[own, anchors], np.r_[full_weights[own], np.zeros(len(anchors))]
        terms, relations = [], []
        for (term, design), restricted in zip(random.grouped, restrictions, strict=True):
            levels, codes = np.unique(design.codes[own], return_inverse=True)
            relations.append(None if restricted is None else restricted(levels))
            values = None if design.values is None else design.values[rows]
            terms.append(
                (np.r_[codes, np.full(len(anchors), len(levels))], len(levels) + 1, values, term.core)
            )
        trials, offset, covariate = (
            None if part is None else part[rows] for part in (data.trials, data.offset, data.covariate)
        )
        further = tuple(
            other._replace(design=replace(other.design, offset=values[rows]))
            for other, values in zip(problem.further, offsets[1:], strict=True)
        )
        response = ResponseData(data.y[rows], weights, trials, offset, covariate)
        part = replace(problem, response=response, further=further)
        components = (widths, owners) if further else ([], [])
        pp = core_predictor(X[rows], terms, control, *components, relations=relations)
        criterion = part.criterion(pp, part.core_response())
        yield -criterion.value_and_gradient(fit.estimates.par)[1] / 2


def _restriction(relation: Relation) -> Callable[[Any], _core.Relation]:
    """Return what makes the relation among some levels, and one more that is independent of them."""
    if isinstance(relation, Positions):

        def of_positions(levels: Any) -> _core.Relation:
            groups = np.unique(relation.groups[levels], return_inverse=True)[1]
            coordinates = relation.coordinates[np.append(levels, levels[0])]
            return replace(relation, groups=np.append(groups, groups.max() + 1), coordinates=coordinates).core

        return of_positions
    if (most := int(np.bincount(relation.blocks).max())) > _MOST_RELATED:
        raise FitError(
            f"A generalized model's robust errors are limited to {_MOST_RELATED:,} related levels in one "
            f"cluster, and this relmat has {most:,}."
        )
    root = relation.root(np.empty(0)).tocsr()

    def of_matrix(levels: Any) -> _core.Relation:
        covariance = np.pad((root[levels] @ root[levels].T).toarray(), (0, 1))
        covariance[-1, -1] = covariance.max() or 1.0
        return _core.covariance_relation(covariance)

    return of_matrix


def _anchors(fit: Fit, clusters: Clusters) -> np.ndarray:
    """Return a few rows on which X and each term have the rank that they have on all."""
    from scipy import linalg

    problem = fit.problem
    matrices = [
        *(own.X for own in problem.submodels),
        *(design.values for design in problem.all_random.designs),
    ]
    if problem.family._is_ordinal:  # where the thresholds are an intercept, and need every category
        matrices = [None if own is None else np.column_stack([own, np.ones(len(own))]) for own in matrices]
        matrices.append(1.0 * (problem.response.y[:, None] == np.unique(problem.response.y[clusters.rows])))
    chosen = [np.zeros(1, dtype=np.intp)]
    for matrix in (each[clusters.rows] for each in matrices if each is not None and each.size):
        chosen.append(linalg.qr(np.linalg.qr(matrix)[0].T, mode="r", pivoting=True)[1][: matrix.shape[1]])
    return np.asarray(clusters.rows[np.unique(np.concatenate(chosen))])
