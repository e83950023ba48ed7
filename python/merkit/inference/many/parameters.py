"""The variance and family parameters of many fits, as `Fit.labelled` has those of one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from merkit.fit.record import Fit
from merkit.model.arguments import Floats
from merkit.model.problem import Problem


def parameter_columns(template: Problem, outcomes: Sequence[Fit | str]) -> dict[str, Floats]:
    """Return each parameter's values, with NaN for a response that has an error or no such parameter."""
    layout = template.layout
    columns = {name: np.full(len(outcomes), np.nan) for name in layout.names[layout.variance_parameters]}
    alike: dict[int, dict[int, Fit]] = {}  # only ordinal fits, with their own thresholds, differ in layout
    for place, outcome in enumerate(outcomes):
        if isinstance(outcome, Fit):
            alike.setdefault(id(outcome.problem.layout), {})[place] = outcome
    for own in alike.values():
        fits = list(own.values())
        layout = fits[0].problem.layout
        for name, values in zip(layout.names[layout.variance_parameters], _shown(fits).T, strict=True):
            if name not in columns:
                columns[name] = np.full(len(outcomes), np.nan)
            columns[name][list(own)] = values
    return columns


def _shown(fits: Sequence[Fit]) -> Floats:
    problem = fits[0].problem
    layout, pars = problem.layout, np.array([fit.estimates.par for fit in fits])
    scales = np.array([fit.effect_scale for fit in fits]) if problem.is_profiled else np.ones(len(fits))
    values = np.ones((len(fits), layout.n_reported))
    for term, own in problem.all_random.structured:
        if own.stop - own.start == term.width == 1:  # a lone SD, the usual case
            values[:, own] = scales[:, None] * np.abs(pars[:, own])
        else:
            values[:, own] = list(map(term.reported, pars[:, own], scales.tolist()))
    if layout.family_parameters:
        values[:, layout.family.reported] = [list(fit.parameters.family.values()) for fit in fits]
    return layout.shown(values)[:, layout.variance_parameters]
