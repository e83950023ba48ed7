"""The known relations of ``relmat=``, to and from a file."""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.model.relmat.labels import KnownRelation, Labels
from merkit.model.relmat.matrices import Covariance, Precision
from merkit.model.relmat.pedigrees import Pedigree
from merkit.storage.archive import Arrays
from merkit.storage.checked import CheckedArrays, texts, typed

_MOST_LEVELS = 1 << 28


def pack_relation(relation: KnownRelation, prefix: str, arrays: Arrays) -> dict[str, Any]:
    """Describe a relation, and add its arrays to `arrays`."""
    parts: Arrays = {}
    if isinstance(relation, Pedigree):
        parts = {
            "sires": relation.parents[:, 0].astype(np.int64),
            "dams": relation.parents[:, 1].astype(np.int64),
        }
    elif isinstance(relation, Covariance):
        parts = {"matrix": relation.matrix}
    elif isinstance(relation, Precision):
        entries = relation.entries
        parts = {
            "rows": entries.row.astype(np.int64),
            "columns": entries.col.astype(np.int64),
            "values": entries.data,
        }
    labels = relation.levels.own_labels().to_numpy()
    if is_array := labels.dtype.kind in "iufM":
        parts["labels"] = labels
    arrays.update({prefix + name: values for name, values in parts.items()})
    packed: dict[str, Any] = {"kind": relation.name, **{name: prefix + name for name in parts}}
    return packed if is_array else packed | {"labels": list(relation.levels)}


def unpack_relation(saved: dict[str, Any], arrays: CheckedArrays) -> KnownRelation:
    """Invert `pack_relation`. The core checks the numbers when the fit's predictor is built."""
    if isinstance(name := saved["labels"], str):
        levels = Labels(arrays.array(name, arrays.length(name, _MOST_LEVELS), dtype=None))
    else:
        levels = Labels(np.array(texts(name), dtype=object))
    size, kind = len(levels), typed(saved["kind"], str)
    if not levels.own_labels().is_unique:
        raise ValueError("the labels of a relmat are repeated")
    if kind == "pedigree":
        parents = [arrays.positions(saved[side], size, size, lowest=-1) for side in ("sires", "dams")]
        return Pedigree(levels, np.column_stack(parents).astype(np.intp))
    if kind == "covariance":
        return Covariance(levels, arrays.array(saved["matrix"], size, size))
    if kind == "precision":
        return Precision(levels, arrays.sparse(saved, size, size))
    raise ValueError(f"a relmat is of the kind {kind!r:.40}")
