"""The conditional modes of the random effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.fit.fitted_model import FittedModel
from merkit.model.arguments import Floats


class RanEf(dict[str, pd.DataFrame]):
    """For each grouping factor, a DataFrame of conditional modes with a row for each level."""

    def __init__(self, fit: FittedModel) -> None:
        self._fit = fit
        self._effects: dict[str, NDArray[np.intp]] = {}  # the place in b of each mode
        random = fit._problem.random
        for group in dict.fromkeys(term.group for term in random.terms):
            own = [
                pair
                for pair in zip(random.terms, random.effect_slices, strict=True)
                if pair[0].group == group
            ]
            places = [np.arange(part.start, part.stop).reshape(-1, term.width) for term, part in own]
            self._effects[group] = np.hstack(places)
            names = [name for term, _ in own for name in term.names]
            self[group] = pd.DataFrame(
                fit._b[self._effects[group]], pd.Index(list(own[0][0].levels), name=group), names
            )

    def __repr__(self) -> str:
        return "\n\n".join(f"${group}\n{modes.rename_axis(None)}" for group, modes in self.items())

    @cached_property
    def condVar(self) -> dict[str, Floats]:
        """For each grouping factor, the conditional covariances, of shape (levels, effects, effects)."""
        variances = self._fit._at_optimum[0].condVar().tocsr() * self._fit._effect_scale**2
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
                    "grp": np.tile(modes.index, modes.shape[1]),
                    "condval": modes.to_numpy().ravel("F"),
                    "condsd": np.sqrt(np.einsum("lii->il", self.condVar[group]).clip(0)).ravel(),
                }
            )
            for group, modes in self.items()
        ]
        return pd.concat(parts, ignore_index=True)


def coefficients(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """Add each level's modes to the fixed effects. A random effect with no fixed one comes first."""
    modes, fixed = RanEf(fit), fit.fixef()
    random_only = [name for table in modes.values() for name in table.columns if name not in fixed.index]
    base = fixed.reindex([*dict.fromkeys(random_only), *fixed.index], fill_value=0.0)
    result = {}
    for group, table in modes.items():
        values = np.tile(base.to_numpy(), (len(table), 1))
        for name, column in table.items():
            values[:, base.index.get_loc(name)] += column.to_numpy()
        result[group] = pd.DataFrame(values, table.index, base.index)
    return result
