"""From the arguments of `fit_many` to its tests. What could work for no response is refused at once."""

from __future__ import annotations

from typing import Any

from merkit.errors import DataError
from merkit.estimands.uncertainty import KENWARD_ROGER, read_ddf
from merkit.inference.many.figures import Tests
from merkit.inference.many.likelihood_ratio import LikelihoodRatioTests
from merkit.inference.many.standard_errors import Errors
from merkit.inference.many.wald import CoefficientTests, TermTests
from merkit.inference.term_tests import read_type
from merkit.model.arguments import flag, one_of
from merkit.model.family import Family
from merkit.model.problem import Problem


def read_test(test: Any) -> str | None:
    """Return the test that ``test=`` names."""
    return None if test is None else one_of(test, ("Wald", "anova", "LRT"), "test, unless it is None,")


def uses_REML(REML: Any, family: Family, test: str | None) -> bool:
    """Whether the responses are to be fitted by REML."""
    if REML is None:
        return family._is_linear and test != "LRT"
    if flag(REML, "REML") and not family._is_linear:
        raise DataError(f"REML applies to linear models alone, and this one's family is {family}.")
    if REML and test == "LRT":
        raise DataError("REML criteria with other fixed effects cannot be compared. Leave out REML=True.")
    return bool(REML)


def choose_tests(problem: Problem, test: str | None, terms: Any, type: Any, errors: Errors) -> Tests | None:
    """Return the tests to make of every response."""
    kind = read_type(type)
    errors = errors._replace(component=problem.submodel(errors.component).component, ddf=read_ddf(errors.ddf))
    if test in (None, "LRT") and (errors.vcov is not None or errors.cluster is not None):
        raise DataError("vcov and cluster choose the errors of a Wald test. Use test='Wald' or 'anova'.")
    tests: Tests
    if test is None:
        if terms is not None:
            raise DataError("terms names what to test, and test is None. Choose a test.")
        return None
    if test == "LRT":
        if problem.is_penalized:
            raise DataError(
                "Penalized estimates do not maximize the likelihood, so their ratio is not chi-squared. "
                "Leave out priors, or use test='Wald' or 'anova'."
            )
        tests = LikelihoodRatioTests.of(problem, terms, errors.component)
    else:
        _require_errors(problem, errors)
        tests = (
            CoefficientTests.of(problem, terms, errors)
            if test == "Wald"
            else TermTests.of(problem, terms, kind, errors)
        )
    if not tests.labels:
        raise DataError(
            f"There is nothing for test={test!r} to test. For the estimates alone, pass test=None."
        )
    return tests


def _require_errors(problem: Problem, errors: Errors) -> None:
    if errors.vcov is not None:
        one_of(errors.vcov, ("CR0", "CR1", "CR2"), "A robust covariance")
    elif errors.cluster is not None:
        raise DataError("cluster= goes with a robust covariance: 'CR0', 'CR1' or 'CR2'.")
    if errors.ddf == KENWARD_ROGER and problem.is_lmm and (problem.is_penalized or not problem.REML):
        raise DataError("Kenward-Roger tests need REML fits with no priors. Use ddf='Satterthwaite'.")
