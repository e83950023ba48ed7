"""Clearing a batch of ordinary responses in one pass, where `read_response` would take each in turn.

The family's own rules are applied to the whole matrix. A response that any rule doubts is left to
`read_response`, which says what is wrong with it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from merkit.formula.data.values import Mask
from merkit.model.arguments import Floats
from merkit.model.family import Family
from merkit.model.links import BuiltinLink
from merkit.model.problem import Problem
from merkit.model.support import ResponseCheck


def can_screen(template: Problem) -> bool:
    """Whether all that `read_response` asks is that each value suit the family, and that they vary."""
    family = template.family
    has_own_checks = type(family)._read is not Family._read or not family._is_in_core
    has_plain_link = type(family.link) is BuiltinLink and family.link.covariate is None
    counts_every_row = template.response.nobs == template.design.n
    return has_plain_link and counts_every_row and not (has_own_checks or template.further)


def are_ordinary(template: Problem, responses: Floats) -> Mask:
    """Say of each row of a matrix whether `read_response` would take it as it is, with no warning."""
    least, greatest = responses.min(axis=1), responses.max(axis=1)
    screen = _Screen(template, (-np.inf < least) & (least < greatest) & (greatest < np.inf))
    with np.errstate(all="ignore"):
        template.family._support._check_values(screen, responses)
    return screen.passed


class _Screen(ResponseCheck):
    """Notes which responses break a rule, where its parent would complain."""

    def __init__(self, template: Problem, passed: Mask) -> None:
        assert template.design.response is not None
        super().__init__(template.design, template.design.response, template.family.name)
        self.passed = passed

    def require(self, holds: Any, values: Floats, rule: str, subject: str | None = None) -> None:
        self.passed &= holds.all(axis=1)

    def expect_whole(self, counts: Floats, subject: str, advice: str) -> None:
        self.require_whole(counts, advice)
