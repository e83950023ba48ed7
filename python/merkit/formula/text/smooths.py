"""Smooths as written: ``s(x, k = 8, by = f)``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from merkit.formula.messages import suggestion
from merkit.formula.text.syntax import Call, Constant, Node

BASES = ("tp", "cr", "cc")
_SETTINGS = ("k", "m", "knots")
_ARGUMENTS = ("bs", "by", *_SETTINGS)
_OTHER_BASES = {
    "re": " A random effect is written (1 | g).",
    "gp": " A Gaussian process is written mat(x + y | 1).",
    "fs": " s(x, by = f) gives each level a curve.",
    "cp": ' The cyclic basis is "cc".',
}
_OTHER_ARGUMENTS = {
    **dict.fromkeys(("fx", "sp", "df"), " Smoothness is always estimated; ns(x, df) is a spline with none."),
    "id": " Each smooth has a variance of its own.",
}


class SmoothTerm(NamedTuple):
    """One ``s(...)``.

    Attributes
    ----------
    text : str
        The call as written.
    label : str
        mgcv's name, such as ``"s(x,z)"``, before any ``by``.
    variables : tuple of Node
    by : Node or None
    basis : str
        One of `BASES`.
    settings : dict
        The expressions given for ``k``, ``m`` and ``knots``.
    """

    text: str
    label: str
    variables: tuple[Node, ...]
    by: Node | None
    basis: str
    settings: dict[str, Node]

    @property
    def inputs(self) -> tuple[Node, ...]:
        """The expressions that need a value in each row."""
        return self.variables if self.by is None else (*self.variables, self.by)


def read_smooths(calls: Sequence[Call]) -> dict[str, SmoothTerm]:
    """Read a formula's smooths, by their text. Those that would share a label are named in full."""
    terms = list(map(_read, calls))
    keys = [(term.label, term.by and term.by.text) for term in terms]
    counts = Counter(keys)
    return {
        term.text: term if counts[key] == 1 else term._replace(label=term.text)
        for term, key in zip(terms, keys, strict=True)
    }


def _read(call: Call) -> SmoothTerm:
    variables: list[Node] = []
    named: dict[str, Node] = {}
    for keyword, argument in zip(call.keywords, call.children, strict=True):
        if keyword is None:
            _check_variable(argument, variables)
            variables.append(argument)
        elif keyword not in _ARGUMENTS:
            hint = _OTHER_ARGUMENTS.get(keyword) or suggestion(keyword, _ARGUMENTS)
            raise argument.place.error(
                f"s() has no argument {keyword!r}. Its arguments are {', '.join(_ARGUMENTS)}.{hint}"
            )
        elif named.setdefault(keyword, argument) is not argument:
            raise argument.place.error(f"The argument {keyword!r} is given twice.")
    if not variables:
        raise call.place.error("s() needs a variable, as in s(x).")
    basis = _basis(named["bs"]) if "bs" in named else "tp"
    if basis != "tp" and len(variables) > 1:
        raise variables[1].place.error(f'bs = "{basis}" takes one variable. A surface needs bs = "tp".')
    if (misplaced := named.get("knots" if basis == "tp" else "m")) is not None:
        raise misplaced.place.error(
            'knots goes with bs = "cr" or "cc".' if basis == "tp" else 'm goes with bs = "tp".'
        )
    by = named.get("by")
    if by is not None and by.text in ("NA", "NULL", "None"):
        by = None
    label = f"s({','.join(node.text for node in variables)})"
    settings = {name: named[name] for name in _SETTINGS if name in named}
    return SmoothTerm(call.text, label, tuple(variables), by, basis, settings)


def _check_variable(node: Node, earlier: Sequence[Node]) -> None:
    if isinstance(node, Constant):
        raise node.place.error(
            f'{node.text} is not a variable. Name the other arguments, as in s(x, k = 8, bs = "cr").'
        )
    if any(node.text == other.text for other in earlier):
        raise node.place.error(f"{node.text} is in this smooth twice.")


def _basis(node: Node) -> str:
    name = node.value if isinstance(node, Constant) else None
    if name not in BASES:
        raise node.place.error(
            f'bs must be "tp", "cr" or "cc", in quotes, not {node.text}.{_OTHER_BASES.get(str(name), "")}'
        )
    return str(name)
