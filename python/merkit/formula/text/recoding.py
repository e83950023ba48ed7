"""Which columns an expression treats as factors, and where it jumps."""

from __future__ import annotations

from collections.abc import Iterator

from merkit.formula.text.syntax import Binary, Call, Name, Node, unwrap

# Functions whose result is decided by the level of their first argument.
_RECODERS = {
    "factor",
    "as.factor",
    "ordered",
    "as.ordered",
    "as.character",
    "droplevels",
    "relevel",
    "C",
    "I",
    "dummy",
}
_STEPS = {
    *(_RECODERS - {"I"}),
    *("interaction", "cut", "floor", "ceiling", "trunc", "round", "sign", "as.integer", "as.logical"),
    *("<", "<=", ">", ">=", "==", "!=", "%in%", "%/%"),
}


def recoded_columns(node: Node) -> Iterator[str]:
    """Yield the columns whose values are the levels of an expression that is a factor."""
    node = unwrap(node)
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Call) and (node.function in _RECODERS or node.function == "interaction"):
        unnamed = [
            child
            for keyword, child in zip(node.keywords, node.children, strict=True)
            if keyword in (None, "x", "object", "f")
        ]
        for child in unnamed if node.function == "interaction" else unnamed[:1]:
            yield from recoded_columns(child)


def dummied_columns(node: Node) -> Iterator[str]:
    """Yield the columns that ``dummy()`` reads as factors anywhere in an expression."""
    for part in node.walk():
        if isinstance(part, Call) and part.function == "dummy":
            yield from recoded_columns(part)


def steps_in(node: Node, column: str) -> Iterator[Node]:
    """Yield the outermost parts of an expression that change with a number only by jumps."""
    if all(name.name != column for name in node.names()):
        return
    operation = node.function if isinstance(node, Call) else isinstance(node, Binary) and node.operator
    if operation in _STEPS:
        yield node
    else:
        for child in node.children:
            yield from steps_in(child, column)
