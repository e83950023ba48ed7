"""What an expression learns from the training data, so that it can treat new data alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from merkit.formula.data.factors import Factor
from merkit.formula.data.values import Value, as_factor

_Learned = TypeVar("_Learned")


class Memory:
    """The entries that one expression has in a model's trained state."""

    def __init__(self, state: dict[tuple[str, str], Any], expression: str) -> None:
        self._state = state
        self._expression = expression

    def keep(self, topic: str, learn: Callable[[], _Learned]) -> _Learned:
        """Return what `learn` gave the first time, which was on the training data."""
        key = self._expression, topic
        if key not in self._state:
            self._state[key] = learn()
        learned: _Learned = self._state[key]
        return learned

    def factor(self, topic: str, value: Value) -> Factor:
        """Return a column as a factor with the levels that it had in the training data."""
        factor = as_factor(value)
        return factor.aligned(self.keep(topic, lambda: factor.levels))
