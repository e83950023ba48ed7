"""Text to tree, with the precedence of R's operators."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from merkit.errors import FormulaError
from merkit.formula.limits import MAX_DEPTH, MAX_LENGTH
from merkit.formula.text.syntax import (
    ESCAPES,
    KEYWORDS,
    NAME_PATTERN,
    Binary,
    Call,
    Constant,
    Name,
    Node,
    Parentheses,
    Place,
    Sum,
    Unary,
    format_number,
    quote,
    too_deep,
)

_TOKEN = re.compile(
    rf"""(?P<blank>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<function>{NAME_PATTERN}::{NAME_PATTERN})
    |(?P<name>{NAME_PATTERN})
    |(?P<backticked>`(?:[^`\\]|\\.)*`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|\*\*|\|\||&&|[<>=!]=|[-+*/:^~|&!<>=(),\[\]])""",
    re.VERBOSE | re.DOTALL,
)

_COMPARISON, _SUM, _SIGN = 4, 5, 9
_PRECEDENCE = {
    **dict.fromkeys(["|", "||"], 1),
    **dict.fromkeys(["&", "&&"], 2),
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON),
    **dict.fromkeys(["+", "-"], _SUM),
    **dict.fromkeys(["*", "/"], 6),
    **dict.fromkeys(["%in%", "%%", "%/%"], 7),
    ":": 8,
    "^": 10,
}
_CLOSING = {"(": ")", "[": "]"}
_NO_INDEXING = "A formula cannot index. Name a column of the data, in backticks if need be."
_JOINERS = "\u200c\u200d"  # which Persian and the Indic scripts write inside words
_STRAY_HINTS = {
    **dict.fromkeys("`\"'", "This quotation mark is never closed."),
    "$": _NO_INDEXING,
    "%": "The operators written with % are %in%, %% and %/%.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: Place


def parse_sides(source: str) -> tuple[Node | None, Node]:
    """Parse a formula into its left side, if it has one, and its right side."""
    return _Parser(source).formula()


def parse_expression(source: str) -> Node:
    """Parse text that stands alone, as an argument such as ``offset="log(n)"`` does."""
    return _Parser(source).last_expression()


def _tokens(source: str) -> Iterator[_Token]:
    if len(source) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(source):,} characters; the limit is {MAX_LENGTH:,}. "
            "A dot stands for all the other columns."
        )
    position = 0
    while position < len(source):
        place = Place(source, position)
        match = _TOKEN.match(source, position)
        if match is None:
            stray = source[position]
            hint = f"Unexpected character {stray!r}. Put a name that holds it in backticks."
            raise place.error(_STRAY_HINTS.get(stray, hint))
        end = match.end()
        # A regular expression has no class for combining marks, which most scripts need within a name.
        while match.lastgroup == "name" and end < len(source) and _continues_name(source[end]):
            end += 1
        text, position = source[position:end], end
        if match.lastgroup != "blank":
            yield _Token(str(match.lastgroup), "^" if text == "**" else text, place)
    yield _Token("end", "", Place(source, len(source)))


def _continues_name(character: str) -> bool:
    return character == "." or character in _JOINERS or f"a{character}".isidentifier()


def _unquote(text: str) -> str:
    return re.sub(r"\\(.)", lambda match: ESCAPES.get(match[1], match[1]), text[1:-1], flags=re.DOTALL)


def _number(token: _Token) -> Constant:
    value = float(token.text.removesuffix("L"))
    is_integer = token.text.endswith("L") and value.is_integer() and value < 2**31
    return Constant(value, f"{value:.0f}L" if is_integer else format_number(value), token.place)


def _name(token: _Token) -> str:
    name = token.text if token.kind == "name" else _unquote(token.text)
    if not name:
        raise token.place.error("A name cannot be empty.")
    return name


def _quoted_name(call: Call) -> Name:
    """Read patsy's ``Q("a name")``, which is that name in backticks."""
    argument = call.children[0] if call.keywords == (None,) else None
    if not (isinstance(argument, Constant) and isinstance(argument.value, str)) or argument.value in (
        "",
        ".",
    ):
        raise call.place.error("Q() takes the name of one column in quotation marks, as in Q('body mass').")
    return Name(argument.value, call.place)


class _Parser:
    def __init__(self, source: str) -> None:
        self._pending = list(_tokens(source))[::-1]
        self._depth = 0

    @property
    def _next(self) -> _Token:
        return self._pending[-1]

    def _accept(self, symbol: str) -> bool:
        found = self._next.text == symbol
        if found:
            self._pending.pop()
        return found

    def formula(self) -> tuple[Node | None, Node]:
        left = None if self._next.text == "~" else self._expression()
        if self._next.kind == "end":
            raise self._next.place.error("A formula needs a '~', as in 'y ~ x + (1 | g)'.")
        if not self._accept("~"):
            raise self._unexpected()
        return left, self.last_expression()

    def last_expression(self) -> Node:
        node = self._expression()
        if self._next.kind != "end":
            raise self._unexpected()
        return node

    def _unexpected(self) -> FormulaError:
        token = self._next
        hints = {
            ")": "This ')' closes nothing.",
            "~": "A formula has only one '~', outside all parentheses.",
            "=": "Unexpected '='. Write '~' after the response, or '==' to compare.",
            ",": "Unexpected ','. Join terms with '+'.",
            "[": _NO_INDEXING,
            "]": "This ']' closes nothing.",
            "and": "Write '&' for 'and'.",
            "or": "Write '|' for 'or', inside I() if it is in a formula.",
            "in": "Write '%in%' for 'in'.",
        }
        hint = f"An operator is missing before {token.text!r}. Put a name that holds spaces in backticks."
        return token.place.error(hints.get(token.text, hint))

    def _expression(self, above: int = 0) -> Node:
        """Parse an expression whose operators all bind more tightly than `above`."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise too_deep(self._next.place)
        node = self._operand()
        while (precedence := _PRECEDENCE.get(self._next.text, 0)) > above:
            if precedence == _SUM:
                node = self._sum(node)
                continue
            token = self._pending.pop()
            right = self._expression(_SIGN if token.text == "^" else precedence)
            node = Binary(token.text, node, right, token.place)
            if precedence == _COMPARISON == _PRECEDENCE.get(self._next.text):
                raise self._next.place.error("Comparisons cannot be chained. Join them with '&'.")
        self._depth -= 1
        return node

    def _sum(self, first: Node) -> Node:
        place, signs, operands = self._next.place, ["+"], [first]
        while self._next.text in ("+", "-"):
            signs.append(self._pending.pop().text)
            operands.append(self._expression(_SUM))
        return Sum(signs, operands, place)

    def _operand(self) -> Node:
        token = self._pending.pop()
        if token.kind == "number":
            return _number(token)
        if token.kind == "string":
            value = _unquote(token.text)
            return Constant(value, quote(value, '"'), token.place)
        if token.text in KEYWORDS:
            return Constant(KEYWORDS[token.text], token.text, token.place)
        if token.kind in ("name", "function") and self._next.text == "(":
            call = self._call(token.text, token.place, self._pending.pop())
            return _quoted_name(call) if call.function == "Q" else call
        if token.text == "[":  # Python's list is R's vector
            if self._next.text == "[":
                raise token.place.error("Write a matrix by columns, as in cbind(c(1, 0, -1), c(0, 1, -1)).")
            return self._call("c", token.place, token)
        if token.kind in ("name", "backticked"):
            return Name(_name(token), token.place, is_bare=token.kind == "name")
        if token.text in ("+", "-", "!"):
            operand = self._expression(_COMPARISON - 1 if token.text == "!" else _SIGN)
            return Unary(token.text, operand, token.place)
        if token.text == "(":
            inner = self._expression()
            self._close(token)
            return Parentheses(inner, token.place)
        found = "the formula ends" if token.kind == "end" else f"found {token.text!r}"
        raise token.place.error(f"Expected a name, a number or '(', but {found}.")

    def _call(self, function: str, place: Place, opening: _Token) -> Call:
        keywords: list[str | None] = []
        arguments: list[Node] = []
        while self._accept(",") if arguments else self._next.text != _CLOSING[opening.text]:
            keyword = None
            if self._next.kind in ("name", "backticked") and self._pending[-2].text == "=":
                keyword = _name(self._pending.pop())
                self._pending.pop()
            keywords.append(keyword)
            arguments.append(self._expression())
        self._close(opening)
        return Call(function, keywords, arguments, place)

    def _close(self, opening: _Token) -> None:
        if self._next.kind == "end":
            raise opening.place.error(f"This {opening.text!r} is never closed.")
        if not self._accept(_CLOSING[opening.text]):
            raise self._unexpected()
