"""The table of many responses, and the few warnings that sum it up."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataWarning, MerkitWarning, SeparationWarning, warn
from merkit.inference.many.batches import Results, Verdict
from merkit.inference.many.figures import FIGURES, P_VALUE, Tests, lack_tests
from merkit.inference.multiplicity import benjamini_hochberg
from merkit.model.random_effects import make_unique


def _by_field(results: Results) -> dict[str, tuple[Any, ...]]:
    return dict(zip(Verdict._fields, zip(*results.verdicts, strict=True), strict=True))


def tidy_table(results: Results, labels: pd.Index, tests: Tests | None) -> pd.DataFrame:
    """Return a row for each response and test."""
    figures, verdicts, parameters = results.figures, _by_field(results), results.parameters
    owners = np.repeat(np.arange(len(labels)), figures.shape[1])
    columns: dict[str, Any] = {"response": labels.take(owners).array}
    if tests is not None:
        columns["term"] = np.tile(np.array(tests.labels, dtype=object), len(labels))
        columns |= {name: figures[..., FIGURES.index(name)].ravel() for name in tests.columns}
        columns["fdr"] = np.column_stack([benjamini_hochberg(p) for p in figures[..., P_VALUE].T]).ravel()
    flags, words = ["converged", "singular", "separated", "nobs", "logLik"], ["error", "message"]
    columns |= {name: np.array(verdicts[name])[owners] for name in flags}
    names = make_unique([*columns, *words, *parameters])[len(columns) + len(words) :]
    columns |= {name: values[owners] for name, values in zip(names, parameters.values(), strict=True)}
    for name in words:  # of one type, whether or not there is anything to say
        columns[name] = pd.Series(np.array(verdicts[name], dtype=object)[owners], dtype=object)
    return pd.DataFrame(columns)


def warn_of_troubles(results: Results, labels: pd.Index, has_tests: bool) -> None:
    """Give one warning for each kind of trouble, with its first case. A singular fit is no trouble."""
    verdicts = _by_field(results)
    has_failed, has_warned = (
        np.array([own is not None for own in verdicts[name]]) for name in ("error", "warning")
    )
    is_separated, has_converged = np.array(verdicts["separated"]), np.array(verdicts["converged"])
    is_untested = lack_tests(results.figures) & has_tests
    has_stopped = ~(has_failed | is_separated | has_converged)
    troubles: list[tuple[Any, str, str, type[MerkitWarning]]] = [
        (has_failed, "could not be fitted", "error", DataWarning),
        (has_warned, "drew a warning", "warning", DataWarning),
        (is_separated, "had an infinite estimate", "message", SeparationWarning),
        (has_stopped, "did not converge", "message", ConvergenceWarning),
        (is_untested & has_converged, "converged, but could not be tested", "message", ConvergenceWarning),
    ]
    for is_chosen, what, source, category in troubles:
        if len(places := np.flatnonzero(is_chosen)):
            column = "error" if source == "error" else "message"
            warn(
                f"{len(places):,} of {len(labels):,} responses {what}; see the column {column!r}. The first "
                f"is {labels[places[:1]].tolist()[0]!r}. {verdicts[source][places[0]]}",
                category,
            )
