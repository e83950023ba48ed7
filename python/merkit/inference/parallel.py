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

Item = TypeVar("Item")
Result = TypeVar("Result")

_BATCHES_PER_WORKER = 8  # enough to even out the load, and few enough that sending the fit costs little
_QUIET_SECONDS = 3.0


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
    if n_jobs is not None and (
        not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or n_jobs == 0
    ):
        raise DataError(f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}.")
    results: list[Result] = []
    with _progress_bar(len(items), label, progress) as advance:
        for batch in _finished_batches(task, fit, items, n_jobs):
            results += batch
            advance(len(results))
    return results


def _finished_batches(
    task: Callable[[Fit, Item], Result], fit: Fit, items: Sequence[Item], n_jobs: int | None
) -> Iterable[list[Result]]:
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    if n_jobs is None:
        n_jobs = backend.default_n_jobs if configured is None else configured
    workers = joblib.effective_n_jobs(n_jobs)
    if n_jobs == 1 or not items:
        return ([task(fit, item)] for item in items)
    size = -(-len(items) // (max(workers, 1) * _BATCHES_PER_WORKER))
    lean = _with_one_thread(fit)
    with joblib.parallel_config() as config:
        prefers_processes = config["prefer"] == "processes"
    parallel = joblib.Parallel(
        n_jobs,
        prefer="processes" if prefers_processes else "threads",
        batch_size=1,
        return_as="generator" if backend.supports_return_generator else "list",
    )
    finished: Iterable[list[Result]] = parallel(
        joblib.delayed(_run_batch)(task, lean, items[first : first + size])
        for first in range(0, len(items), size)
    )
    return finished


def _run_batch(task: Callable[[Fit, Item], Result], fit: Fit, items: Sequence[Item]) -> list[Result]:
    return [task(fit, item) for item in items]


def _with_one_thread(fit: Fit) -> Fit:
    prototype = fit.new_predictor()
    prototype.threads = 1
    return replace(fit, problem=fit.problem.with_control(threads=1), prototype=prototype)


@contextmanager
def _progress_bar(total: int, label: str, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the count done so far. A short run never imports tqdm."""
    wait = _QUIET_SECONDS if progress is None else 0.0 if flag(progress, "progress") else float("inf")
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
        yield advance
    finally:
        if bar is not None:
            bar.close()
