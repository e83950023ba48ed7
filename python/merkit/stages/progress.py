"""What a long search tells its user, on stderr: that it will be slow, and how far it has come."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from time import monotonic

from merkit import _core
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.stages.slow_fits import crossing_notice, expected_seconds, time_notice

Trace = Callable[[float, Floats], None]

QUIET_SECONDS = 3.0
_QUICK_SECONDS = 0.05  # within which a search pays for no thread
_TINY_WORK = 10_000
_MANY_ROWS = 200_000
_TICK_SECONDS = 0.5
_LIVE_GAP = 0.2  # seconds between lines that replace each other
_LOGGED_GAPS = 10.0, 300.0  # and the range of those between lines that stay
_IS_HIDDEN = ContextVar("merkit_progress_is_hidden", default=False)


@contextmanager
def searches_hidden() -> Iterator[None]:
    """Show nothing of the searches in this thread, which are parts of a job that has its own progress."""
    token = _IS_HIDDEN.set(True)
    try:
        yield
    finally:
        _IS_HIDDEN.reset(token)


def announce_crossing(problem: Problem) -> None:
    """Give the notice that must not wait for a predictor's symbolic analysis."""
    if (notice := crossing_notice(problem)) and _may_show(problem.control.progress):
        _write(f"merkit: {notice}\n")


class Progress:
    """A context around all the stages of one search, whose `trace` is for the optimizer.

    One step can be long, and the standard errors take many evaluations with no step at all. So a search that
    has proved not to be quick gets a thread that keeps its clock running.
    """

    def __init__(self, problem: Problem, pp: _core.merPredictor, verbose: int = 0) -> None:
        self.verbose, self._choice = verbose, problem.control.progress
        flops, rows = pp.flops, pp.n
        is_wanted = not _is_tiny(problem, rows, flops) if self._choice is None else self._choice
        self._is_wanted = is_wanted and not _IS_HIDDEN.get()
        self._start, self._steps, self._value = monotonic(), 0, 0.0
        self._line: _Line | None = None
        seconds = expected_seconds(flops, pp.threads) if flops else 0.0
        if seconds and (notice := time_notice(problem, seconds)) and _may_show(self._choice):
            _write(f"merkit: {notice}\n")
        self._is_large = seconds > QUIET_SECONDS or rows > _MANY_ROWS

    def __enter__(self) -> Progress:
        if self._is_large or self._choice:
            self._begin()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._line is not None:
            self._line.close(f"{'stopped' if failure else 'search ended'} at step {self._steps}")

    @property
    def trace(self) -> Trace | None:
        """What to call with each improvement, unless nothing is to be shown."""
        if self.verbose > 1:
            return _print_step
        return self._step if self._is_wanted else None

    def _step(self, value: float, _: Floats) -> None:
        self._steps, self._value = self._steps + 1, value
        if self._line is not None:
            self._line.update()
        elif monotonic() - self._start > _QUICK_SECONDS:
            self._begin()

    def _begin(self) -> None:
        if self.verbose < 2 and _may_show(self._choice):
            # What verbose prints would land in the middle of a line that is being rewritten.
            wait, is_live = 0.0 if self._choice else QUIET_SECONDS, _can_rewrite() and not self.verbose
            self._line = _Line(self._state, self._start, wait, is_live)

    def _state(self) -> str:
        return f"step {self._steps}, criterion {self._value:.2f}" if self._steps else "starting"


class _Line:
    """The time and a state, rewritten in place if it `is_live`, and otherwise logged ever more rarely."""

    def __init__(self, state: Callable[[], str], start: float, wait: float, is_live: bool) -> None:
        self._state, self._start, self._due, self._is_live, self._width = state, start, wait, is_live, 0
        self._lock, self._closed = threading.Lock(), threading.Event()
        with suppress(RuntimeError):  # where no thread can be had, the steps alone update it
            threading.Thread(target=self._tick, name="merkit progress", daemon=True).start()

    def update(self) -> None:
        with self._lock:
            elapsed = monotonic() - self._start
            if elapsed >= self._due and not self._closed.is_set():
                self._show(elapsed, self._state(), "")
                least, most = _LOGGED_GAPS
                self._due = elapsed + (_LIVE_GAP if self._is_live else min(max(elapsed, least), most))

    def close(self, outcome: str) -> None:
        self._closed.set()
        with self._lock:
            if self._width:
                self._show(monotonic() - self._start, outcome, "\n")

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            self.update()

    def _show(self, elapsed: float, state: str, end: str) -> None:
        line = f"merkit: {int(elapsed // 60)}:{int(elapsed % 60):02}, {state}"
        _write(f"\r{line.ljust(self._width)}{end}" if self._is_live else f"{line}\n")
        self._width = len(line)


def _is_tiny(problem: Problem, rows: int, flops: float) -> bool:
    """Whether a search is sure to be so quick that even to watch it would slow it."""
    work = flops / 100 + rows * problem.layout.n_searched**2
    return work < _TINY_WORK and problem.nAGQ < 2 and problem.is_plain and not problem.control.is_iterative


def _print_step(value: float, par: Floats) -> None:
    print(f"{value:16.6f}: {' '.join(f'{x:.6g}' for x in par)}")


def _may_show(choice: bool | None) -> bool:
    return not _IS_HIDDEN.get() and (not _is_worker() if choice is None else choice)


def _is_worker() -> bool:
    """Whether this is a thread or process of someone's pool, whose lines would mix with the others'."""
    processes = sys.modules.get("multiprocessing")
    is_child = processes is not None and processes.parent_process() is not None
    return is_child or threading.current_thread() is not threading.main_thread()


def _can_rewrite() -> bool:
    """Whether stderr is a terminal or a notebook's cell."""
    with suppress(AttributeError, OSError, ValueError):
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    return False


def _write(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # a missing or closed stderr must not cost the fit
        sys.stderr.write(text)
        sys.stderr.flush()
