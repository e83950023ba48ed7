"""From columns to their results, a batch at a time, here or on joblib's workers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from merkit import _core
from merkit.errors import FormulaError, silenced
from merkit.fit.concerns import concerns
from merkit.fit.record import Fit
from merkit.inference.many.columns import Columns
from merkit.inference.many.figures import Answers, Tests, lack_tests
from merkit.inference.many.fitting import FAULTS, fit_together
from merkit.inference.many.parameters import parameter_columns
from merkit.inference.many.shared_model import SharedModel
from merkit.inference.parallel import Workers, progress_bar
from merkit.model.arguments import Floats
from merkit.model.problem import Problem
from merkit.stages.deviance import DevianceFunction
from merkit.stages.start import starting_point

_MOST_RESPONSES = 500
_BATCH_NUMBERS = 1 << 18  # in the vectors and matrices of a batch's fits, which are all held at once
_TASK_NUMBERS = 1 << 23  # in the columns that go to a worker at once
_TRIALS = 3


class Inputs(NamedTuple):
    """The responses, and by argument any matrices of their own weights, offsets or trials."""

    responses: Columns
    companions: Mapping[str, Columns]

    def parts(self, size: int) -> Iterator[Inputs]:
        """Yield runs of so many columns."""
        for start in range(0, len(self.responses), size):
            companions = {role: own.part(start, start + size) for role, own in self.companions.items()}
            yield Inputs(self.responses.part(start, start + size), companions)

    def columns(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Yield each response of a part, with its own arguments."""
        for column, *own in zip(self.responses, *self.companions.values(), strict=True):
            yield column, dict(zip(self.companions, own, strict=True)) if own else {}


class Verdict(NamedTuple):
    """What is known of one response, apart from its estimates. `warning` is its first caveat."""

    converged: bool
    singular: bool
    separated: bool
    nobs: int
    logLik: float
    error: str | None
    message: str
    warning: str | None


class Results(NamedTuple):
    """For each of some responses, `Answers.figures`, its verdict, and its variance and family parameters."""

    figures: Floats
    verdicts: list[Verdict]
    parameters: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Job:
    """What is to be done with every response. It can be sent to a worker."""

    model: SharedModel
    tests: Tests | None
    start: Any

    @property
    def batch_size(self) -> int:
        """As many responses as fit in a few tens of megabytes, but a few for each thread."""
        problem = self.model.template
        size = problem.design.n + problem.all_random.q + problem.layout.n_reported**2
        threads = problem.control.threads or _core.default_threads()
        return max(min(_BATCH_NUMBERS // size, _MOST_RESPONSES), 4 * threads)

    def with_one_thread(self) -> Job:
        """Return the job for one of several workers."""
        return replace(self, model=replace(self.model, template=self.model.template.with_control(threads=1)))

    def results(self, inputs: Inputs, pp: _core.merPredictor) -> Results:
        """Fit and test one batch."""
        readings, notes = self._read(inputs)
        with silenced(), np.errstate(all="ignore"):
            found = iter(fit_together([own for own in readings if isinstance(own, Problem)], pp, self.start))
            outcomes = [own if isinstance(own, str) else next(found) for own in readings]
            answers = self._answers(outcomes)
            are_lacking = (lack_tests(answers.figures) & (self.tests is not None)).tolist()
            verdicts = list(map(_verdict, outcomes, notes, answers.notes, are_lacking))
            return Results(answers.figures, verdicts, parameter_columns(self.model.template, outcomes))

    def _read(self, inputs: Inputs) -> tuple[list[Problem | str], list[list[str]]]:
        """Return each response's problem or error, and the warnings about its values."""
        readings: list[Problem | str] = []
        notes, columns = [], list(inputs.columns())
        ordinary = {} if inputs.companions else self.model.ordinary_problems([own[0] for own in columns])
        with silenced() as said:
            for place, (column, own) in enumerate(columns):
                try:
                    readings.append(ordinary.get(place) or self.model.problem_for(column, own))
                except FAULTS as error:
                    readings.append(str(error))
                notes.append(said.copy())
                said.clear()
        return readings, notes

    def _answers(self, outcomes: Sequence[Fit | str]) -> Answers:
        answers = Answers(len(outcomes), 1 if self.tests is None else len(self.tests.labels))
        fits = {place: outcome for place, outcome in enumerate(outcomes) if isinstance(outcome, Fit)}
        if self.tests is not None and fits:
            own = self.tests.answer(list(fits.values()))
            answers.figures[list(fits)] = own.figures
            for place, notes in zip(fits, own.notes, strict=True):
                answers.notes[place] = notes
        return answers


def _verdict(outcome: Fit | str, of_values: list[str], of_tests: list[str], lacks_test: bool) -> Verdict:
    if isinstance(outcome, str):
        return Verdict(False, False, False, 0, np.nan, outcome, " ".join(of_values), None)
    info = outcome.optinfo
    if lacks_test and info.converged and not (of_tests or info.separated):
        of_tests = ["What is tested has no variance, or is not estimable."]
    caveats = of_values if lacks_test else of_values + of_tests
    warning = caveats[0] if caveats else None
    message = " ".join([concern.message for concern in concerns(outcome)] + of_values + of_tests)
    is_separated = bool(info.separated) and not info.converged
    return Verdict(
        info.converged,
        outcome.is_singular,
        is_separated,
        outcome.nobs,
        outcome.logLik,
        None,
        message,
        warning,
    )


def require_feasible(job: Job, inputs: Inputs, pp: _core.merPredictor) -> None:
    """Raise an error that is the call's fault, and would otherwise be reported of every response.

    The core judges quadrature and priors only beside a response, so the first few that can be read are tried.
    """
    errors: list[Exception] = []
    mistake: FormulaError | None = None
    with silenced():
        for column, own in (each for part in inputs.parts(4 * _TRIALS) for each in part.columns()):
            try:
                problem = job.model.problem_for(column, own)
            except FAULTS as error:
                mistake = mistake or (error if isinstance(error, FormulaError) else None)
                continue
            try:
                starting_point(DevianceFunction(problem, pp.copy(), problem.core_response()), job.start)
                return
            except FAULTS as error:
                errors.append(error)
            if len(errors) == _TRIALS:
                break
    if (fault := errors[0] if errors else mistake) is not None:
        raise fault


def run(job: Job, inputs: Inputs, n_jobs: int | None, progress: bool | None) -> Results:
    """Return the results of all the responses, in order."""
    workers, total = Workers(n_jobs), len(inputs.responses)
    require_feasible(job, inputs, pp := job.model.template.predictor())
    if workers.is_serial:
        finished: Any = (job.results(part, pp) for part in inputs.parts(job.batch_size))
    else:
        lean = job.with_one_thread()
        size = min(workers.batch_size(total), max(_TASK_NUMBERS // inputs.responses.n_rows, 1))
        finished = workers.map(_task, ((lean, part) for part in inputs.parts(size)))
    results, done = [], 0
    with progress_bar(total, "fit_many", progress) as advance:
        for own in finished:
            results.append(own)
            advance(done := done + len(own.verdicts))
    return _joined(results)


def _task(job: Job, inputs: Inputs) -> Results:
    pp = job.model.template.predictor()
    return _joined([job.results(part, pp) for part in inputs.parts(job.batch_size)])


def _joined(results: Sequence[Results]) -> Results:
    names = dict.fromkeys(name for own in results for name in own.parameters)
    parameters = {
        name: np.concatenate([own.parameters.get(name, np.full(len(own.figures), np.nan)) for own in results])
        for name in names
    }
    verdicts = [verdict for own in results for verdict in own.verdicts]
    return Results(np.concatenate([own.figures for own in results]), verdicts, parameters)
