"""The random effects as lme4's matrices, which a user may read or replace between the stages."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.lazy import cached_property
from merkit.model.arguments import Floats, float_vector, name_among
from merkit.model.hand_made import HandMadeLambda, HandMadeZ, LambdaPattern
from merkit.model.random_effects import RandomEffects, make_unique
from merkit.model.term import Term

_PARTS = ("Zt", "Lambdat", "Lind", "theta", "lower", "flist", "cnms", "Gp")


class ReTrms:
    """The random-effects terms of a parsed model. Each attribute is built when first read.

    Assign to any of them, or change it in place, before making the deviance function. A changed `Zt` is
    fitted as a general sparse matrix; a changed `Lambdat`, `Lind` or `lower` defines the covariance anew.

    Attributes
    ----------
    Zt : scipy.sparse.csc_matrix
        Z transposed: its rows run by term, then level, then column.
    Lambdat : scipy.sparse.csc_matrix
        Lambda transposed, at the identity.
    Lind : numpy.ndarray
        ``Lambdat.data`` is ``theta[Lind]``, counting from 0. With ``cs`` or ``ar1`` terms it indexes the
        Cholesky-scale theta of ``getME``, which is longer.
    theta, lower : numpy.ndarray
        The covariance parameters at the identity, and their lower bounds. A changed `theta` is the start.
    flist : dict of pandas.Categorical
        The grouping factors.
    cnms : dict of tuple
        Each term's column names, under its group's name.
    Gp : numpy.ndarray
        Where each term begins among the rows of `Zt`, and the end.
    """

    def __init__(self, random: RandomEffects) -> None:
        shown = replace(random, terms=tuple(term.in_columns for term in random.terms))
        self.__dict__.update(_parsed=random, _random=shown)

    _parsed: RandomEffects
    _random: RandomEffects  # with a column for each time of an ar1, as lme4 has it

    def __repr__(self) -> str:
        return f"<ReTrms {' + '.join(f'({term.label})' for term in self._random.terms)}>"

    def __setattr__(self, name: str, value: Any) -> None:
        name_among(name, _PARTS, "A part of reTrms")
        if name in ("flist", "cnms") and not isinstance(value, dict):
            raise DataError(f"reTrms.{name} must be a dict by the groups' names, not {value!r:.60}.")
        if name == "lower" and not (np.ndim(value) == 1 and set(value) <= {0, -np.inf}):
            raise DataError(f"reTrms.lower must be 0 or -inf for each parameter, not {value!r:.60}.")
        self.__dict__[name] = value

    @cached_property
    def Zt(self) -> Any:  # noqa: D102
        return self._random.Z().T

    @cached_property
    def Lambdat(self) -> Any:  # noqa: D102
        numbered = self._numbered_Lambdat()
        numbered.data = (numbered.tocoo().row == numbered.tocoo().col).astype(float)
        return numbered

    @cached_property
    def Lind(self) -> NDArray[np.intp]:  # noqa: D102
        return np.asarray(self._numbered_Lambdat().data - 1, dtype=np.intp)

    @cached_property
    def theta(self) -> Floats:  # noqa: D102
        return np.array(
            [float(p.is_scale or p.kind in ("rate", "smoothness")) for p in self._random.parameters]
        )

    @cached_property
    def lower(self) -> Floats:  # noqa: D102
        return self._random.bounds()[0]

    @cached_property
    def flist(self) -> dict[str, Any]:  # noqa: D102
        factors = {}
        for term, rows in zip(self._parsed.terms, self._parsed.designs, strict=False):
            codes, levels = rows.codes.copy(), rows.levels
            if term.positions is not None:
                codes, levels = term.positions.groups[codes].astype(np.int32), term.positions.group_levels
            factors[rows.group] = pd.Categorical.from_codes(codes, pd.Index(make_unique(levels)))
        return factors

    @cached_property
    def cnms(self) -> dict[str, tuple[str, ...]]:  # noqa: D102
        terms = self._random.terms
        return dict(
            zip(make_unique(term.group for term in terms), (term.names for term in terms), strict=True)
        )

    @cached_property
    def Gp(self) -> NDArray[np.intp]:  # noqa: D102
        return np.array([0, *(part.stop for part in self._random.effect_slices)])

    def _numbered_Lambdat(self) -> Any:
        for term in self._random.terms:
            if term.relation is not None:
                raise DataError(
                    f"The levels of ({term.label}) are related, so Lambdat is not theta[Lind], and neither "
                    "can be read or replaced. A deviance function's pp.timesLambda() multiplies by Lambda."
                )
        return self._random.numbered_Lambda().T.tocsc()

    def _resolve(self) -> tuple[RandomEffects, Floats | None]:
        """Return the random effects as they now stand, and the starting theta if the user has set one."""
        original = ReTrms(self._parsed)
        changed = {
            name
            for name in _PARTS
            if name in self.__dict__ and not _same(getattr(self, name), getattr(original, name))
        }
        random = self._parsed
        if changed - {"theta"}:
            Z = self._checked_Z()
            random = HandMadeZ(self._terms(changed, Z.shape[1]), random.designs, random.n_rows, Z)
            if changed & {"Lambdat", "Lind", "lower"} and (pattern := self._pattern(random, changed)):
                random = HandMadeLambda(random.terms, random.designs, random.n_rows, Z, pattern)
        theta = float_vector(self.theta, random.n_theta, "reTrms.theta") if "theta" in changed else None
        return random, theta

    def _checked_Z(self) -> Any:
        Z = _checked_sparse(self.Zt, "Zt").T.tocsr()
        n = self._random.n_rows
        if Z.shape[0] != n:
            raise DataError(
                f"reTrms.Zt has shape {Z.shape[::-1]}, but needs a column for each of the {n:,} rows used."
            )
        return Z

    def _terms(self, changed: set[str], q: int) -> tuple[Term, ...]:
        known = dict(zip(ReTrms(self._random).cnms, self._random.terms, strict=True))
        widths = [len(names) for names in self.cnms.values()]
        starts = (
            np.array([0, q])
            if len(widths) == 1 and "Gp" not in changed
            else np.asarray(self.Gp, dtype=np.intp)
        )
        sizes = np.diff(starts)
        if (
            len(sizes) != len(widths)
            or starts[0] != 0
            or starts[-1] != q
            or 0 in widths
            or (sizes <= 0).any()
            or (sizes % widths).any()
        ):
            raise DataError(
                f"reTrms.Zt has {q:,} rows, which Gp = {starts.tolist()} does not divide among terms with "
                f"{widths} columns. Set reTrms.Gp and reTrms.cnms to match it."
            )
        terms = []
        for (key, names), size in zip(self.cnms.items(), sizes, strict=True):
            term = known.get(key) or Term(key, (), (), "us", False, f"{' + '.join(names)} | {key}")
            labels = pd.Categorical(self.flist.get(term.group, [])).categories
            count = size // len(names)
            if term.relation is not None:
                if size != term.size or len(names) != term.width:
                    raise DataError(
                        f"The levels of ({term.label}) are related, so reTrms.Zt must keep its "
                        f"{term.size:,} rows for that term, and cnms its columns."
                    )
                terms.append(term)
                continue
            levels = tuple(map(str, labels if len(labels) == count else range(1, count + 1)))
            terms.append(replace(term, names=tuple(names), levels=levels))
        return tuple(terms)

    def _pattern(self, random: RandomEffects, changed: set[str]) -> LambdaPattern | None:
        standard = ReTrms(random)
        Lambdat, Lind, lower = (
            getattr(self if name in changed else standard, name) for name in ("Lambdat", "Lind", "lower")
        )
        entries, index = _checked_sparse(Lambdat, "Lambdat").tocoo(), np.asarray(Lind)
        if (
            entries.shape != (random.q, random.q)
            or index.shape != (entries.nnz,)
            or index.dtype.kind not in "iu"
        ):
            raise DataError(
                f"reTrms.Lambdat must be {random.q:,} by {random.q:,}, with an integer in Lind for each "
                f"stored entry. It has shape {entries.shape} and {entries.nnz:,} entries, "
                f"and Lind has {index.size:,}."
            )
        usual = standard.Lambdat.tocoo()
        pairs = (
            (entries.row, usual.row),
            (entries.col, usual.col),
            (index, standard.Lind),
            (lower, standard.lower),
        )
        if all(np.array_equal(*pair) for pair in pairs):
            return None
        if not all(term.is_linear for term in random.terms):
            raise DataError(
                "Lambdat, Lind and lower cannot be changed in a model with cs(), ar1() or toep() terms. "
                "Write those as plain terms."
            )
        if "lower" not in changed:  # a parameter is a scale if it stands on the diagonal
            lower = np.where(
                np.isin(np.arange(index.max() + 1), index[entries.row == entries.col]), 0, -np.inf
            )
        if not np.array_equal(np.unique(index), np.arange(len(lower))):
            raise DataError(
                f"reTrms.Lind must use each of the {len(lower)} parameters, counting from 0, "
                f"but it holds {np.unique(index).tolist()!s:.60}."
            )
        return LambdaPattern(entries.col, entries.row, index.astype(np.int32), np.array(lower, dtype=float))


def _checked_sparse(matrix: Any, name: str) -> Any:
    from scipy import sparse

    try:
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        checked = sparse.csc_matrix(matrix, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"reTrms.{name} must be a matrix of numbers: {error}") from None
    if not np.isfinite(checked.data).all():
        raise DataError(f"reTrms.{name} holds a value that is not finite.")
    return checked


def _same(value: Any, original: Any) -> bool:
    if isinstance(original, dict):
        return list(value) == list(original) and all(_same(value[key], original[key]) for key in original)
    if hasattr(original, "indptr"):
        parts = ("shape", "indptr", "indices", "data")
        return getattr(value, "format", None) == "csc" and all(
            _same(getattr(value, p), getattr(original, p)) for p in parts
        )
    return bool(
        original.equals(value) if isinstance(original, pd.Categorical) else np.array_equal(value, original)
    )
