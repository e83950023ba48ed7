"""The parsed formula, and changing one with R's dot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from merkit.errors import DataWarning, FormulaError, MerkitWarning, warn
from merkit.formula.limits import MAX_TERMS
from merkit.formula.messages import suggestion
from merkit.formula.text.bars import RandomTerm, bar_within, expand_bar
from merkit.formula.text.disjunctions import cannot_be_field, marked
from merkit.formula.text.parser import parse_sides
from merkit.formula.text.smooths import SmoothTerm, read_smooths
from merkit.formula.text.syntax import (
    Binary,
    Call,
    Constant,
    Name,
    Node,
    Parentheses,
    Sum,
    normal_form,
    unwrap,
)
from merkit.formula.text.terms import Terms, expand_terms, is_bar, is_offset, is_random, term_source
from merkit.lazy import cached_property


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A model formula, made by `parse_formula`. It prints as R prints it, and compares by that text.

    Attributes
    ----------
    response : Node or None
        The left side.
    right : Node
        The right side as written.
    terms : Terms
        The right side expanded.
    random : tuple of RandomTerm
        The random terms in the order written, with ``||`` and ``/`` expanded.
    smooths : dict of SmoothTerm
        The ``s(...)`` among the fixed terms, by their text.
    """

    response: Node | None
    right: Node
    terms: Terms
    random: tuple[RandomTerm, ...]
    smooths: dict[str, SmoothTerm]

    def __str__(self) -> str:
        return _join(_text(self.response), self.right.text)

    def __repr__(self) -> str:
        return f"Formula({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(self.right.text)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_formula, (self.right.place.source,)

    @cached_property
    def has_dot(self) -> bool:
        """Whether the right side holds a dot."""
        return bool(_dots(self.right))

    @cached_property
    def predictors(self) -> dict[str, Node]:
        """The variables of the fixed and random terms, by their text. A smooth counts as its inputs."""
        random = (node for term in self.random for node in (*term.effects.variables, *term.coordinates))
        return {node.text: node for node in (*self.fixed_inputs, *random)}

    @cached_property
    def fixed_inputs(self) -> tuple[Node, ...]:
        """The variables of the fixed terms, with each smooth replaced by its variables and its ``by``."""
        return tuple(
            part
            for node in self.terms.variables
            for part in (self.smooths[node.text].inputs if node.text in self.smooths else [node])
        )

    @cached_property
    def grouping_factors(self) -> dict[str, Node]:
        """The variables after the bars, by their text."""
        return {node.text: node for term in self.random for node in term.factors}

    @cached_property
    def idle_powers(self) -> tuple[Binary, ...]:
        """The powers of a lone variable, fixed or random, which change nothing."""
        parts = (self.terms, *(expand_terms(bar_within(bar).left) for bar in self.terms.bars))
        return tuple(power for part in parts for power in part.idle_powers)


def parse_formula(text: str | Formula) -> Formula:
    """Read a formula in R's notation.

    Parameters
    ----------
    text : str or Formula
        Such as ``"y ~ x + (1 | g)"``. The left side may be absent. A `Formula` passes through.

    Raises
    ------
    FormulaError
        With a caret under the place that is wrong.
    """
    if isinstance(text, Formula):
        return text
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x + (1 | g)', not a {type(text).__name__}.")
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    response, right = parse_sides(marked(text, cannot_be_field))
    if response is not None:
        if is_bar(right):
            right = _enclosed(right)
        if is_random(left := unwrap(response)) and not left.text.startswith("exp("):
            raise response.place.error("A random term belongs on the right of the '~'.")
    terms = expand_terms(right)
    random: list[RandomTerm] = []
    for bar in terms.bars:
        random += expand_bar(bar)
        if len(random) > MAX_TERMS:
            raise bar.place.error(f"The formula has too many random terms; the limit is {MAX_TERMS:,}.")
    return Formula(response, right, terms, tuple(random), read_smooths(terms.smooths))


def _enclosed(bar: Node) -> Node:
    """Put parentheses around the bar of ``y ~ 1 | g``, unless it may have swallowed the fixed terms."""
    effects = bar.children[0]
    if isinstance(effects, Sum) and not isinstance(effects.children[0], Constant):
        raise bar.place.error("A random term needs parentheses, as in 'y ~ x + (1 | g)'.")
    return Parentheses(bar, bar.place)


def warn_of_idle_powers(powers: Iterable[Binary]) -> None:
    """Warn that ``x^2`` among terms is not a square. Parsing is cached, so it cannot do this itself."""
    for power in {node.text: node for node in powers}.values():
        warn(
            f"{power.text} in a formula is just {power.left.text}, because ^ and ** cross terms and do not "
            f"multiply numbers. For the power, write I({power.text}).",
            DataWarning,
        )


def update_formula(old: str | Formula, new: str | Formula) -> Formula:
    """Change a formula as R's ``update`` does.

    Parameters
    ----------
    old : str or Formula
    new : str or Formula
        A dot on either side stands for that side of `old`. With no left side, the response stays.

    Examples
    --------
    >>> print(update_formula("y ~ x + (1 | herd)", ". ~ . - (1 | herd) + (1 | obs)"))
    y ~ x + (1 | obs)
    """
    old, new = parse_formula(old), parse_formula(new)
    response = _text(old.response)
    if new.response is not None and new.response.text != ".":
        if response is None and (dots := _dots(new.response)):
            raise dots[0].place.error(f"The formula {old} has no response for this dot to stand for.")
        operand = response if isinstance(old.response, Name | Call) else f"({response})"
        response = _text(_fill_dots(new, str(operand))[0])
    right = _fill_dots(new, f"({old.right.text})")[1]
    if old.has_dot:  # only the data can say what a subtraction takes from that dot
        return parse_formula(_join(response, right.text))
    terms = expand_terms(right)
    _warn_of_idle_removals(old, terms)
    warn_of_idle_powers(new.terms.idle_powers)  # which the result no longer shows
    return parse_formula(_join(response, terms.source()))


def further_formula(text: str | Formula, main: Formula, argument: str) -> Formula:
    """Read a one-sided formula in which a dot stands for the right side of `main`, less its offsets."""
    if not isinstance(text, str | Formula):
        raise FormulaError(f"{argument} is a string such as '~ x + (1 | g)', not {text!r:.60}.")
    formula = parse_formula(text)
    if formula.response is not None:
        raise formula.response.place.error(f"{argument} has no left side. Write '~ {formula.right.text}'.")
    if formula.has_dot:
        terms = tuple(term for term in main.terms.everything if not is_offset(term[0]))
        right = _fill_dots(formula, f"({replace(main.terms, everything=terms).source()})")[1]
        formula = parse_formula(_join(None, expand_terms(right).source()))
    if main.response is not None and (again := formula.predictors.get(main.response.text)):
        raise again.place.error(f"The response {again.text} cannot be a predictor in {argument}. Remove it.")
    return formula


def with_intercept(formula: Formula) -> Formula:
    """Return the formula with any ``0`` or ``- 1`` taken out."""
    if formula.terms.intercept:
        return formula
    return parse_formula(_join(_text(formula.response), replace(formula.terms, intercept=True).source()))


def expand_dot(formula: Formula, columns: Sequence[str]) -> Formula:
    """Replace the dot by every column that the response does not use."""
    used = _spellings(formula.response, columns) if formula.response else {}
    place, written = _dots(formula.right)[0].place, _spellings(formula.right, columns)
    others = [written.get(name) or Name(name, place) for name in columns if name and name not in used]
    terms = expand_terms(formula.right, others)
    for term in terms.everything:
        for dot in (dot for variable in term for dot in _dots(variable)):
            raise dot.place.error("A dot can stand only among the fixed terms. Name the columns here.")
    response = _text(formula.response)
    expanded = parse_formula(_join(response, terms.source()))
    if expanded.terms.labels != terms.labels:  # sorting the terms has turned z:x into x:z
        in_place = _fill_dots(formula, f"({' + '.join(node.text for node in others)})")[1]
        expanded = parse_formula(_join(response, in_place.text))
    return replace(expanded, terms=replace(expanded.terms, removed=terms.removed))


def _spellings(side: Node, columns: Sequence[str]) -> dict[str, Name]:
    """Return the columns that one side names, each as it is spelt there."""
    stored = {normal_form(name): name for name in columns} | {name: name for name in columns}
    return {stored.get(node.name) or stored.get(normal_form(node.name), ""): node for node in side.names()}


def _warn_of_idle_removals(old: Formula, terms: Terms) -> None:
    """Say so where an update subtracts a random term, or a variable, that was not there."""
    variables = [node.text for term in old.terms.everything for node in term]
    met = {*variables, *(node.text for node in old.terms.removed)}
    earlier = {bar.text for bar in old.terms.idle_removals}
    idle = [bar for bar in terms.idle_removals if bar.text not in earlier]
    for node in idle + [node for node in terms.removed if not is_random(node) and node.text not in met]:
        hint = "" if is_random(node) else suggestion(node.text, variables)
        warn(f"{term_source((node,))} is not a term of {old}, so it was not removed.{hint}", MerkitWarning)


def _text(side: Node | None) -> str | None:
    return None if side is None else side.text


def _join(response: str | None, right: str) -> str:
    return f"~{right}" if response is None else f"{response} ~ {right}"


def _dots(node: Node) -> list[Name]:
    return [name for name in node.names() if name.name == "."]


def _fill_dots(formula: Formula, replacement: str) -> tuple[Node | None, Node]:
    """Parse a formula again with other text in the place of each dot."""
    source = formula.right.place.source
    dots = (_dots(formula.response) if formula.response else []) + _dots(formula.right)
    pieces, start = [], 0
    for dot in dots:
        position = dot.place.position
        pieces.append(source[start:position])
        start = position + 1 if source[position] == "." else source.index("`", position + 1) + 1
    return parse_sides(replacement.join([*pieces, source[start:]]))
