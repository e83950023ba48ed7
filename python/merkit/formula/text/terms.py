"""The algebra of terms: one side of a formula, expanded into R's terms in R's order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from merkit.formula.limits import MAX_PRODUCTS, MAX_TERMS
from merkit.formula.text.syntax import (
    Binary,
    Call,
    Constant,
    Name,
    Node,
    Parentheses,
    Sum,
    Unary,
    unmarked,
    unwrap,
)
from merkit.formula.text.vocabulary import FUNCTION_NAMES
from merkit.lazy import cached_property

Term = tuple[Node, ...]
"""The variables that an interaction multiplies, in the order of their first appearance in the formula."""

_TERM_OPERATORS = {"*", ":", "/", "^", "%in%"}
_CONDITIONS = {"|", "||", "&", "&&", "!", "<", "<=", ">", ">=", "==", "!=", "%in%"}


def is_bar(node: Node) -> bool:
    """Tell whether a node is ``terms | group`` or ``terms || group``."""
    return isinstance(node, Binary) and node.operator in ("|", "||")


def is_random(node: Node) -> bool:
    """Tell whether a variable is a bar, bare or in a structure. In ``I(a | b)`` the bar means "or"."""
    if not isinstance(node, Call):
        return is_bar(node)
    if node.function not in FUNCTION_NAMES:
        return bool(node.children) and is_bar(unwrap(node.children[0]))
    return node.function == "exp" and _is_field(node)


def _is_field(call: Call) -> bool:
    """Tell ``exp(x + y | g)`` from the exponential of a condition, such as ``exp(x > 0 | y > 0)``."""
    bar = call.children[0] if call.children and call.text.startswith("exp(") else None
    if not (isinstance(bar, Binary) and bar.operator == "|") or call.keywords[0] is not None:
        return False
    sides = map(unwrap, bar.children)
    return not any(isinstance(side, Binary | Unary) and side.operator in _CONDITIONS for side in sides)


def is_smooth(node: Node) -> bool:
    """Tell whether a variable is ``s(...)``."""
    return isinstance(node, Call) and node.function == "s"


def is_offset(node: Node) -> bool:
    """Tell whether a variable is ``offset(...)``."""
    return isinstance(node, Call) and node.function == "offset"


def term_label(term: Term) -> str:
    """Return R's label of a term."""
    return ":".join(unmarked(variable.text) for variable in term)


def term_source(term: Term) -> str:
    """Write a term so that it can stand in a sum."""
    return ":".join(node.text if isinstance(node, Name | Call) else f"({node.text})" for node in term)


@dataclass(frozen=True, eq=False)
class Terms:
    """An expanded right side.

    Attributes
    ----------
    intercept : bool
    everything : tuple of Term
        Fixed and random terms by degree, then the offsets.
    removed : tuple of Node
        Variables that the formula names and no term keeps.
    idle_removals : tuple of Node
        Random terms that were subtracted without having been added.
    idle_powers : tuple of Binary
        Powers of a lone variable, such as ``x^2``, which is just ``x``.
    """

    intercept: bool
    everything: tuple[Term, ...]
    removed: tuple[Node, ...]
    idle_removals: tuple[Node, ...]
    idle_powers: tuple[Binary, ...] = ()

    @cached_property
    def fixed(self) -> tuple[Term, ...]:
        """The terms that make columns."""
        return tuple(term for term in self.everything if not (is_random(term[0]) or is_offset(term[0])))

    @cached_property
    def bars(self) -> tuple[Node, ...]:
        """The random terms, as written."""
        return tuple(term[0] for term in self.everything if is_random(term[0]))

    @cached_property
    def smooths(self) -> tuple[Call, ...]:
        """The ``s(...)`` calls, whose unpenalized columns make them fixed terms too."""
        return tuple(term[0] for term in self.fixed if isinstance(term[0], Call) and is_smooth(term[0]))

    @cached_property
    def offsets(self) -> tuple[Node, ...]:
        """The ``offset(...)`` calls."""
        return tuple(term[0] for term in self.everything if is_offset(term[0]))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The labels of the fixed terms."""
        return tuple(map(term_label, self.fixed))

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        """The variables of the fixed terms."""
        return tuple({node.text: node for term in self.fixed for node in term}.values())

    @cached_property
    def contrasted(self) -> tuple[tuple[bool, ...], ...]:
        """For each variable of each fixed term, whether a factor there takes contrasts.

        It does when the rest of the term is empty or lies within an earlier term. Otherwise it needs an
        indicator for every level.
        """
        holders: dict[str, int] = {}  # for each variable, a bit for each earlier term that holds it
        result = []
        for number, term in enumerate(self.fixed):
            flags = []
            for variable in term:
                common = -1
                for other in term:
                    if other is not variable:
                        common &= holders.get(other.text, 0)
                flags.append(common != 0)
            result.append(tuple(flags))
            for variable in term:
                holders[variable.text] = holders.get(variable.text, 0) | 1 << number
        return tuple(result)

    def source(self) -> str:
        """Write the terms out as a plain sum."""
        return (" + ".join(map(term_source, self.everything)) or "1") + ("" if self.intercept else " - 1")


def expand_terms(node: Node, dot: Sequence[Node] | None = None) -> Terms:
    """Expand a right side, with the dot standing for the sum of `dot` if that is given."""
    expansion = _Expansion(dot)
    masks = sorted(expansion.expand(node), key=int.bit_count)
    terms = [tuple(expansion.variables_of(mask)) for mask in masks]
    for term in terms:
        for variable in term:
            if len(term) > 1 and (is_random(variable) or is_offset(variable)):
                raise variable.place.error(
                    f"{term_source((variable,))} cannot be part of an interaction. Add it with '+'."
                    + " If the bar means 'or', write exp(I(a | b))." * variable.text.startswith("exp(")
                )
            if len(term) > 1 and is_smooth(variable):
                raise variable.place.error(
                    f"{variable.text} cannot be part of an interaction. f + s(x, by = f) has a curve for "
                    "each level of f, and s(x, z) is a surface."
                )
    terms.sort(key=lambda term: is_offset(term[0]))
    unused = ((1 << len(expansion.variables)) - 1) & ~reduce(or_, masks, 0)
    removed = tuple(expansion.variables_of(unused))
    return Terms(
        expansion.intercept, tuple(terms), removed, tuple(expansion.idle), tuple(expansion.idle_powers)
    )


def _identity(node: Node) -> str:
    """Identify a variable, so that ``(x | g)`` and ``(1 + x | g)`` are one term."""
    if isinstance(node, Binary) and is_bar(node):
        return f"{expand_terms(node.left).source()} {node.operator} {node.right.text}"
    return node.text


class _Expansion:
    """Expands a tree into a list of terms, each a bit mask over the variables met so far."""

    def __init__(self, dot: Sequence[Node] | None) -> None:
        self.variables: list[Node] = []
        self.idle: list[Node] = []
        self.idle_powers: list[Binary] = []
        self.intercept = True
        self._dot = dot
        self._numbers: dict[str, int] = {}
        self._adding = True
        self._products = 0

    def variables_of(self, mask: int) -> Iterator[Node]:
        while mask:
            lowest = mask & -mask
            yield self.variables[lowest.bit_length() - 1]
            mask ^= lowest

    def expand(self, node: Node) -> list[int]:
        if isinstance(node, Parentheses):
            return self.expand(node.inner)
        if isinstance(node, Constant):
            if isinstance(node.value, str) or node.value not in (0, 1):
                hint = "Put a column's name in backticks, and arithmetic inside I()."
                raise node.place.error(f"{node.text} is not a term. {hint}")
            self.intercept = bool(node.value) == self._adding
            return []
        if isinstance(node, Sum):
            return self._sum(node, node.signs)
        if isinstance(node, Unary) and node.operator != "!":
            return self._sum(node, [node.operator])
        if isinstance(node, Binary) and node.operator in _TERM_OPERATORS:
            return self._binary(node)
        if node.text == "." and self._dot is not None:
            return self._distinct(map(self._variable, self._dot), node)
        return [self._variable(node)]

    def _variable(self, node: Node) -> int:
        number = self._numbers.setdefault(_identity(node), len(self.variables))
        if number == len(self.variables):
            self.variables.append(node)
        return 1 << number

    def _sum(self, node: Node, signs: Sequence[str]) -> list[int]:
        terms: dict[int, None] = {}
        for sign, operand in zip(signs, node.children, strict=True):
            if sign == "+":
                terms.update(dict.fromkeys(self.expand(operand)))
                continue
            self._adding = not self._adding
            for mask in self.expand(operand):
                if mask in terms:
                    del terms[mask]
                else:
                    self.idle.extend(filter(is_random, self.variables_of(mask)))
            self._adding = not self._adding
        return self._distinct(terms, node)

    def _binary(self, node: Binary) -> list[int]:
        left = self.expand(node.left)
        if node.operator == "^":
            return self._power(left, node)
        right = self.expand(node.right)
        if node.operator == ":":
            return self._product(left, right, node)
        if node.operator == "*":
            return self._distinct(left + right + self._product(left, right, node), node)
        if node.operator == "/":
            return self._distinct(left + self._product(right, [reduce(or_, left, 0)], node), node)
        return self._product(left, [reduce(or_, right, 0)], node)

    def _power(self, base: list[int], node: Binary) -> list[int]:
        power = node.right.value if isinstance(node.right, Constant) else None
        if not isinstance(power, float) or not power.is_integer() or power < 1:
            raise node.right.place.error(
                "The power of a sum of terms must be a whole number from 1 up. Put arithmetic inside I()."
            )
        # (x - 1)^2 is a lone variable too, where (a:b)^2 is a deliberate use of the algebra.
        left = unwrap(node.left)
        operands = [unwrap(part) for part in (left.children if isinstance(left, Sum | Unary) else [left])]
        variables = [part for part in operands if not isinstance(part, Constant)]
        if (
            power > 1
            and len(variables) == 1
            and isinstance(variables[0], Name | Call)
            and variables[0].text != "."
        ):
            self.idle_powers.append(node)
        terms = base
        for _ in range(min(int(power) - 1, len(base))):
            terms = self._product(base, terms, node)
        return terms

    def _product(self, left: list[int], right: list[int], node: Node) -> list[int]:
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise self._too_many(node)
        return self._distinct((first | second for first in left for second in right), node)

    def _distinct(self, masks: Iterable[int], node: Node) -> list[int]:
        terms: dict[int, None] = {}
        for mask in masks:
            terms[mask] = None
            if len(terms) > MAX_TERMS:
                raise self._too_many(node)
        return list(terms)

    @staticmethod
    def _too_many(node: Node) -> Exception:
        return node.place.error(
            f"The formula expands to too many terms; the limit is {MAX_TERMS:,}. Use fewer interactions."
        )
