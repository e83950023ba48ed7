"""Many independent computations on one fit, spread over joblib's workers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from time import monotonic
from typing import Any, TypeVar

from merkit.errors import DataError
from merkit.fit.record import Fit
from merkit.model.arguments import flag
from merkit.stages.progress import QUIET_SECONDS, searches_hidden

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCHES_PER_WORKER = 8  # enough to even out the load, and few enough that sending the fit costs little


def run_tasks(
    task: Callable[[Fit, Item], Result],
    fit: Fit,
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Return ``task(fit, item)`` for each item, in order.

    The workers are threads, since the core releases the GIL, unless ``joblib.parallel_config`` asks for
    others. So a task must be picklable, give no warnings, and take any randomness from its item. Among
    several workers it gets a fit whose control has ``threads=1``.

    Parameters
    ----------
    n_jobs : int or None
        As in joblib: -1 is every core, and None is one worker unless ``parallel_config`` says otherwise.
    progress : bool or None
        None shows a bar, titled `label`, once the run has proved long.
    """
    workers = Workers(n_jobs)
    batches: Iterable[list[Result]]
    results: list[Result] = []
    with progress_bar(len(items), label, progress) as advance:
        if workers.is_serial or not items:
            batches = ([task(fit, item)] for item in items)
        else:
            size, lean = workers.batch_size(len(items)), _with_one_thread(fit)
            firsts = range(0, len(items), size)
            batches = workers.map(_run_batch, ((task, lean, items[first : first + size]) for first in firsts))
        for batch in batches:
            results += batch
            advance(len(results))
    return results


class Workers:
    """Those of joblib's workers that ``n_jobs=`` and any ``parallel_config`` ask for."""

    def __init__(self, n_jobs: int | None) -> None:
        import joblib

        if n_jobs is not None and (
            not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or n_jobs == 0
        ):
            raise DataError(f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}.")
        self._backend, configured = joblib.parallel.get_active_backend()
        if n_jobs is None:
            n_jobs = self._backend.default_n_jobs if configured is None else configured
        self._n_jobs, self._count = n_jobs, max(int(joblib.effective_n_jobs(n_jobs)), 1)

    @property
    def is_serial(self) -> bool:
        """Whether the work is to be done here, without joblib."""
        return self._n_jobs == 1

    def batch_size(self, total: int) -> int:
        """Return how many of so many items to send at once."""
        return -(-total // (self._count * _BATCHES_PER_WORKER))

    def map(self, function: Callable[..., Result], arguments: Iterable[tuple[Any, ...]]) -> Iterable[Result]:
        """Return the results in order. The arguments are drawn only a little ahead of the work."""
        import joblib

        with joblib.parallel_config() as config:
            prefers_processes = config["prefer"] == "processes"
        parallel = joblib.Parallel(
            self._n_jobs,
            prefer="processes" if prefers_processes else "threads",
            batch_size=1,
            return_as="generator" if self._backend.supports_return_generator else "list",
        )
        finished: Iterable[Result] = parallel(joblib.delayed(_unseen)(function, *own) for own in arguments)
        return finished


def _unseen(function: Callable[..., Result], *arguments: Any) -> Result:
    with searches_hidden():
        return function(*arguments)


def _run_batch(task: Callable[[Fit, Item], Result], fit: Fit, items: Sequence[Item]) -> list[Result]:
    return [task(fit, item) for item in items]


def _with_one_thread(fit: Fit) -> Fit:
    prototype = fit.new_predictor()
    prototype.threads = 1
    return replace(fit, problem=fit.problem.with_control(threads=1), prototype=prototype)


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the count done so far. A short run never imports tqdm."""
    wait = QUIET_SECONDS if progress is None else 0.0 if flag(progress, "progress") else float("inf")
    due = monotonic() + wait
    bar: Any = None

    def advance(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif monotonic() >= due and (progress or done < total):
            from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, desc=label)

    try:
        advance(0)
        with searches_hidden():
            yield advance
    finally:
        if bar is not None:
            bar.close()
