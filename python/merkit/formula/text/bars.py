"""Random terms as written, expanded into one term for each covariance matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from merkit.formula.text.syntax import Binary, Call, Constant, Name, Node, Parentheses, Sum, Unary, unwrap
from merkit.formula.text.terms import Terms, expand_terms, is_bar, term_label


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One ``terms | group``, after ``||`` and ``/`` have been expanded.

    ``factors`` are the variables whose combinations are the group's levels.
    """

    effects: Terms
    group: str
    factors: tuple[Node, ...]
    structure: str
    hom: bool | None
    label: str

    @property
    def grouping(self) -> frozenset[str]:
        """What ``a:b`` and ``b:a`` after the bar have in common."""
        return frozenset(node.text for node in self.factors)

    @property
    def identity(self) -> tuple[object, ...]:
        """What two spellings of a term have in common, whatever their covariance structures."""
        effects = frozenset(frozenset(node.text for node in term) for term in self.effects.fixed)
        return self.effects.intercept, effects, self.grouping


def bar_within(node: Node) -> Binary:
    """Return a random term's bar, without any structure around it."""
    return cast(Binary, unwrap(node.children[0]) if isinstance(node, Call) else node)


def expand_bar(node: Node) -> list[RandomTerm]:
    """Expand a bar, or a structure around one, in lme4's order."""
    structure, hom = "us", None
    bar = bar_within(node)
    if isinstance(node, Call):
        structure, hom = node.function, _homogeneity(node)
        if bar.operator == "||":
            raise bar.place.error(f"{structure}() sets the covariance itself. Write '|' inside it.")
    effects = _effects(bar)
    parts = [(bar.left.text, effects)] if bar.operator == "|" else _uncorrelated(effects)
    return [
        RandomTerm(part, group.title, _factors(group), structure, hom, f"{text} | {group.text}")
        for text, part in parts
        for group in _nested_groups(bar.right)
    ]


def _homogeneity(call: Call) -> bool | None:
    hom = None
    for keyword, argument in zip(call.keywords[1:], call.children[1:], strict=True):
        if keyword != "hom" or hom is not None:
            raise argument.place.error(f"{call.function}() takes a random term and, once, 'hom = TRUE'.")
        hom = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}.get(
            argument.text
        )
        if hom is None:
            raise argument.place.error(f"hom must be TRUE or FALSE, not {argument.text}.")
    return hom


def _effects(bar: Binary) -> Terms:
    effects = expand_terms(bar.left)
    for misplaced in (*effects.bars, *effects.offsets):
        raise misplaced.place.error(
            "A random term cannot hold an offset or another random term. Give each its own parentheses."
        )
    if not (effects.intercept or effects.fixed):
        raise bar.place.error(f"({bar.text}) has no effects. A random intercept is (1 | {bar.right.text}).")
    return effects


def _uncorrelated(effects: Terms) -> list[tuple[str, Terms]]:
    intercept = [("1", Terms(True, (), (), ()))] if effects.intercept else []
    return intercept + [(f"0 + {term_label(term)}", Terms(False, (term,), (), ())) for term in effects.fixed]


def _nested_groups(node: Node) -> list[Node]:
    """Expand ``a/b`` into ``b:a`` and ``a``, the innermost group first."""
    node = unwrap(node)
    if not (isinstance(node, Binary) and node.operator == "/"):
        return [node]
    outer = _nested_groups(node.left)
    within = Parentheses(outer[0], node.place) if isinstance(outer[0], Binary) else outer[0]
    return [Binary(":", inner, within, node.place) for inner in _nested_groups(node.right)] + outer


def _factors(node: Node) -> tuple[Node, ...]:
    node = unwrap(node)
    if isinstance(node, Binary) and node.operator in (":", "%in%"):
        return _factors(node.left) + _factors(node.right)
    is_algebra = isinstance(node, Binary) and (node.operator in ("*", "/", "^") or is_bar(node))
    is_dot = isinstance(node, Name) and node.name == "."
    if is_algebra or is_dot or isinstance(node, Sum | Unary | Constant):
        raise node.place.error(
            f"{node.text} is not a grouping factor. Write a column, a:b or a/b after the bar; "
            "crossed factors take a term each, as in (1 | a) + (1 | b)."
        )
    return (node,)
