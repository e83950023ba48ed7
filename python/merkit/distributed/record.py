"""The record of a fit whose rows are on a cluster.

The client has parsed the model on a sample. Here all that belongs to that sample's rows or groups gives way
to something that refuses to be read, so that no function can take the sample for the data by mistake. Those
that may use it ask for `Fit.examples`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from merkit.errors import FitError
from merkit.fit.estimates import Estimates
from merkit.fit.record import Fit
from merkit.fit.totals import Totals
from merkit.formula import Levels, Table
from merkit.model.random_effects import RandomEffects
from merkit.model.response import ResponseData
from merkit.model.submodel import Submodel


def refusal(what: str) -> FitError:
    """Say that something needs the rows."""
    return FitError(
        f"{what} needs all the rows in one place, and this fit's are spread over a Dask cluster. Fit "
        "data.compute(), or a sample of whole groups, in one process."
    )


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise refusal("This")


class _Elsewhere:
    """Stands for a value that has an entry for each row or group."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as pickle and NumPy ask what an object can do
            raise AttributeError(name)
        _refuse()

    __array__ = __bool__ = __len__ = __iter__ = __getitem__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __matmul__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rmatmul__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


_ELSEWHERE: Any = _Elsewhere()


class _RemoteTable(Table):
    def __init__(self, names: list[str], n_rows: int) -> None:
        self.names, self.n_rows, self.index, self._arrays = names, n_rows, _ELSEWHERE, _ELSEWHERE
        self._positions = {name: place for place, name in enumerate(names)}


class _RemoteLevels(Levels):
    def __init__(self, size: int) -> None:
        self._size, self._values, self._originals = size, _ELSEWHERE, _ELSEWHERE


@dataclass(frozen=True, eq=False)
class _RemoteResponse(ResponseData):
    count: int

    @property
    def nobs(self) -> int:
        return self.count


def with_rows(estimates: Estimates, rows: Mapping[str, Mapping[str, Any]]) -> Estimates:
    """Return the estimates with another ``u`` and ``eta`` in each component."""
    further = {name: part._replace(**rows[name]) for name, part in estimates.further.items()}
    return replace(estimates, further=further, **rows["cond"])


def bare(estimates: Estimates) -> Estimates:
    """Return the estimates without their rows' and groups' values."""
    names = ["cond", *estimates.further]
    return with_rows(estimates, {name: {"u": _ELSEWHERE, "eta": _ELSEWHERE} for name in names})


def without_rows(sample: Fit, totals: Totals, levels: Mapping[str, int]) -> Fit:
    """Return the fit of all the rows, given its estimates on a sample. `levels` counts each factor's."""
    problem, nobs = sample.problem, totals.nobs
    n = nobs + totals.left_out[2]
    table = _RemoteTable(problem.call.table.names, nobs + sum(totals.left_out))
    cond, *further = (_emptied(own, table, n, levels) for own in problem.submodels)
    data = problem.response
    weights, trials, offset, covariate = map(
        _hidden, (data.weights, data.trials, data.offset, data.covariate)
    )
    problem = replace(
        problem,
        call=replace(problem.call, table=table),
        design=cond.design,
        random=cond.random,
        response=_RemoteResponse(_ELSEWHERE, weights, trials, offset, covariate, nobs),
        further=tuple(further),
    )
    estimates = bare(sample.estimates)
    return Fit(problem, estimates, sample.optinfo, None, totals, replace(sample, totals=totals))


def _emptied(own: Submodel, table: Table, n: int, levels: Mapping[str, int]) -> Submodel:
    design = own.design
    design = replace(
        design,
        table=table,
        n=n,
        response=design.response and design.response._replace(values=_ELSEWHERE),
        weights=_hidden(design.weights),
        offset=_hidden(design.offset),
        X=_ELSEWHERE,
        random=[_ELSEWHERE] * len(design.random),
        _selection=_ELSEWHERE,
        _offset_argument=_hidden(design._offset_argument),
    )
    terms = tuple(
        term if term.positions else replace(term, levels=_RemoteLevels(levels[term.group]))
        for term in own.random.terms
    )
    return own._replace(design=design, random=RandomEffects(terms, design.random, n))


def _hidden(value: Any) -> Any:
    return None if value is None else _ELSEWHERE
