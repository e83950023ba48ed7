"""All that is asked of Dask.

State lives in the results of tasks, and nowhere else on a worker. So the scheduler can make again whatever
is lost with a worker, and may move or spill anything.
"""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError, FitError

_Summary = TypeVar("_Summary")

Remote: TypeAlias = Any
"""A future, or a delayed task."""
Pieces: TypeAlias = Iterable[tuple[int, Any]]
"""Objects, each with the number of the partition that it is to go to."""

_FAN_IN = 16


def is_dask_frame(data: Any) -> bool:
    """Tell a Dask DataFrame without importing Dask."""
    kind = type(data)
    return kind.__module__.startswith(("dask.", "dask_expr.")) and kind.__name__ == "DataFrame"


def partitions(data: Any, function: Callable[[pd.DataFrame, int], Any]) -> list[Remote]:
    """Apply a function lazily to each partition of a Dask DataFrame and its number."""
    return [lazily(function, part, number) for number, part in enumerate(data.to_delayed())]


def map_partitions(data: Any, function: Callable[[pd.DataFrame], Any], meta: Any) -> Any:
    """Apply a function lazily to each partition, with a result that Dask knows to be aligned with them."""
    return data.map_partitions(_Opaque(function), meta=meta, enforce_metadata=False)


class _Opaque:
    """A function that Dask names at random, where it would pickle and hash all that the function holds."""

    def __init__(self, function: Callable[[pd.DataFrame], Any]) -> None:
        self._function, self._token = function, uuid.uuid4().hex

    def __call__(self, part: pd.DataFrame) -> Any:
        return self._function(part)

    def __dask_tokenize__(self) -> str:
        return self._token


def lazily(function: Callable[..., Any], *arguments: Any) -> Remote:
    """Describe a call whose arguments may be remote."""
    from dask.delayed import delayed

    return delayed(function, pure=False, traverse=False)(*arguments)


def _types_kept() -> Any:
    """Return a context in which Dask does not take every column of objects for text."""
    import dask

    return dask.config.set({"dataframe.convert-string": False})


def lazy_table(parts: Sequence[Remote], meta: Any, divisions: Any = None) -> Any:
    """Return the Dask DataFrame or Series of some partitions, with their types as they are."""
    import dask.dataframe as dd

    with _types_kept():
        return dd.from_delayed(list(parts), meta, divisions, verify_meta=False)


def exchange(split: Callable[..., Pieces], count: int, *sources: Sequence[Remote]) -> list[Remote]:
    """Shuffle lazily: split each source into pieces, and give each of `count` partitions its own, packed.

    Dask's shuffle converts columns to Arrow and back, by the types that it expects. A piece travels as one
    value instead, so it arrives as it left. `unpacked` opens them.
    """
    packed = [lazily(partial(_packed, split), *own) for own in zip(*sources, strict=True)]
    table = lazy_table(packed, _packed(tuple))
    # Divisions say exactly which partition takes each key, where `shuffle` would hash it.
    with _types_kept():
        return list(table.set_index("to", divisions=list(range(count + 1))).to_delayed())


def split_by(destinations: NDArray[Any], frame: pd.DataFrame) -> Pieces:
    """Divide rows among partitions."""
    for to, rows in pd.Series(destinations).groupby(destinations).indices.items():
        yield int(to), frame.take(np.asarray(rows))  # type: ignore[call-overload]


def unpacked(packed: pd.DataFrame) -> list[Any]:
    """Return the pieces that `exchange` brought to a partition, in no certain order."""
    return list(map(pickle.loads, packed["piece"]))


def _packed(split: Callable[..., Pieces], *source: Any) -> pd.DataFrame:
    pieces = {to: pickle.dumps(piece, pickle.HIGHEST_PROTOCOL) for to, piece in split(*source)}
    values = pd.Series(list(pieces.values()), dtype=object)
    return pd.DataFrame({"to": np.array(list(pieces), dtype=np.int64), "piece": values})


class Cluster:
    """The current Dask client."""

    def __init__(self) -> None:
        try:
            from distributed import get_client

            self._client: Any = get_client()
        except (ImportError, ValueError):
            raise DataError(
                "A Dask DataFrame is fitted on a cluster, and no client is connected. Start one with "
                "dask.distributed.Client(), or pass data.compute() to fit in this process."
            ) from None

    def require_open(self) -> None:
        """Refuse to go on once the client has closed, which frees all that the workers held for it."""
        if self._client.status != "running":
            raise FitError(
                "This needs the fit's rows or modes, which the workers held until its Dask client closed. "
                "Fit the model again. Estimates, tests and predictions with re_form='~0' need no cluster."
            )

    def hold(self, tasks: Sequence[Remote]) -> list[Remote]:
        """Start some delayed tasks. The workers keep the results for as long as the futures live."""
        return list(self._client.compute(list(tasks)))

    def map(self, function: Callable[[Any], Any], parts: Sequence[Remote]) -> list[Remote]:
        """Apply a function to each part, and leave the results on the workers."""
        return list(self._client.map(function, parts, pure=False))

    def gather(self, parts: Sequence[Remote]) -> list[Any]:
        """Bring results to the client."""
        return list(self._client.gather(list(parts)))

    def reduce(
        self,
        function: Callable[[Any], _Summary],
        combine: Callable[[list[_Summary]], _Summary],
        parts: Sequence[Remote],
    ) -> _Summary:
        """Summarize each part, and combine the summaries in a tree, always in the same order."""
        level = self.map(function, parts)
        while len(level) > 1:
            runs = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
            level = [self._client.submit(combine, run, pure=False) for run in runs]
        result: _Summary = level[0].result()
        return result

    def total(self, function: Callable[[Any], Any], parts: Sequence[Remote]) -> Any:
        """Add up a function of each part: a number, an array, or a tuple of those."""
        return self.reduce(function, added, parts)


def added(terms: Sequence[Any]) -> Any:
    """Add numbers or arrays, or tuples of them entry by entry."""
    if isinstance(terms[0], tuple):
        return tuple(map(added, zip(*terms, strict=True)))
    return sum(terms[1:], terms[0])
