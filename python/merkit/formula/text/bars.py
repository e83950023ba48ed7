"""Random terms as written, expanded into one term for each covariance matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from merkit.formula.text.syntax import Binary, Call, Constant, Name, Node, Parentheses, Sum, Unary, unwrap
from merkit.formula.text.terms import Terms, expand_terms, is_bar, is_random, is_smooth, term_label

INTERCEPT = Terms(True, (), (), ())
DISTANCE_STRUCTURES = ("ou", "exp", "mat")
SINGLE_GROUP_STRUCTURES = ("ar1", *DISTANCE_STRUCTURES)
"""Those that one series or field can estimate, and so may have ``| 1``."""

_DEFAULT_RANK = 2
_FLAGS = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One ``terms | group``, after ``||`` and ``/`` have been expanded.

    ``factors`` are the variables whose combinations are the group's levels, and ``| 1`` has none.
    ``coordinates`` are those of ``ou``, ``exp`` or ``mat``, whose ``effects`` are an intercept.
    ``rank`` is the ``d`` of ``rr``.
    """

    effects: Terms
    group: str
    factors: tuple[Node, ...]
    structure: str
    hom: bool | None
    label: str
    rank: int = 0
    coordinates: tuple[Node, ...] = ()

    @property
    def source(self) -> str:
        """The term as a formula would have it, with its structure."""
        arguments = [self.label, *[f"d = {self.rank}"] * bool(self.rank)]
        if self.hom is not None:
            arguments.append(f"hom = {str(self.hom).upper()}")
        is_plain = self.structure == "us" and self.hom is None
        return f"{'' if is_plain else self.structure}({', '.join(arguments)})"

    @property
    def grouping(self) -> frozenset[str]:
        """What ``a:b`` and ``b:a`` after the bar have in common."""
        return frozenset(node.text for node in self.factors)

    @property
    def identity(self) -> tuple[object, ...]:
        """What two spellings of a term have in common, whatever their covariance structures."""
        effects = frozenset(frozenset(node.text for node in term) for term in self.effects.fixed)
        return self.effects.intercept, effects, self.grouping, frozenset(n.text for n in self.coordinates)


def bar_within(node: Node) -> Binary:
    """Return a random term's bar, without any structure around it."""
    return cast(Binary, unwrap(node.children[0]) if isinstance(node, Call) else node)


def expand_bar(node: Node) -> list[RandomTerm]:
    """Expand a bar, or a structure around one, in lme4's order."""
    structure, hom, rank = "us", None, 0
    bar = bar_within(node)
    if isinstance(node, Call):
        structure = node.function
        if structure == "s":
            raise bar.place.error("s() takes no bar. s(x, by = g) has a curve for each level of g.")
        hom, rank = (None, _rank(node)) if structure == "rr" else (_homogeneity(node), 0)
        if bar.operator == "||":
            raise bar.place.error(f"{structure}() sets the covariance itself. Write '|' inside it.")
    coordinates = _coordinates(bar.left, structure) if structure in DISTANCE_STRUCTURES else ()
    effects = INTERCEPT if coordinates else _effects(bar)
    parts = [(bar.left.text, effects)] if bar.operator == "|" else _uncorrelated(effects)
    is_single = structure in SINGLE_GROUP_STRUCTURES and unwrap(bar.right).text == "1"
    return [
        RandomTerm(
            part,
            group.title,
            () if is_single else _factors(group),
            structure,
            hom,
            f"{text} | {group.text}",
            rank,
            coordinates,
        )
        for text, part in parts
        for group in _nested_groups(bar.right)
    ]


def _homogeneity(call: Call) -> bool | None:
    hom = None
    for keyword, argument in zip(call.keywords[1:], call.children[1:], strict=True):
        if call.function in DISTANCE_STRUCTURES:
            raise argument.place.error(
                f"{call.function}() takes only its term. It has one variance, and estimates its range."
            )
        if keyword != "hom" or hom is not None:
            raise argument.place.error(f"{call.function}() takes a random term and, once, 'hom = TRUE'.")
        hom = _FLAGS.get(argument.text)
        if hom is None:
            raise argument.place.error(f"hom must be TRUE or FALSE, not {argument.text}.")
    return hom


def _rank(call: Call) -> int:
    if len(call.children) == 1:
        return _DEFAULT_RANK
    argument = call.children[-1]
    if len(call.children) > 2 or call.keywords[1] not in (None, "d"):
        raise argument.place.error("rr() takes a random term and its rank, as in rr(0 + f | g, d = 2).")
    rank = argument.value if isinstance(argument, Constant) else None
    if not (isinstance(rank, float) and rank.is_integer() and rank >= 1):
        raise argument.place.error(f"d must be a whole number from 1 up, not {argument.text}.")
    return int(rank)


def _coordinates(left: Node, structure: str) -> tuple[Node, ...]:
    """Read ``x + y``, or glmmTMB's ``0 + numFactor(x, y)``. An intercept means nothing here."""
    terms, usage = expand_terms(left), "ou(time | g)" if structure == "ou" else f"{structure}(x + y | g)"
    nodes: list[Node] = []
    for first, *others in terms.everything:
        if others or terms.offsets or is_random(first) or is_smooth(first):
            raise first.place.error(
                f"{structure}() takes a sum of coordinates, as in {usage}. Put arithmetic inside I()."
            )
        nodes += first.children if isinstance(first, Call) and first.function == "numFactor" else [first]
    for lost in (*terms.removed, *terms.idle_powers):
        raise lost.place.error(f"{lost.text} is not added as a coordinate here. Put arithmetic inside I().")
    if not nodes:
        raise left.place.error(f"{structure}() needs coordinates before the bar, as in {usage}.")
    return tuple({node.text: node for node in nodes}.values())


def _effects(bar: Binary) -> Terms:
    effects = expand_terms(bar.left)
    for misplaced in (*effects.bars, *effects.offsets):
        raise misplaced.place.error(
            "A random term cannot hold an offset or another random term. Give each its own parentheses."
        )
    for smooth in effects.smooths:
        raise smooth.place.error(
            f"A random term cannot hold a smooth. s(x, by = {bar.right.text}) has a curve for each level, "
            f"and (ns(x, 3) | {bar.right.text}) has random ones."
        )
    if not (effects.intercept or effects.fixed):
        raise bar.place.error(f"({bar.text}) has no effects. A random intercept is (1 | {bar.right.text}).")
    return effects


def _uncorrelated(effects: Terms) -> list[tuple[str, Terms]]:
    intercept = [("1", INTERCEPT)] if effects.intercept else []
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
            + " Only ar1(), ou(), exp() and mat() can have '| 1'."
            * (node.text == "1")
        )
    return (node,)
