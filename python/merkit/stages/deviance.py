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
    """Minus twice the log-likelihood, or the REML criterion, as a function of one vector. Call it with that.

    The vector holds the covariance parameters first. For ``nAGQ >= 1`` the fixed effects follow. In each of
    those runs, the parameters of a ``ziformula`` and a ``dispformula`` follow the formula's own. Last come a
    generalized model's dispersion, such as ``sigma`` or the negative binomial's ``1 / theta``, and the
    family's other parameters. `names` lists them all.

    The value includes the penalty of any priors, and is infinite where the model is undefined.

    Attributes
    ----------
    pp : merPredictor
        The predictor, in which each call leaves its conditional modes.
    resp : glmResp or lmerResp
        The response, in which each call leaves its means.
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
        """Return the exact gradient of the criterion.

        Parameters
        ----------
        par : array_like
            The parameters, in the order of `names`.

        Returns
        -------
        numpy.ndarray
            The derivative in each parameter.

        Examples
        --------
        >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
        >>> mk.mkLmerDevfun(parsed).gradient([1.0]).round(2)
        array([-10.65])
        """
        return self.value_and_gradient(par)[1]

    def value_and_gradient(self, par: ArrayLike) -> tuple[float, Floats]:
        """Return the criterion and its gradient from one evaluation, as SciPy's ``jac=True`` expects.

        Parameters
        ----------
        par
            As in `gradient`.

        Returns
        -------
        value : float
            The criterion.
        gradient : numpy.ndarray
            Its derivatives.

        Examples
        --------
        >>> from scipy.optimize import minimize
        >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
        >>> devfun = mk.mkLmerDevfun(parsed)
        >>> minimize(devfun.value_and_gradient, [1.0], jac=True, bounds=[(0, None)]).x.round(2)
        array([1.2])
        """
        return self._criterion.value_and_gradient(self._checked(par))

    def start(self) -> Floats:
        """Return starting values from the data.

        Returns
        -------
        numpy.ndarray
            A value for each parameter. If the parsed model's ``reTrms.theta`` was changed, it is used.

        Examples
        --------
        >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
        >>> parsed.reTrms.theta = [0.5]
        >>> mk.mkLmerDevfun(parsed).start()
        array([0.5])
        """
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
    """Build a GLMM's criterion for ``nAGQ=0``. This is `glmer`'s second stage.

    The fixed effects are found together with the conditional modes, so they are not among its parameters.
    `updateGlmerDevfun` turns it into the Laplace or the quadrature criterion.

    Parameters
    ----------
    parsed : ParsedModel
        From `glFormula`. It is copied, so that later changes to it have no effect.
    control : Control, optional
        From `glmerControl`. The later stages inherit it.

    Returns
    -------
    DevianceFunction
        For `optimizeGlmer`, or any other optimizer.

    References
    ----------
    Ly, A., Christensen, R. H. B., Bates, D., Mächler, M. and Bolker, B. M. (2026). Fitting generalized linear
    mixed-effects models using lme4. Manuscript.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> parsed = mk.glFormula("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> devfun = mk.mkGlmerDevfun(parsed)
    >>> devfun.names, round(devfun([0.6]), 2)
    (['herd.(Intercept)'], 184.17)
    """
    if not isinstance(parsed, ParsedModel) or parsed.REML is not None:
        raise DataError("mkGlmerDevfun takes the result of glFormula. After lFormula, use mkLmerDevfun.")
    return make_devfun(parsed, control)


@explains_keywords
def mkLmerDevfun(parsed: ParsedModel, *, control: Control | None = None) -> DevianceFunction:
    """Build an LMM's deviance or REML criterion. This is `lmer`'s second stage.

    In a plain LMM it is a function of the covariance parameters alone, relative to sigma. The fixed effects
    and sigma are profiled out.

    Parameters
    ----------
    parsed : ParsedModel
        From `lFormula`.
    control : Control, optional
        From `lmerControl`.

    Returns
    -------
    DevianceFunction
        For `optimizeLmer`, or any other optimizer.

    References
    ----------
    Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models using lme4.
    *Journal of Statistical Software* 67(1), 1-48.

    Examples
    --------
    >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
    >>> round(mk.mkLmerDevfun(parsed)([1.0]), 2)
    1787.4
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
        From `mkGlmerDevfun`, or from this function. It stays usable.
    nAGQ : int
        1 for the Laplace approximation, and up to 100 for adaptive Gauss-Hermite quadrature.

    Returns
    -------
    DevianceFunction
        For `nAGQ` of 1 or more, the fixed effects are among its parameters.

    References
    ----------
    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. *Biometrika* 81, 624-629.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> parsed = mk.glFormula("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed), nAGQ=9).names
    ['herd.(Intercept)', '(Intercept)', 'period2', 'period3', 'period4']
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
