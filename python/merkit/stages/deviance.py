"""The second stage: the function that a fit minimizes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from merkit import _core
from merkit.errors import DataError
from merkit.model.arguments import Floats, whole_number
from merkit.model.control import Control, as_control
from merkit.model.keywords import explains_keywords, explains_methods
from merkit.model.problem import Problem
from merkit.model.quadrature import MAX_NODES
from merkit.stages.parse import ParsedModel
from merkit.stages.progress import announce_crossing


@explains_methods
class DevianceFunction:
    """Minus twice the log-likelihood, or the REML criterion, as a function of one vector.

    The vector holds the covariance parameters; then, for ``nAGQ >= 1``, the fixed effects; then, in a
    generalized model that estimates it, the dispersion, such as ``sigma`` or the negative binomial's
    ``1 / theta``; then the family's other parameters. `names` lists them. The parameters of a ``ziformula``
    and a ``dispformula`` follow the formula's own in each run. Any prior's penalty is included. Where the
    model is undefined the value is infinite. Each call leaves its modes in `pp` and its means in `resp`.

    Attributes
    ----------
    pp : merPredictor
    resp : glmResp or lmerResp
    """

    def __init__(
        self, problem: Problem, pp: _core.merPredictor, resp: _core.glmResp, theta: Floats | None = None
    ) -> None:
        self.pp, self.resp = pp, resp
        self._problem, self._theta = problem, theta
        self._criterion = problem.criterion(pp, resp)

    def __repr__(self) -> str:
        kind = "an LMM" if self._problem.is_lmm else f"a GLMM with nAGQ={self.nAGQ}"
        return f"<DevianceFunction of {kind}, in {len(self.lower)} parameters>"

    def __call__(self, par: ArrayLike) -> float:
        """Return the criterion at `par`."""
        return self._criterion.value(self._checked(par))

    def gradient(self, par: ArrayLike) -> Floats:
        """Return the exact gradient at `par`."""
        return self.value_and_gradient(par)[1]

    def value_and_gradient(self, par: ArrayLike) -> tuple[float, Floats]:
        """Return both at the cost of one, as SciPy's ``jac=True`` expects."""
        return self._criterion.value_and_gradient(self._checked(par))

    def start(self) -> Floats:
        """Return starting values from the data."""
        par = self._criterion.start()
        if self._theta is not None:
            par[self._problem.layout.theta.searched] = self._theta
        return par

    @property
    def lower(self) -> Floats:
        """The parameters' lower bounds."""
        return self._criterion.lower()

    @property
    def upper(self) -> Floats:
        """The parameters' upper bounds."""
        return self._criterion.upper()

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return self._problem.layout.searched_names()

    @property
    def nAGQ(self) -> int:
        """The number of quadrature nodes: 1 for Laplace, and 0 where beta is profiled out."""
        return self._problem.nAGQ

    def _checked(self, par: ArrayLike) -> Floats:
        try:
            values = np.asarray(par, dtype=float).ravel()
        except (TypeError, ValueError):
            raise DataError(f"A deviance function takes a vector of numbers, not {par!r:.60}.") from None
        layout = self._problem.layout
        if len(values) != layout.n_searched:
            raise DataError(
                f"This deviance function takes {layout.describe_search()}; it was given {len(values)} values."
            )
        return values


@explains_keywords
def mkGlmerDevfun(parsed: ParsedModel, *, control: Control | None = None) -> DevianceFunction:
    """Build the ``nAGQ = 0`` criterion, a function of theta in which PIRLS profiles out the fixed effects.

    Parameters
    ----------
    parsed : ParsedModel
        From `glFormula`. It is copied, so that later changes to it have no effect.
    control : Control, optional
        From `glmerControl`. The later stages inherit it.
    """
    if not isinstance(parsed, ParsedModel) or parsed.REML is not None:
        raise DataError("mkGlmerDevfun takes the result of glFormula. After lFormula, use mkLmerDevfun.")
    return make_devfun(parsed, control)


@explains_keywords
def mkLmerDevfun(parsed: ParsedModel, *, control: Control | None = None) -> DevianceFunction:
    """Build an LMM's deviance or REML criterion, a function of theta with beta and sigma profiled out.

    Parameters
    ----------
    parsed : ParsedModel
        From `lFormula`.
    control : Control, optional
        From `lmerControl`.
    """
    if not isinstance(parsed, ParsedModel) or parsed.REML is None:
        raise DataError("mkLmerDevfun takes the result of lFormula. After glFormula, use mkGlmerDevfun.")
    return make_devfun(parsed, control)


@explains_keywords
def updateGlmerDevfun(devfun: DevianceFunction, nAGQ: int = 1) -> DevianceFunction:
    """Return the criterion for another `nAGQ`, over the same predictor and response.

    Parameters
    ----------
    devfun : DevianceFunction
        It stays usable.
    nAGQ : int
        1 for the Laplace approximation, and up to 100 for adaptive Gauss-Hermite quadrature.
    """
    if not isinstance(devfun, DevianceFunction) or devfun._problem.is_lmm:
        raise DataError(
            "updateGlmerDevfun takes the result of mkGlmerDevfun. An LMM's criterion is already exact."
        )
    problem = devfun._problem.with_nodes(check_nodes(nAGQ))
    return DevianceFunction(problem, devfun.pp, devfun.resp, devfun._theta)


def check_nodes(nAGQ: int) -> int:
    """Return a valid number of quadrature nodes."""
    return whole_number(nAGQ, "nAGQ", 0, MAX_NODES)


def make_devfun(parsed: ParsedModel, control: Control | None, nAGQ: int = 0) -> DevianceFunction:
    """Build the criterion of a parsed model as it now stands."""
    problem, theta = parsed._to_problem(as_control(control), nAGQ)
    announce_crossing(problem)
    return DevianceFunction(problem, problem.predictor(), problem.core_response(), theta)
