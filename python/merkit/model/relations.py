"""What correlates the levels of a random term: ``Cov(b) = C (x) TT'``, where C is the relation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.lazy import cached_property
from merkit.model.arguments import Floats

Kind = Literal["sd", "cor", "loading", "rate", "smoothness", "entry"]

_VALUES_AT_ONCE = 25_000_000


class Parameter(NamedTuple):
    """A covariance parameter: the scale of effect `row`, or what correlates it with `column`.

    Attributes
    ----------
    is_scale : bool
        Whether it stands on the template's diagonal.
    kind : str
        What is reported in its place. An "sd" or a "loading" is in the units of the linear predictor, and a
        "rate" is per unit of time or distance. An "entry" of a hand-made Lambda has no known meaning.
    """

    is_scale: bool
    row: int
    column: int
    lower: float
    upper: float
    kind: Kind


class Relation(ABC):
    """A covariance C among levels. It may be far too large to form, so it is applied through a root R.

    Attributes
    ----------
    name : {"ar1", "ou", "exp", "mat", "pedigree", "covariance", "precision"}
    """

    name: str

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "core"}

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of levels."""

    @abstractmethod
    def _to_core(self) -> _core.Relation: ...

    @abstractmethod
    def _find_blocks(self) -> NDArray[np.intp]: ...

    @cached_property
    def blocks(self) -> NDArray[np.intp]:
        """A code for each level, such that levels with different codes are independent."""
        return self._find_blocks()

    @cached_property
    def core(self) -> _core.Relation:
        """The core's relation."""
        return self._to_core()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What is estimated of C. These are never relative to sigma."""
        return ()

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of C, which no parameter changes."""
        return self.core.variances()

    @property
    def new_level_variance(self) -> float:
        """The variance of a level that is related to none of these."""
        return 1.0

    def root(self, values: Floats) -> Any:
        """Form R as a SciPy matrix, some columns at a time, since it may have few entries."""
        from scipy import sparse

        size, blocks = len(self), []
        step = max(_VALUES_AT_ONCE // size, 1)
        for start in range(0, size, step):
            columns = np.eye(size, min(step, size - start), -start)
            blocks.append(sparse.csc_matrix(self.times_root(values, columns)))
        return sparse.hstack(blocks, format="csc")

    def times_root(self, values: Floats, matrix: Floats, transposed: bool = False) -> Floats:
        """Multiply a matrix with a row for each level by R, or by R', at these values of the `parameters`."""
        return self.core.times(values, np.asfortranarray(matrix, dtype=float), transposed)
