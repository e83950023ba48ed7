"""The argument ``relmat=``, and how it meets a formula's grouping factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.formula import Design, RandomDesign
from merkit.formula.messages import listing, suggestion
from merkit.model.relmat.labels import KnownRelation
from merkit.model.relmat.matrices import covariance

Relmat = Mapping[str, KnownRelation]


def read_relmat(given: Any) -> Relmat | None:
    """Check the argument, and take private copies of its matrices."""
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise DataError(
            f"relmat must be a dict by the name of a grouping factor, such as {{'animal': A}}, not a "
            f"{type(given).__name__}{' with other keys' * isinstance(given, Mapping)}."
        )
    return {key: _relation(value, f"relmat[{key!r}]") for key, value in given.items()} or None


def _relation(given: Any, what: str) -> KnownRelation:
    if isinstance(given, KnownRelation):
        return given
    if isinstance(given, pd.DataFrame):
        return covariance(given, what)
    raise DataError(
        f"{what} must be a labelled pandas DataFrame, merkit.pedigree(id, sire, dam) or "
        f"merkit.precision(Q, levels), not a {type(given).__name__}. Levels are matched by label, so write a "
        "matrix A as pandas.DataFrame(A, index=labels, columns=labels)."
    )


def require_factors(relmat: Relmat, designs: Sequence[Design]) -> None:
    """Refuse a key that names no grouping factor of any component."""
    groups = list(
        dict.fromkeys(own.group for design in designs for own in design.random if not own.is_smooth)
    )
    for key in relmat:
        if key not in groups:
            known = f"Those are {listing(groups)}.{suggestion(key, groups)}" if groups else "It has none."
            raise DataError(f"relmat names {key!r}, which is not a grouping factor of the model. {known}")


def with_related_levels(design: Design, relmat: Relmat) -> Design:
    """Give each factor that has a relation all of its labels as levels, for new data too."""
    random, trained = list(design.random), list(design.spec.terms)
    for number, own in enumerate(design.random):
        if own.group in relmat and not own.is_smooth:
            random[number] = _recoded(own, relmat[own.group])
            trained[number] = trained[number]._replace(levels=random[number].levels)
    return replace(design, random=random, spec=replace(design.spec, terms=trained))


def _recoded(design: RandomDesign, relation: KnownRelation) -> RandomDesign:
    levels = relation.levels
    places = levels.locate(design.levels)
    if len(absent := np.flatnonzero(places < 0)):
        advice = "Add them to it, or drop their rows."
        if len(absent) == len(places):
            advice = f"It has no level of the data's at all: its labels are {listing(levels, 4)}."
        raise DataError(
            f"relmat[{design.group!r}] lacks the label{'s' * (len(absent) > 1)} "
            f"{listing(design.levels.take(absent))}, which the data have. {advice}"
        )
    return replace(design, codes=places[design.codes].astype(np.int32), levels=levels, n_levels=len(levels))
