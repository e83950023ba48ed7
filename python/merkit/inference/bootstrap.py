"""The parametric bootstrap."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataError, FitError, MerkitError, warn
from merkit.fit.record import Fit, record_in
from merkit.inference.parallel import run_tasks
from merkit.inference.parameters import interval_table
from merkit.inference.simulation import Simulator
from merkit.model.arguments import Floats, Seed, confidence_level, one_of, random_generator, whole_number
from merkit.model.keywords import explains_methods
from merkit.stages.refitting import refit_to_draw
from merkit.tables import ResultTable, result_table

INTERVAL_TYPES = ("percentile", "basic", "normal")
_R_NAMES = {"perc": "percentile", "norm": "normal"}


@explains_methods
class Bootstrap:
    """What `bootMer` returns.

    Attributes
    ----------
    t0 : pandas.Series
        The statistics of the fit itself.
    t : pandas.DataFrame
        A row for each replicate, which is NaN if it failed.
    failures : pandas.Series
        The reason for each failure, by its row of `t`.
    """

    def __init__(self, t0: pd.Series[float], t: pd.DataFrame, failures: pd.Series[str]) -> None:
        self.t0, self.t, self.failures = t0, t, failures

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return len(self.failures)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()

    def _table(self) -> ResultTable:
        frame = self.to_frame()
        heading = f"Parametric bootstrap: {len(self.t)} replicates, {self.n_failed} failed"
        return result_table(frame.set_axis(frame.index.astype(object)), heading=[heading])

    def to_frame(self) -> pd.DataFrame:
        """Return each statistic with its bootstrap bias and standard error.

        Returns
        -------
        pandas.DataFrame
            With the fit's own value ``original``, the replicates' mean less that as ``bias``, and their
            standard deviation as ``std. error``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.bootMer(fit, mk.MerMod.fixef, nsim=50, seed=1).to_frame().round(1)
                     original  bias  std. error
        (Intercept)     251.4  -0.1         6.2
        Days             10.5   0.2         1.4
        """
        with np.errstate(invalid="ignore"):
            original, mean, error = (part.to_numpy() for part in (self.t0, self.t.mean(), self.t.std()))
            columns = np.column_stack([original, mean - original, error])
        return pd.DataFrame(columns, self.t0.index, ["original", "bias", "std. error"])

    def confint(self, level: float = 0.95, type: str = "percentile") -> pd.DataFrame:
        """Return confidence limits, each from the replicates in which its statistic is not missing.

        Parameters
        ----------
        level : float
            The confidence level.
        type : {"percentile", "basic", "normal"}
            The quantiles of the replicates; those quantiles reflected about the fit's own value; or normal
            limits, corrected for bias.

        Returns
        -------
        pandas.DataFrame
            A row for each statistic, with the lower and the upper limit.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.bootMer(fit, mk.MerMod.fixef, nsim=50, seed=1).confint(0.9).round(1)
                       5 %   95 %
        (Intercept)  241.5  261.9
        Days           8.6   12.9
        """
        kind, tail = interval_type(type), (1 - confidence_level(level)) / 2
        original = self.t0.to_numpy()[:, None]
        with np.errstate(invalid="ignore"):
            if kind == "normal":
                _, bias, error = self.to_frame().to_numpy().T[:, :, None]
                limits = original - bias + NormalDist().inv_cdf(tail) * error * np.array([1, -1])
            else:
                limits = np.array([_quantiles(column, tail) for column in self.t.to_numpy().T])
                limits = limits if kind == "percentile" else 2 * original - limits[:, ::-1]
        return interval_table(limits, self.t0.index, level)


@dataclass(frozen=True)
class UserStatistic:
    """A user's function of a `MerMod`, as a function of its record that can be sent to a worker."""

    function: Callable[[Any], Any]
    original: Any  # the user's own fit, whose class wraps each refit

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise DataError(
                "FUN must be a function of a fit, such as lambda fit: fit.fixef(), not "
                f"{self.function!r:.60}."
            )

    def __call__(self, record: Fit) -> Any:
        """Apply the function."""
        is_original = record is record_in(self.original)
        return self.function(self.original if is_original else type(self.original)(record))


def bootstrap(
    fit: Fit,
    FUN: Callable[[Fit], Any],
    nsim: int,
    seed: Seed,
    re_form: str | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    """Do the work of `bootMer`, for a function of the record."""
    seeds, original = replicate_seeds(seed, nsim), FUN(fit)
    values = _as_numbers(original)
    labels = original.index if isinstance(original, pd.Series) else pd.RangeIndex(len(values))
    t0 = pd.Series(values, pd.Index(list(original)) if isinstance(original, Mapping) else labels)
    task = partial(_replicate, simulator=Simulator.of(fit, re_form), statistic=FUN, size=len(t0))
    outcomes = run_tasks(task, fit, seeds, n_jobs=n_jobs, progress=progress, label="bootstrap")
    failures = report_failures(outcomes)
    rows = [np.full(len(t0), np.nan) if isinstance(outcome, str) else outcome for outcome in outcomes]
    return Bootstrap(t0, pd.DataFrame(np.array(rows), columns=t0.index), failures)


def interval_type(name: Any) -> str:
    """Return a valid kind of bootstrap interval. R's short names are taken too."""
    return one_of(_R_NAMES.get(str(name).casefold(), name), INTERVAL_TYPES, "The type of bootstrap interval")


def replicate_seeds(seed: Seed, nsim: int) -> list[np.random.SeedSequence]:
    """Give each replicate a stream of its own, so that it does not matter who computes it."""
    count = whole_number(nsim, "nsim", 1)
    entropy = random_generator(seed).integers(2**63, size=2)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


def report_failures(outcomes: Sequence[Any]) -> pd.Series[str]:
    """Warn of the outcomes that are text, each the reason for a failure, and return them by position."""
    reasons = {number: outcome for number, outcome in enumerate(outcomes) if isinstance(outcome, str)}
    if reasons:
        reason, count = Counter(reasons.values()).most_common(1)[0]
        if len(reasons) == len(outcomes):
            raise FitError(f"Every bootstrap replicate failed. The reason for {count} of them: {reason}")
        warn(
            f"{len(reasons)} of {len(outcomes)} bootstrap replicates failed, and are left out. "
            f"The reason for {count} of them: {reason}",
            ConvergenceWarning,
        )
    failures: pd.Series[Any] = pd.Series(reasons, dtype=object)
    return failures


def _replicate(
    fit: Fit, seed: np.random.SeedSequence, simulator: Simulator, statistic: Callable[..., Any], size: int
) -> Floats | str:
    try:
        refit = refit_to_draw(fit, simulator.draw(np.random.default_rng(seed)), fit.problem.control.threads)
    except MerkitError as error:
        return str(error)
    try:
        values = _as_numbers(statistic(refit))
    except Exception as error:  # FUN worked on the fit itself, so this replicate is the cause
        return f"FUN raised {type(error).__name__}: {error}"
    return values if len(values) == size else f"FUN returned {len(values)} values, and {size} for the fit."


def _as_numbers(result: Any) -> Floats:
    try:
        values = np.array(list(result.values()) if isinstance(result, Mapping) else result, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if result is None or values.size == 0 or (isinstance(result, Mapping) and values.ndim > 1):
        raise DataError(f"FUN must return numbers, not {result!r:.60}.")
    return values.ravel()


def _quantiles(values: Floats, tail: float) -> Floats:
    """Return the order statistics of rank ``(n + 1) p``, which may be infinite."""
    ordered = np.sort(values[~np.isnan(values)])
    if len(ordered) == 0:
        return np.full(2, np.nan)
    rank = np.round((len(ordered) + 1) * np.array([tail, 1 - tail]) - 1, 9).clip(0, len(ordered) - 1)
    below, above = ordered[np.floor(rank).astype(int)], ordered[np.ceil(rank).astype(int)]
    return np.asarray(np.where(below == above, below, (1 - rank % 1) * below + rank % 1 * above))
