"""Random effects whose Z, and perhaps Lambda, a user has replaced between the stages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.formula import RandomDesign
from merkit.lazy import cached_property
from merkit.model.arguments import Floats
from merkit.model.control import Control
from merkit.model.random_effects import RandomEffects, sparse_entries
from merkit.model.relations import Parameter
from merkit.model.term import Term


class LambdaPattern(NamedTuple):
    """A hand-made Lambda, in which entry ``(rows[i], columns[i])`` is ``theta[parameters[i]]``."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    parameters: NDArray[np.int32]
    lower: Floats


@dataclass(frozen=True, eq=False)
class HandMadeZ(RandomEffects):
    """Terms with the usual covariance structures, over any sparse Z. The rows have no levels."""

    matrix: Any

    is_hand_made: ClassVar[bool] = True

    @property
    def grouped(self) -> list[tuple[Term, RandomDesign]]:
        """None of the terms."""
        return []

    def Z(self) -> Any:
        """Return a copy of the matrix."""
        return self.matrix.copy()

    @property
    def iterative_obstacle(self) -> str:
        """What rules out the iterative solver."""
        return "Z or Lambda was replaced between the stages"

    def predictor(
        self, X: Floats, control: Control, widths: Sequence[int] = (), owners: Sequence[int] = ()
    ) -> _core.merPredictor:
        """Build the core's predictor, for a model that has one component."""
        return self.predictor_for(self.matrix, X, control.threads or 0)


@dataclass(frozen=True, eq=False)
class HandMadeLambda(HandMadeZ):
    """Any sparse Z and Lambda. The parameters are no SDs or correlations, and are reported as they are."""

    pattern: LambdaPattern

    @cached_property
    def structured(self) -> list[tuple[Term, slice]]:
        """None of the terms."""
        return []

    @property
    def parameters(self) -> list[Parameter]:
        """The elements of theta."""
        return [Parameter(False, 0, 0, lower, np.inf, "entry") for lower in self.pattern.lower.tolist()]

    def reported(self, theta: Floats, scale: float) -> Floats:
        """Return theta itself."""
        return theta.copy()

    def reported_bounds(self) -> tuple[Floats, Floats]:
        """Return theta's own bounds."""
        return self.bounds()

    def reported_names(self) -> list[str]:
        """Number the parameters."""
        return [f"theta{number + 1}" for number in range(self.n_theta)]

    def Lambda(self, theta: Floats) -> Any:
        """Return Lambda as a SciPy matrix."""
        from scipy import sparse

        rows, columns, parameters, _ = self.pattern
        return sparse.csc_matrix((theta[parameters], (rows, columns)), shape=(self.q, self.q))

    def times_Lambda(self, theta: Floats, matrix: Floats, transposed: bool = False) -> Floats:
        """Multiply a vector or a dense matrix by Lambda, or by its transpose."""
        Lambda = self.Lambda(theta)
        return np.asarray((Lambda.T if transposed else Lambda) @ matrix)

    def numbered_Lambda(self) -> Any:
        """Return Lambda's pattern, holding the place of each entry in theta, from 1."""
        return self.Lambda(np.arange(1.0, self.n_theta + 1))

    def templates(self, theta: Floats) -> list[Floats]:
        """Return the block of Lambda for each term's first level."""
        whole, starts = self.Lambda(theta), (part.start for part in self.effect_slices)
        firsts = (slice(start, start + term.width) for term, start in zip(self.terms, starts, strict=True))
        return [whole[first, first].toarray() for first in firsts]

    def predictor_for(self, Z: Any, X: Floats, threads: int) -> _core.merPredictor:
        """Build a predictor with this Lambda and any sparse Z."""
        return _core.merPredictor.from_pattern(X, sparse_entries(Z), *self.pattern, threads)

    def cholesky_theta(self, theta: Floats) -> dict[str, float]:
        """Return theta by name."""
        return dict(zip(self.reported_names(), theta.tolist(), strict=True))

    def describe_singular(self, theta: Floats, singular: Sequence[bool]) -> list[str]:
        """Say what is on the boundary."""
        return ["a scale parameter of Lambda is zero"] if any(singular) else []
