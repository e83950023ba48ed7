"""The conditional modes of the random effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.estimands.uncertainty import standard_errors
from merkit.fit.record import Fit
from merkit.model.arguments import Floats, one_of
from merkit.model.keywords import explains_methods


@explains_methods
class RanEf(dict[str, pd.DataFrame]):
    """For each grouping factor, a DataFrame of conditional modes with a row for each level."""

    def __init__(self, fit: Fit, labels: str = "text") -> None:
        self._fit, keeps_labels = fit, one_of(labels, ("text", "data"), "labels") == "data"
        self._effects: dict[str, NDArray[np.intp]] = {}  # the place in b of each mode
        random = fit.problem.random
        for group in dict.fromkeys(term.group for term in random.terms):
            own = [
                pair
                for pair in zip(random.terms, random.effect_slices, strict=True)
                if pair[0].group == group
            ]
            places = [np.arange(part.start, part.stop).reshape(-1, term.width) for term, part in own]
            self._effects[group] = np.hstack(places)
            names = [name for term, _ in own for name in term.names]
            index = _own_labels(fit, group) if keeps_labels else pd.Index(list(own[0][0].levels), name=group)
            self[group] = pd.DataFrame(fit.b[self._effects[group]], index, names)

    def __repr__(self) -> str:
        return "\n\n".join(
            f"${group}\n{modes.rename_axis([None] * modes.index.nlevels)}" for group, modes in self.items()
        )

    @cached_property
    def condVar(self) -> dict[str, Floats]:
        """For each grouping factor, the conditional covariances, of shape (levels, effects, effects)."""
        fit = self._fit
        if not self:
            return {}
        variances = fit.at_optimum[0].condVar().tocsr()[fit.effects, fit.effects] * fit.effect_scale**2
        blocks = {}
        for group, places in self._effects.items():
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
            blocks[group] = np.asarray(variances[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        return blocks

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each mode, with ``grpvar, term, grp, condval, condsd``."""
        parts = [
            pd.DataFrame(
                {
                    "grpvar": group,
                    "term": np.repeat(modes.columns, len(modes)),
                    "grp": np.tile(modes.index.to_numpy(), modes.shape[1]),
                    "condval": modes.to_numpy().ravel("F"),
                    "condsd": standard_errors(np.einsum("lii->il", self.condVar[group]).ravel()),
                }
            )
            for group, modes in self.items()
        ]
        return pd.concat(
            parts or [pd.DataFrame(columns=["grpvar", "term", "grp", "condval", "condsd"])], ignore_index=True
        )


def _own_labels(fit: Fit, group: str) -> pd.Index:
    """Return a factor's levels as the data's own values, named after the columns that they come from."""
    fit.problem.require_formula_matrices("label the modes by the data")
    trained = next(trained for trained in fit.problem.design.spec.terms if trained.term.group == group)
    index, names = trained.levels.own_labels(), [node.title for node in trained.term.factors]
    return index.set_names(names) if index.nlevels == len(names) else index.to_flat_index().rename(group)
