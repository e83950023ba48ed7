"""What the built-in families share: a kernel in the core."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from merkit import _core
from merkit.errors import DataError, FitError
from merkit.model.arguments import Floats
from merkit.model.family import Family
from merkit.model.links import BuiltinLink

_BLOCK_ENTRIES = 1 << 20


class BuiltinFamily(Family):
    """A family whose kernel is in the core, unless a subclass has changed its mathematics.

    Attributes
    ----------
    _kernel : str
        The core's name for it.
    _slope : float or None
        The core's `_dispersion_slope`.
    """

    _kernel: str
    _slope: float | None = None

    def variance(self, mu: Any) -> Any:
        """Return the variance function at each mean."""
        mu = np.asarray(mu, dtype=float)
        return self._own_core().variance(mu.ravel(), 1.0).reshape(mu.shape)

    def log_density(self, y: Any, mu: Any, weights: Any = 1.0, dispersion: Any = 1.0) -> Any:
        """Return each row's log-density, constants included."""
        shape, (y, mu, weights, dispersions) = flattened(y, mu, weights, dispersion)
        if self._is_exponential and not np.ndim(dispersion):
            return self._own_core().log_density(y, mu, weights, dispersion).reshape(shape)
        return self._row_core().log_densities(y, mu, weights, dispersions, self._core_shape()).reshape(shape)

    def _own_core(self) -> _core.glmFamily:
        return _core.builtin_family(self._kernel)

    def _row_core(self) -> _core.glmFamily:
        """Return the kernel that takes a dispersion for each row."""
        return self._own_core()

    def _core_shape(self) -> Floats:
        """Return the parameters that the kernel takes after the dispersion."""
        return np.empty(0)

    @property
    def _is_in_core(self) -> bool:
        kind = type(self)
        return kind.variance is BuiltinFamily.variance and kind.log_density is BuiltinFamily.log_density

    @property
    def _is_exponential(self) -> bool:
        return not self.extra_parameters

    @property
    def _dispersion_slope(self) -> float | None:
        return self._slope if self._is_in_core else super()._dispersion_slope

    def _copy(self) -> Family:
        kind = type(self)
        if not kind.__module__.startswith(__package__) or type(self.link) is not BuiltinLink:
            return super()._copy()
        private = copy.copy(self)  # as good as a deep copy, whose cost would show in a small fit
        private.link = BuiltinLink(self.link.name)
        return private

    def _to_core(self, has_zi: bool = False) -> _core.glmFamily:
        return self._own_core() if self._is_in_core else super()._to_core(has_zi)


class DensityFamily(BuiltinFamily):
    """A built-in family that is not an exponential one, and so has no variance function or deviance."""

    def variance(self, mu: Any) -> Any:
        """Refuse: the variance depends on more than the mean. `response_variance` gives it."""
        raise FitError(
            f"The {self.name} family has no variance function. Use response_variance(mu, weights, "
            "dispersion)."
        )

    @property
    def _is_exponential(self) -> bool:
        return False

    @property
    def _is_in_core(self) -> bool:
        return True

    def _shown_dispersion(self, dispersion: Any) -> Any:
        return dispersion

    def _to_core(self, has_zi: bool = False) -> _core.glmFamily:
        if type(self).log_density.__module__.rpartition(".")[0] != __package__ or self.extra_parameters:
            raise DataError(
                f"The family {self.name} changes the density of a built-in one whose parameters only the "
                "core can estimate. Derive it from merkit.Family, and declare them as extra_parameters."
            )
        return self._own_core()

    def _require_builtin_link(self) -> None:
        """Refuse a user's link, in a family whose density is written in terms of its own links."""
        if type(self.link) is not BuiltinLink or self.link.name not in self._links:
            raise DataError(
                f"The link of the {self.name} family must be one of {', '.join(self._links)}, not "
                f"{self.link}."
            )

    def _known(self, value: Any, name: str) -> Any:
        """Return a parameter's value, which only a fit's family is sure to have."""
        if value is None:
            raise DataError(f"This {self.name} family has no {name} yet. Use a fit's family.")
        return value


def flattened(*arrays: Any) -> tuple[tuple[int, ...], list[Floats]]:
    """Broadcast arrays, and return their shape and each as a vector."""
    whole = np.broadcast_arrays(*(np.asarray(array, dtype=float) for array in arrays))
    return whole[0].shape, [array.ravel() for array in whole]


def row_blocks(widths: Floats) -> Iterator[tuple[NDArray[np.intp], int]]:
    """Divide rows that each need a table of some width into blocks that fit in memory, with their widths."""
    order = np.argsort(-widths, kind="stable")
    while len(order):
        width = int(widths[order[0]])
        if width > 64 * _BLOCK_ENTRIES:
            raise FitError(f"This distribution is too wide to tabulate: one row needs {width:,} terms.")
        count = max(1, _BLOCK_ENTRIES // width)
        yield order[:count], width
        order = order[count:]
