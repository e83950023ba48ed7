"""From a call with a Dask DataFrame to a recipe, and to partitions that the workers hold."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from merkit.distributed.cluster import Cluster, Remote, partitions
from merkit.distributed.recipe import Recipe, numbered
from merkit.errors import DataError, FormulaError
from merkit.formula import Formula, Table, argument_columns, as_table, parse_formula
from merkit.formula.data.evaluator import Evaluator
from merkit.formula.data.rows import na_action_of
from merkit.formula.limits import MAX_COLUMNS
from merkit.formula.text.formula import expand_dot, further_formula
from merkit.formula.text.syntax import Call, Name, Node, unwrap
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.priors import Priors, as_priors
from merkit.stages.parse import make_call

_BY_ROW = ("weights", "offset", "subset")
_RELABELLERS = ("factor", "as.factor", "as.character", "droplevels", "interaction")


class Arguments(NamedTuple):
    """What `make_call` takes after the data."""

    weights: Any
    offset: Any
    subset: Any
    contrasts: Any
    na_action: str
    ziformula: str | None
    dispformula: str | None
    relmat: Any
    sigma: float | None = None


class Request(NamedTuple):
    """A call of `glmer` or `lmer`."""

    formula: str | Formula
    data: Any
    data_name: str | None
    family: Family
    REML: bool | None
    nAGQ: int
    control: Control | None
    priors: Priors | None
    arguments: Arguments


def make_recipe(request: Request) -> Recipe:
    """Check all that can be checked without reading a row."""
    data, family, arguments = request.data, request.family, request.arguments._asdict()
    require_expressions({role: arguments[role] for role in _BY_ROW})
    if arguments["relmat"] is not None:
        raise DataError(
            "relmat correlates the levels of a factor, so the likelihood is no sum over groups, and cannot "
            "be divided among workers. Pass data.compute() to fit it in one process."
        )
    call = make_call(data._meta, **arguments)
    na_action_of(call.na_action)
    main = parse_formula(request.formula)
    main = expand_dot(main, call.table.names) if main.has_dot else main
    if main.response is None:
        raise FormulaError(f"The formula {main} has no response. Write it before the ~.")
    sides = ((getattr(call, name), name) for name in ("ziformula", "dispformula"))
    formulas = (main, *(further_formula(text, main, name) for text, name in sides if text is not None))
    for own in formulas:
        for text in own.smooths:
            raise DataError(
                f"The coefficients of the smooth {text} are random effects that all groups share, so the "
                "likelihood cannot be divided among workers. Use a fixed basis, such as ns(x, df = 6)."
            )

    names = [
        name for own in formulas for side in (own.response, own.right) for name in _columns(side, call.table)
    ]
    for given in (arguments[role] for role in _BY_ROW):
        names += argument_columns(given, call.table) if isinstance(given, str) else []
    names += [
        family.link.covariate or "",
        *map(str, call.contrasts if isinstance(call.contrasts, Mapping) else ()),
    ]
    wanted = set(map(call.table.stored_name, names))
    empty = data._meta[[label for label in data.columns if str(label) in wanted]].rename(columns=str)
    call = replace(call, table=as_table(empty), data_name=request.data_name)
    return Recipe(formulas, call, family, request.REML, as_priors(request.priors), numbered(empty, 0))


def require_expressions(arguments: Mapping[str, Any]) -> None:
    """Refuse an array as an argument, since nothing would match its entries to the partitions' rows."""
    for role, given in arguments.items():
        if not (
            given is None or isinstance(given, str) or (role != "subset" and isinstance(given, numbers.Real))
        ):
            raise DataError(
                f"With a Dask DataFrame, {role} must be a column's name or an expression, not a "
                f"{type(given).__name__}. Add it to the data with assign()."
            )


def read_partitions(cluster: Cluster, recipe: Recipe, data: Any) -> list[Remote]:
    """Load the model's columns. A categorical gets the categories that ``data.compute()`` would give it."""
    chosen = data[[label for label in data.columns if str(label) in recipe.call.table.names]]
    kept = recipe.columns_in([*recipe.variables(), *computed_groups(recipe)])
    parts = cluster.hold(partitions(chosen, partial(_prepared, kept)))
    types = cluster.reduce(_categorical_types, _united, parts)
    return cluster.map(partial(_with_types, types), parts) if types else parts


def computed_groups(recipe: Recipe) -> list[Node]:
    """Return the grouping variables that are more than columns, and so may depend on the levels of others."""
    return [node for factors in recipe.groups.values() for node in factors if not _only_relabels(node)]


def _only_relabels(node: Node) -> bool:
    node = unwrap(node)
    if isinstance(node, Call) and node.function in _RELABELLERS and not any(node.keywords):
        return (node.function == "interaction" or len(node.children) == 1) and all(
            map(_only_relabels, node.children)
        )
    return isinstance(node, Name)


def _columns(node: Node | None, table: Table) -> list[str]:
    """Return the names in an expression, and refuse an absent one while all columns can be suggested."""
    if node is None:
        return []
    if isinstance(node, Name):
        Evaluator(table).require_column(node)
        return [node.name]
    children = node.children
    if isinstance(node, Call) and node.function in ("C", "s"):  # whose further arguments name schemes
        children = children[:1]
    return [name for child in children for name in _columns(child, table)]


def _prepared(kept: list[str], part: pd.DataFrame, number: int) -> pd.DataFrame:
    """Number the rows. Categories that only name groups may be millions, so those become plain values."""
    part = numbered(part.rename(columns=str), number)
    for name in _categorical_types(part).keys() - kept:
        column = part[name]
        part[name] = column.astype(object if column.hasnans else column.cat.categories.dtype)
    return part


def _categorical_types(part: pd.DataFrame) -> dict[str, pd.CategoricalDtype]:
    return {str(name): own for name, own in part.dtypes.items() if isinstance(own, pd.CategoricalDtype)}


def _united(types: list[dict[str, pd.CategoricalDtype]]) -> dict[str, pd.CategoricalDtype]:
    """Join each column's categories in the order in which they appear."""
    united: dict[str, pd.CategoricalDtype] = {}
    for name, own in (entry for part in types for entry in part.items() if len(entry[1].categories)):
        known = united.setdefault(name, own)
        if known.ordered and not known.categories.equals(own.categories):
            raise DataError(
                f"The partitions give the ordered column {name!r} different categories. Give them all the "
                "same, with astype(pd.CategoricalDtype([...], ordered=True))."
            )
        united[name] = pd.CategoricalDtype(known.categories.append(own.categories).unique(), known.ordered)
        if len(united[name].categories) > MAX_COLUMNS:
            raise DataError(f"{name!r} has over {MAX_COLUMNS:,} categories. Convert it to text or numbers.")
    return united


def _with_types(types: dict[str, pd.CategoricalDtype], part: pd.DataFrame) -> pd.DataFrame:
    # astype would leave alone a column whose categories are the same but for their order.
    return part.assign(
        **{
            name: part[name].astype("category").cat.set_categories(own.categories, ordered=bool(own.ordered))
            for name, own in types.items()
        }
    )
