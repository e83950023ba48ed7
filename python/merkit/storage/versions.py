"""Which version of the format a fit needs. The lists here describe past releases, and never change."""

from __future__ import annotations

from collections.abc import Collection

from merkit.fit.record import Fit
from merkit.formula import Formula
from merkit.formula.text.syntax import OR_MARK, Call, Constant, Name, Node, quote_name, unwrap
from merkit.model.builtin_families import FAMILIES
from merkit.model.problem import Problem

_FAMILIES = ("binomial", "poisson", "negative_binomial", "gaussian", "Gamma", "inverse_gaussian")
_STRUCTURES = ("us", "diag", "cs", "ar1")
_SCHEMES = ("treatment", "sum", "helmert", "poly", "SAS")
_CONTRASTS = tuple(f"contr.{scheme}" for scheme in _SCHEMES)
_CONSTANTS = ("pi", "T", "F", "True", "False")
_FUNCTIONS = {
    *(*_STRUCTURES, "I", "offset", "c", "cbind", "C", *_CONTRASTS),
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "lgamma", "pmin", "pmax"),
    *("floor", "ceiling", "trunc", "round", "plogis", "qlogis", "pnorm", "qnorm"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"),
    *("ifelse", "is.na", "as.numeric", "as.double", "as.integer", "as.logical", "as.character"),
    *("factor", "ordered", "as.factor", "as.ordered", "droplevels", "relevel", "interaction", "cut"),
    *("scale", "poly", "ns", "bs", "mean", "median", "sd", "var", "min", "max", "sum", "quantile"),
}


def oldest_version(fit: Fit) -> int:
    """Return the oldest version that can hold the fit, so that as many releases as possible can open it."""
    problem, eta = fit.problem, fit.estimates.eta
    if _needs_third(problem):
        return 3
    is_first = (
        _is_first_model(problem)
        and _has_first_arguments(problem)
        and _is_first_formula(problem.design.formula, problem.call.table.names)
        and bool((problem.family._inside(eta) == eta).all())  # no row has passed the edge of the link
    )
    return 1 if is_first else 2


def _needs_third(problem: Problem) -> bool:
    if problem.call.relmat is not None or problem.known_sigma is not None or problem.control.is_iterative:
        return True
    if any(OR_MARK in own.formula for own in problem.submodels):
        return True
    designs = [design for own in problem.submodels for design in own.design.random]
    # A smooth has one level, as a series may.
    if any(design.structure not in _STRUCTURES or design.n_levels == 1 for design in designs):
        return True
    return any(term.in_columns.relation is not None for term in problem.all_random.terms)


def _is_first_model(problem: Problem) -> bool:
    family = problem.family
    is_new_family = family.name in FAMILIES and family.name not in _FAMILIES
    return bool(problem.random.terms) and problem.is_plain and problem.priors is None and not is_new_family


def _has_first_arguments(problem: Problem) -> bool:
    call = problem.call
    texts = [given for given in (call.weights, call.offset, call.subset) if isinstance(given, str)]
    return all(text in call.table.names for text in texts) and not isinstance(call.contrasts, str)


def _is_first_formula(formula: Formula, columns: Collection[str]) -> bool:
    sides = [side for side in (formula.response, formula.right) if side is not None]
    return all(_is_first_spelling(side, columns) for side in sides)


def _is_first_spelling(node: Node, columns: Collection[str]) -> bool:
    if isinstance(node, Name):
        return node.text == quote_name(node.name) and (node.name in columns or node.name in _CONSTANTS)
    if isinstance(node, Call):
        if node.text.partition("(")[0].rpartition("::")[2] not in _FUNCTIONS:
            return False
        if node.function == "C":
            return _is_first_contrast(node, columns)
    return all(_is_first_spelling(child, columns) for child in node.children)


def _is_first_contrast(call: Call, columns: Collection[str]) -> bool:
    """``C()`` took a scheme, by name or with its size, and whole numbers. It took no matrix and no levels."""
    if not set(call.keywords) <= {None, "object", "contr", "how.many", "base"}:
        return False
    factor, *rest = call.children
    return _is_first_spelling(factor, columns) and all(
        isinstance(node, Constant)
        or (isinstance(node, Name) and node.name in (*_SCHEMES, *_CONTRASTS))
        or (isinstance(node, Call) and node.function in _CONTRASTS and _is_first_spelling(node, columns))
        for node in map(unwrap, rest)
    )
