"""The conditional modes of the random effects."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape

import numpy as np
import pandas as pd

from merkit.estimands.uncertainty import standard_errors
from merkit.fit.record import Fit
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, flag, one_of
from merkit.model.keywords import explains_methods
from merkit.reports.mode_layout import mode_tables
from merkit.reports.mode_variances import ConditionalCovariances
from merkit.tables import to_four_digits

_FEW_ENTRIES = 2_000_000


@explains_methods
class RanEf(dict[str, pd.DataFrame]):
    """What `MerMod.ranef` returns: a dict with a DataFrame of modes for each grouping factor.

    Each has a row for each level, and a column for each effect. An ``ou``, ``exp`` or ``mat`` term has a
    table of its own, indexed by group and by time or place.
    """

    def __init__(self, fit: Fit, labels: str = "text") -> None:
        keeps_labels = one_of(labels, ("text", "data"), "labels") == "data"
        self._tables = mode_tables(fit)
        self._covariances = ConditionalCovariances(fit, self._tables)
        for name, table in self._tables.items():
            self[name] = pd.DataFrame(fit.b[table.places], table.index(keeps_labels), table.names)

    def __repr__(self) -> str:
        return "\n\n".join(f"${name}\n{self._as_shown(name)}" for name in self)

    def _repr_html_(self) -> str:
        most, least = pd.get_option("display.max_rows"), pd.get_option("display.min_rows")
        parts = []
        for name in self:
            modes = self._as_shown(name)
            is_long = bool(most) and len(modes) > most  # and is then cut short, as pandas cuts any table
            table = modes.to_html(max_rows=(least or most) if is_long else None, show_dimensions=is_long)
            parts.append(f"<p><b>{escape(name)}</b></p>{table}")
        return f"<div>{''.join(parts)}</div>"

    def _as_shown(self, name: str) -> pd.DataFrame:
        modes = to_four_digits(self[name])
        return modes if self._is_points(name) else modes.rename_axis([None] * modes.index.nlevels)

    @cached_property
    def condVar(self) -> Mapping[str, Floats]:
        """For each grouping factor, the conditional covariances, of shape (levels, effects, effects).

        It is a dict, unless a long ``ar1`` would make that costly. Then each is worked out when it is read.
        """
        series = (own for own in self._tables.values() if any(term.positions for term in own.terms))
        entries = sum(own.places.size * own.places.shape[1] for own in series)
        return dict(self._covariances) if entries <= _FEW_ENTRIES else self._covariances

    def to_frame(self) -> pd.DataFrame:
        """Return all the modes in one long table, with their conditional standard deviations.

        Returns
        -------
        pandas.DataFrame
            A row for each mode, with its grouping factor ``grpvar``, its effect ``term``, its level ``grp``,
            its value ``condval`` and its ``condsd``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.ranef().to_frame().head(2).round(2)
            grpvar         term  grp  condval  condsd
        0  Subject  (Intercept)  308     2.26   12.07
        1  Subject  (Intercept)  309   -40.40   12.07
        """
        parts = [
            pd.DataFrame(
                {
                    "grpvar": name,
                    "term": np.repeat(modes.columns, len(modes)),
                    "grp": np.tile(modes.index.to_numpy(), modes.shape[1]),
                    "condval": modes.to_numpy().ravel("F"),
                    "condsd": standard_errors(self._covariances._variances(name).ravel("F")),
                }
            )
            for name, modes in self.items()
        ]
        return pd.concat(
            parts or [pd.DataFrame(columns=["grpvar", "term", "grp", "condval", "condsd"])], ignore_index=True
        )

    def _is_points(self, name: str) -> bool:
        return name in self._tables and self._tables[name].points is not None


def conditional_modes(fit: Fit, condVar: bool, labels: str) -> RanEf:
    """Do the work of `MerMod.ranef`. The variances wait until they are read, so `condVar` is only checked."""
    flag(condVar, "condVar")
    return RanEf(fit, labels)
