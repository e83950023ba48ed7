"""The tree of a parsed formula. Each node carries its text as R prints it, which also identifies it."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from merkit.errors import FormulaError
from merkit.formula.limits import MAX_DEPTH
from merkit.formula.messages import with_caret
from merkit.formula.text.vocabulary import canonical_name

NAME_PATTERN = r"(?:[^\W\d]|\.(?![0-9]))[\w.\u0300-\u036f]*"
KEYWORDS: dict[str, bool | float | None] = {
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "NA": math.nan,
    "NaN": math.nan,
    "Inf": math.inf,
}
OR_MARK = "exp(or = "  # see `disjunctions`
ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}

_PLAIN_NAME = re.compile(NAME_PATTERN)
_RESERVED = {*KEYWORDS, "if", "else", "repeat", "while", "function", "for", "in", "next", "break"}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}


class Place(NamedTuple):
    """Where in which formula a node was written."""

    source: str
    position: int

    def error(self, message: str, kind: type[FormulaError] = FormulaError) -> FormulaError:
        """Make an error with a caret under this place."""
        return kind(with_caret(message, self.source, self.position))


class Node:
    """An expression. Nodes are never changed once made."""

    def __init__(self, text: str, place: Place, children: Sequence[Node] = ()) -> None:
        self.text = text
        self.place = place
        self.children = tuple(children)
        self.depth: int = 1 + max((child.depth for child in children), default=0)
        if self.depth > MAX_DEPTH:
            raise too_deep(place)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.text!r})"

    @property
    def title(self) -> str:
        """The text, less the backticks of a lone name."""
        return self.text

    def names(self) -> Iterator[Name]:
        """Yield the names in the expression from left to right, other than those of functions."""
        for child in self.children:
            yield from child.names()

    def walk(self) -> Iterator[Node]:
        """Yield this node and every node within it."""
        yield self
        for child in self.children:
            yield from child.walk()


class Name(Node):
    """A column's name, or the dot.

    One with the combining marks of a script such as Devanagari has backticks only if it was written with
    them, which `is_bare` denies: saved fits hold both spellings in the names of their columns.
    """

    def __init__(self, name: str, place: Place, *, is_bare: bool = False) -> None:
        keeps_spelling = is_bare and not _PLAIN_NAME.fullmatch(name) and not name.startswith("_")
        super().__init__(name if keeps_spelling else quote_name(name), place)
        self.name = name

    @property
    def title(self) -> str:
        """The name without backticks."""
        return self.name

    def names(self) -> Iterator[Name]:
        """Yield this name."""
        yield self


class Constant(Node):
    """A number, a string, or a keyword such as ``TRUE``."""

    def __init__(self, value: float | str | bool | None, text: str, place: Place) -> None:
        super().__init__(text, place)
        self.value = value


class Parentheses(Node):
    """``(inner)``."""

    def __init__(self, inner: Node, place: Place) -> None:
        super().__init__(f"({inner.text})", place, [inner])
        self.inner = inner


class Unary(Node):
    """``-x``, ``+x`` or ``!x``."""

    def __init__(self, operator: str, operand: Node, place: Place) -> None:
        super().__init__(operator + operand.text, place, [operand])
        self.operator = operator
        self.operand = operand


class Binary(Node):
    """Any operator between two operands, other than ``+`` and ``-``."""

    def __init__(self, operator: str, left: Node, right: Node, place: Place) -> None:
        gap = "" if operator in _UNSPACED else " "
        super().__init__(gap.join((left.text, operator, right.text)), place, [left, right])
        self.operator = operator
        self.left = left
        self.right = right


class Sum(Node):
    """A run of ``+`` and ``-``, kept flat so that a long formula is not a deep one.

    ``signs`` has one entry a child, of which the first is ``"+"``.
    """

    def __init__(self, signs: Sequence[str], operands: Sequence[Node], place: Place) -> None:
        text = " ".join(f"{sign} {operand.text}" for sign, operand in zip(signs, operands, strict=True))
        super().__init__(text[2:], place, operands)
        self.signs = tuple(signs)


class Call(Node):
    """``function(...)``. ``keywords`` has each child's keyword, or None for a positional one.

    ``function`` is the canonical name, such as ``"log"`` for ``np.log``. The text keeps the spelling.
    """

    def __init__(
        self, function: str, keywords: Sequence[str | None], arguments: Sequence[Node], place: Place
    ) -> None:
        listed = ", ".join(
            argument.text if keyword is None else f"{quote_name(keyword)} = {argument.text}"
            for keyword, argument in zip(keywords, arguments, strict=True)
        )
        super().__init__(f"{function}({listed})", place, arguments)
        self.function = canonical_name(function)
        self.keywords = ("x", *keywords[1:]) if self.text.startswith(OR_MARK) else tuple(keywords)


def unmarked(text: str) -> str:
    """Return a variable's text as the names of columns and terms have it."""
    return "exp(" + text.removeprefix(OR_MARK) if text.startswith(OR_MARK) else text


def too_deep(place: Place) -> FormulaError:
    """Make the error for an expression nested past the limit."""
    return place.error(
        f"The formula is nested more than {MAX_DEPTH} levels deep. Compute this part as a column of the data."
    )


def unwrap(node: Node) -> Node:
    """Strip the parentheses around an expression."""
    while isinstance(node, Parentheses):
        node = node.inner
    return node


def normal_form(name: str) -> str:
    """Return the one spelling of a name that Unicode can encode in several ways."""
    return unicodedata.normalize("NFC", name)


def quote(text: str, mark: str) -> str:
    """Put text between quotation marks, escaping what needs it."""
    text = text.replace("\\", "\\\\").replace(mark, "\\" + mark)
    for letter, character in ESCAPES.items():
        text = text.replace(character, "\\" + letter)
    return mark + text + mark


def quote_name(name: str) -> str:
    """Write a name, in backticks if R would need them."""
    is_plain = _PLAIN_NAME.fullmatch(name) and name not in _RESERVED and not name.startswith("_")
    return name if is_plain else quote(name, "`")


def format_number(value: float) -> str:
    """Write a number as R does: to 15 digits, in the shorter of fixed and scientific notation."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{value:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific
