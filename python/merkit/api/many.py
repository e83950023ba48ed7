"""`fit_many`: one design fitted to each column of a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from merkit.fit.record import record_in
from merkit.inference.many.batches import Inputs, Job, run
from merkit.inference.many.choice import choose_tests, read_test, uses_REML
from merkit.inference.many.columns import (
    is_matrix,
    names_among,
    read_companion,
    read_responses,
    without_responses,
)
from merkit.inference.many.shared_model import SharedModel, require_shared, split_formula
from merkit.inference.many.standard_errors import Errors
from merkit.inference.many.table import tidy_table, warn_of_troubles
from merkit.model.builtin_families import FamilyLike, as_family
from merkit.model.control import Control, as_control
from merkit.model.keywords import explains_keywords
from merkit.model.priors import Priors, as_priors
from merkit.stages.deviance import check_nodes
from merkit.stages.parse import make_call


@explains_keywords
def fit_many(
    formula: str,
    data: Any,
    responses: Any,
    family: FamilyLike = "gaussian",
    *,
    test: str | None = "Wald",
    terms: Any = None,
    type: int | str = 3,
    component: str = "cond",
    ddf: str | None = "Satterthwaite",
    vcov: str | None = None,
    cluster: Any = None,
    names: Any = None,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    REML: bool | None = None,
    nAGQ: int = 1,
    start: Any = None,
    contrasts: Mapping[str, Any] | str | None = None,
    na_action: str = "omit",
    control: Control | None = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    priors: Priors | None = None,
    relmat: Mapping[str, Any] | None = None,
    sigma: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit one model to each column of a matrix, and test its fixed effects.

    Each fit is that of `glmer`, `lmer` or `glm`. A response that cannot be fitted gets an error in its rows,
    and a test that cannot be trusted gets no p-value.

    Parameters
    ----------
    formula : str
        Such as ``"~ x + (1 | g)"``. On a left side, as in ``"log(y + 1) ~ x + (1 | g)"``, the name that the
        data lack, or else the only name, stands for each response in turn.
    data : pandas or Polars DataFrame, PyArrow Table, or dict of arrays
        The predictors and grouping factors, which all the responses share.
    responses : array, SciPy sparse matrix, data frame, or list of the data's column names
        A row for each row of `data`, and a column for each response. It is made dense a few columns at a
        time. A missing value drops its row from that response's fit alone.
    family
        As in `glmer`.
    test : {"Wald", "anova", "LRT", None}
        The tests of `MerMod.summary`, `MerMod.anova` or `MerMod.drop1`, or none.
    terms : str or list, optional
        What to test; by default, all that those methods do. For ``"Wald"``, coefficients, terms, or equations
        as in `MerMod.hypothesis`. Otherwise terms, and an entry that is a list tests its terms together.
    type, component, ddf, vcov, cluster
        As in `MerMod.anova`. ``ddf=None`` gives an LMM z tests, which are much faster.
    names : sequence, optional
        A label for each response. By default, a data frame's columns, or else 0, 1 and so on.
    trials : str, array_like or matrix, optional
        For a binomial or beta-binomial, the number of trials, of which `responses` count the successes.
    weights, offset : str, array_like or matrix, optional
        A matrix, here or for `trials`, has a column for each response.
    REML : bool, optional
        By default, true for a linear model unless the test is ``"LRT"``.
    n_jobs, progress
        As in `bootMer`. Without workers, the responses are spread over the control's threads.
    subset, nAGQ, start, contrasts, na_action, control, ziformula, dispformula, priors, relmat
        As in `glmer`.
    sigma
        As in `lmer`.

    Returns
    -------
    pandas.DataFrame
        A row for each response and test: ``response``, ``term``, ``estimate``, ``std.error``, ``statistic``,
        ``df``, for F tests ``den.df``, ``p.value``, and ``fdr``, which is Benjamini and Hochberg's adjustment
        within each term. Then the response's ``converged``, ``singular``, ``separated``, ``nobs``,
        ``logLik``, its variance and family parameters, and any ``error`` and ``message``.

    References
    ----------
    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and powerful
    approach to multiple testing. *Journal of the Royal Statistical Society B* 57, 289-300.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> responses = pd.DataFrame({"time": sleep["Reaction"], "speed": 1000 / sleep["Reaction"]})
    >>> table = mk.fit_many("~ Days + (Days | Subject)", sleep, responses, terms="Days")
    >>> table[["response", "term", "estimate", "std.error", "df"]].round(2)
      response  term  estimate  std.error    df
    0     time  Days     10.47       1.55  17.0
    1    speed  Days     -0.11       0.02  17.0
    """
    family, test, priors = as_family(family), read_test(test), as_priors(priors)
    arguments = {"weights": weights, "offset": offset, "trials": trials}
    matrices = {role: given for role, given in arguments.items() if is_matrix(given)}
    weights, offset, trials = (None if role in matrices else given for role, given in arguments.items())
    call = make_call(
        data, weights, offset, subset, contrasts, na_action, ziformula, dispformula, relmat, sigma
    )
    table, listed = call.table, names_among(responses)
    left, right = split_formula(formula, table, set(listed))
    shared = {"weights": weights, "offset": offset, "trials": trials, "subset": subset}
    shared |= {"ziformula": ziformula, "dispformula": dispformula}
    texts = [formula, *shared.values(), cluster, family.link.covariate]
    model = SharedModel.of(
        left,
        right,
        replace(call, table=without_responses(table, listed, texts)),
        family,
        trials=trials,
        varying=matrices,
        REML=uses_REML(REML, family, test),
        nAGQ=check_nodes(nAGQ),
        control=as_control(control),
        priors=priors,
    )
    if left.is_written:
        require_shared(left, shared, table)
    design = model.template.design
    columns, labels = read_responses(responses, table, design, names)
    companions = {
        role: read_companion(given, role, columns, labels, design) for role, given in matrices.items()
    }
    tests = choose_tests(model.template, test, terms, type, Errors(component, ddf, vcov, cluster))
    results = run(Job(model, tests, record_in(start) or start), Inputs(columns, companions), n_jobs, progress)
    warn_of_troubles(results, labels, tests is not None)
    return tidy_table(results, labels, tests)
