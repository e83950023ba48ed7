"""How often a test finds an effect in simulated studies, at each of their sizes."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from merkit.errors import ConvergenceWarning, DataError, FitError, MerkitError, silenced, warn
from merkit.estimands.uncertainty import Uncertainty
from merkit.fit.record import Fit
from merkit.graphics import marks
from merkit.graphics.canvas import Canvas
from merkit.graphics.labels import GivenLabels
from merkit.inference.parallel import run_tasks
from merkit.inference.power.studies import Seeds, Studies
from merkit.inference.simulation import Simulator
from merkit.inference.smooth_tests import smooth_test
from merkit.inference.term_hypotheses import TermHypotheses
from merkit.model.arguments import Floats, confidence_level, name_among
from merkit.model.keywords import explains_methods
from merkit.stages.refitting import refit_to_draw
from merkit.tables import ResultTable, result_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL_TARGET = 0.8


@explains_methods
class PowerCurve:
    """What `power` returns. It prints as its table."""

    def __init__(self, table: pd.DataFrame, unit: str) -> None:
        self._table, self._unit = table, unit

    def __repr__(self) -> str:
        return repr(self._table)

    def _repr_html_(self) -> str:
        assert isinstance(self._table, ResultTable)
        return self._table._repr_html_()

    def to_frame(self) -> pd.DataFrame:
        """Return the power at each size.

        Returns
        -------
        pandas.DataFrame
            A row for each size ``n``. It has the number of rows ``nobs``; the ``power``, with its limits
            ``lower`` and ``upper``; and how many of the ``nsim`` fits were ``singular``, were ``separated``,
            or ``failed``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.power(fit, coef="Days", nsim=20, seed=1).to_frame().round(2)
             nobs  power  lower  upper  nsim  singular  separated  failed
        n
        180   180    1.0   0.83    1.0    20         0          0       0
        """
        return pd.DataFrame(self._table, copy=True)

    def round(self, decimals: int | dict[str, int] = 0) -> pd.DataFrame:
        """Return the table rounded, with its notes.

        Parameters
        ----------
        decimals : int or dict
            The number of decimals, for all columns or by column.

        Returns
        -------
        pandas.DataFrame
            As from `to_frame`.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.power(fit, coef="Days", nsim=20, seed=1).round(2)
        Power for the coefficient Days, at alpha = 0.05
             nobs  power  lower  upper  nsim  singular  separated  failed
        n
        180   180   1.00   0.83   1.00    20         0          0       0
        <BLANKLINE>
        n counts the rows. The 95% limits are for the simulation's own error.
        Degrees of freedom: Satterthwaite.
        """
        return self._table.round(decimals)

    def plot(self, *, ax: Axes | None = None, labels: GivenLabels = None) -> Figure:
        """Draw the power against the size, with its limits and a line at 80%.

        Parameters
        ----------
        ax, labels
            As in `MerMod.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> curve = mk.power(fit, coef="Days", along="Subject", n=[6, 12], nsim=20, seed=1)
        >>> curve.plot().axes[0].get_xlabel()
        'Number of levels of Subject'
        """
        canvas = Canvas(ax, labels)
        (ax,) = canvas.axes
        n, power, lower, upper = self._table.reset_index()[["n", "power", "lower", "upper"]].to_numpy().T
        ax.plot(n, power, "o-", color=marks.BLUE, markersize=4.5)
        ax.vlines(n, lower, upper, color=marks.BLUE, linewidth=1)
        marks.reference(ax, y=_USUAL_TARGET)
        ax.locator_params(axis="x", integer=True)
        ax.set_ylim(-0.02, 1.02)
        canvas.axis_titles(canvas.labels.name(f"Number of {self._unit}"), "Power")
        return canvas.finish()


@dataclass(frozen=True)
class PlannedTest:
    """The test of ``summary`` for a coefficient, or that of ``anova`` for a term."""

    coef: Any
    term: Any
    alpha: Any
    uncertainty_of: Callable[[Fit], Uncertainty]
    component: str = "cond"

    def __post_init__(self) -> None:
        if (self.coef is None) == (self.term is None):
            raise DataError("Say what to test: either coef=, one coefficient, or term=, a whole fixed term.")
        if not (isinstance(self.alpha, numbers.Real) and 0 < float(self.alpha) < 1):
            raise DataError(f"alpha must lie between 0 and 1, such as 0.05, not {self.alpha!r}.")

    def __str__(self) -> str:
        subject = f"the coefficient {self.coef}" if self.term is None else f"the term {self.term}"
        return f"{subject}{f' of {self.component}' * (self.component != 'cond')}, at alpha = {self.alpha:g}"

    def hypothesis(self, fit: Fit) -> Floats | int:
        """Return L, for ``L @ beta == 0``, or the place of a smooth. It depends on the design alone."""
        if self.term is None:
            names = fit.problem.x_names
            return np.eye(len(names))[[names.index(name_among(self.coef, names, "coef"))]]
        labels, smooths = fit.problem.design.term_labels, fit.problem.design.spec.smooths
        curves = [smooth.label for smooth in smooths]
        others = [label for label in labels if all(label != smooth.term for smooth in smooths)]
        if (term := name_among(self.term, [*others, *curves], "term")) in curves:
            return curves.index(term)
        L = TermHypotheses(fit).of_type(3)[labels.index(term)]
        if not len(L):
            raise DataError(f"The term {self.term} is aliased with others, so the design cannot test it.")
        return L

    def p_value(self, part: Fit, hypothesis: Floats | int) -> float:
        """Test a `hypothesis` in one study."""
        uncertainty = self.uncertainty_of(part)
        if isinstance(hypothesis, int):
            return smooth_test(part, part.problem.design.spec.smooths[hypothesis], uncertainty).p_value
        return uncertainty.joint_test(hypothesis, hypothesis @ part.estimates.beta).p_value


class _Outcome(NamedTuple):
    p_value: float
    is_singular: bool
    is_separated: bool


def power_curve(
    studies: Studies,
    test: PlannedTest,
    seeds: Seeds,
    level: float,
    n_jobs: int | None,
    progress: bool | None,
) -> PowerCurve:
    """Do the work of `power`. Every size has the same seeds, so its result does not depend on the others."""
    level, resizer, nsim = confidence_level(level), studies.resizer, len(seeds)
    rows, reasons = [], Counter[str]()
    for n in resizer.sizes:
        simulator, fit = studies.at(n, seeds)
        part = fit.part(test.component)
        method = test.uncertainty_of(part).note  # a method that does not suit the model is refused here
        task = partial(_replicate, simulator=simulator, hypothesis=test.hypothesis(part), test=test)
        outcomes = run_tasks(task, fit, seeds, n_jobs=n_jobs, progress=progress, label=f"power, n = {n}")
        reasons.update(outcome for outcome in outcomes if isinstance(outcome, str))
        fitted = [outcome for outcome in outcomes if isinstance(outcome, _Outcome)]
        found = sum(outcome.p_value < test.alpha for outcome in fitted)
        lower, upper = _clopper_pearson(found, nsim, level)
        rows.append(
            {
                "nobs": fit.nobs,
                "power": found / nsim,
                "lower": lower,
                "upper": upper,
                "nsim": nsim,
                "singular": sum(outcome.is_singular for outcome in fitted),
                "separated": sum(outcome.is_separated for outcome in fitted),
                "failed": nsim - len(fitted),
            }
        )
    notes = [
        f"n counts the {resizer.unit}. The {100 * level:g}% limits are for the simulation's own error.",
        method,
        _report_failures(reasons, nsim * len(rows)),
    ]
    frame = pd.DataFrame(rows, pd.Index(resizer.sizes, name="n"))
    return PowerCurve(result_table(frame, notes, [f"Power for {test}"]), resizer.unit)


def _replicate(
    fit: Fit, seed: np.random.SeedSequence, simulator: Simulator, hypothesis: Floats | int, test: PlannedTest
) -> _Outcome | str:
    """Return the outcome of one study, or the reason why it has none."""
    try:
        refit = refit_to_draw(fit, simulator.draw(np.random.default_rng(seed)), fit.problem.control.threads)
        with silenced():
            part = refit.part(test.component)
            p_value = test.p_value(part, hypothesis)
    except (MerkitError, np.linalg.LinAlgError) as error:
        return str(error)
    # A boundary of another component leaves this one's test as it is.
    is_separated = bool(part.unbounded or (refit.optinfo.separated and not refit.converged))
    if np.isnan(p_value) and not is_separated:
        return "The test has no p-value, for lack of a standard error or of degrees of freedom."
    return _Outcome(p_value, refit.is_singular, is_separated)


def _clopper_pearson(found: int, nsim: int, level: float) -> tuple[float, float]:
    from scipy import special

    tail = (1 - level) / 2
    lower = special.betaincinv(found, nsim - found + 1, tail) if found else 0.0
    upper = special.betaincinv(found + 1, nsim - found, 1 - tail) if found < nsim else 1.0
    return float(lower), float(upper)


def _report_failures(reasons: Counter[str], total: int) -> str:
    """Warn of the studies that failed, and return the same words; or nothing if none did."""
    if not reasons:
        return ""
    reason, count = reasons.most_common(1)[0]
    if reasons.total() == total:
        raise FitError(f"Every simulated study failed. The reason for {count} of them: {reason}")
    message = (
        f"{reasons.total()} of {total} simulated studies failed, and count as finding nothing. "
        f"The reason for {count} of them: {reason}"
    )
    warn(message, ConvergenceWarning)
    return message
