"""``exp(a | b)`` is a field, or the exponential of "a or b". Once known to be the second, it is marked.

The mark, ``exp(or = a | b)``, is part of the formula's text, so that it lasts through ``update``. The names
of columns and terms leave it out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from merkit.formula.text.parser import parse_sides
from merkit.formula.text.syntax import OR_MARK, Binary, Call, Constant, Node, Sum
from merkit.formula.text.terms import is_random


def marked(source: str, is_disjunction: Callable[[Call, bool], bool]) -> str:
    """Mark some of a formula's seeming fields. The test is also told whether one is a term by itself."""
    if "exp" not in source:
        return source
    calls = [
        call for call, is_alone in _fields(parse_sides(source)[1], True) if is_disjunction(call, is_alone)
    ]
    for call in reversed(calls):
        opening = source.index("(", call.place.position)
        source = source[: call.place.position] + OR_MARK + source[opening + 1 :]
    return source


def cannot_be_field(call: Call, is_alone: bool) -> bool:
    """Whether it stands where no random term can, and has nothing that only a field would have."""
    left, right = call.children[0].children
    return not (is_alone or isinstance(left, Sum) or isinstance(right, Constant))


def _fields(node: Node, is_alone: bool) -> Iterator[tuple[Call, bool]]:
    if isinstance(node, Call):
        if not is_random(node):  # within a function, a bar always means "or"
            return
        if node.function == "exp":
            yield node, is_alone
            return
    for child in node.children:
        yield from _fields(child, is_alone and not isinstance(node, Binary))
