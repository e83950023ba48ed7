from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, final

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Entries: TypeAlias = tuple[ArrayLike, ArrayLike, ArrayLike, int]
_Function: TypeAlias = Callable[..., _Floats]

def build_info() -> dict[str, str]: ...
def default_threads() -> int: ...
def gauss_hermite(k: int) -> tuple[_Floats, _Floats, _Floats]: ...

@final
class glmLink:
    def linkfun(self, mu: ArrayLike, covariate: ArrayLike) -> _Floats: ...
    def linkinv(self, eta: ArrayLike, covariate: ArrayLike) -> _Floats: ...
    def mu_eta(self, eta: ArrayLike, covariate: ArrayLike) -> _Floats: ...

@final
class glmFamily:
    def variance(self, mu: ArrayLike, dispersion: float) -> _Floats: ...
    def log_density(self, y: ArrayLike, mu: ArrayLike, weights: ArrayLike, dispersion: float) -> _Floats: ...
    def log_densities(
        self, y: ArrayLike, mu: ArrayLike, weights: ArrayLike, dispersion: ArrayLike, parameters: ArrayLike
    ) -> _Floats: ...
    def unit_deviance(
        self, y: ArrayLike, mu: ArrayLike, weights: ArrayLike, dispersion: float
    ) -> _Floats: ...

def builtin_link(name: str) -> glmLink: ...
def python_link(name: str, linkfun: _Function, linkinv: _Function, mu_eta: _Function | None) -> glmLink: ...
def builtin_family(name: str) -> glmFamily: ...
def negative_binomial(theta: float | None) -> glmFamily: ...
def student(df: float | None = None) -> glmFamily: ...
def tweedie(power: float | None = None) -> glmFamily: ...
def cumulative(categories: int) -> glmFamily: ...
def python_family(
    name: str,
    has_scale: bool,
    variance: _Function,
    log_density: _Function,
    start_mean: _Function | None,
    has_zeros: bool = True,
    weights: str = "own",
) -> glmFamily: ...
def python_density(
    name: str,
    dispersion: str,
    has_zeros: bool,
    parameters: Sequence[tuple[str, float, float, float]],
    log_density: _Function,
    start_mean: _Function | None,
    weights: str = "own",
) -> glmFamily: ...

class glmResp:
    """The response side of a model: y, its weights and offset, and the current means.

    The stages construct it, as a deviance function's ``resp``. Every vector has a value for each row used.

    Attributes
    ----------
    dispersion : float
        The family's dispersion, such as ``sigma**2``, or 1. It can be set.
    parameters : numpy.ndarray
        The family's other parameters, on the core's scale. They can be set.

    Examples
    --------
    >>> cbpp = mk.datasets.load("cbpp")
    >>> parsed = mk.glFormula("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> resp = mk.mkGlmerDevfun(parsed).resp
    >>> round(resp.updateMu(np.full(resp.n, -2.0)), 2), resp.mu[:2].round(3)
    (238.8, array([0.119, 0.119]))
    """

    dispersion: float
    parameters: _Floats
    def __init__(
        self,
        y: ArrayLike,
        family: glmFamily,
        link: glmLink,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        covariate: ArrayLike | None = None,
        components: Sequence[str] | None = None,
        sigma: float | None = None,
    ) -> None: ...
    @property
    def n(self) -> int:
        """The number of rows."""
    @property
    def nobs(self) -> int:
        """The number of rows of positive weight."""
    @property
    def y(self) -> _Floats:
        """The responses. Successes among trials are proportions."""
    @property
    def weights(self) -> _Floats:
        """The prior weights, which include any trials."""
    @property
    def offset(self) -> _Floats:
        """The offset."""
    @property
    def eta(self) -> _Floats:
        """The current linear predictor, with the offset."""
    @property
    def mu(self) -> _Floats:
        """The inverse link of the current linear predictor."""
    def updateMu(self, linear_predictor: ArrayLike) -> float:
        """Set ``eta`` to the offset plus `linear_predictor`, and return ``-2 log p(y | mu)``."""
    def logDensities(self) -> _Floats:
        """Return each row's log-density at the current means, with its constants."""
    def muEta(self) -> _Floats:
        """Return the derivative of each mean in its linear predictor."""
    def score(self) -> _Floats:
        """Return the derivative of each row's log-density in its linear predictor."""
    def workingWeights(self, observed: bool = False) -> _Floats:
        """Return the weights of PIRLS: the expected ones, or if `observed`, minus the score's derivative."""
    def wrkResids(self) -> _Floats:
        """Return the working residuals, ``(y - mu) / muEta()``."""
    def devResid(self) -> _Floats:
        """Return the unit deviances, for an exponential family with one linear predictor."""
    def resDev(self) -> float:
        """Return the sum of the unit deviances."""
    def Laplace(self, ldL2: float, sqrL: float) -> float:
        """Return the Laplace criterion at the current means, given the predictor's `ldL2` and `sqrL`."""

@final
class lmerResp(glmResp):
    """The response of a linear mixed model: a `glmResp` that is Gaussian, with the identity link.

    Examples
    --------
    >>> parsed = mk.lFormula("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
    >>> devfun = mk.mkLmerDevfun(parsed)
    >>> round(devfun([1.0]), 2), devfun.resp.REML
    (1787.4, True)
    """

    def __init__(
        self,
        y: ArrayLike,
        REML: bool = True,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        components: Sequence[str] | None = None,
        sigma: float | None = None,
    ) -> None: ...
    @property
    def REML(self) -> bool:
        """Whether the criterion is REML's."""
    def wrss(self) -> float:
        """Return the weighted residual sum of squares at the current means."""

@final
class CovarianceStructure:
    @property
    def name(self) -> str: ...
    def parameters(self) -> list[tuple[bool, int, int, float, float]]: ...
    def template(self, theta: ArrayLike) -> _Floats: ...

def covariance_structure(
    name: str, dimension: int, hom: bool | None, rank: int = 0
) -> CovarianceStructure: ...

@final
class Relation:
    @property
    def name(self) -> str: ...
    @property
    def levels(self) -> int: ...
    def parameters(self) -> list[tuple[str, float, float]]: ...
    def variances(self) -> _Floats: ...
    def times(self, parameters: ArrayLike, matrix: ArrayLike, transposed: bool = False) -> _Floats: ...

def series_relation(name: str, series: ArrayLike, times: ArrayLike) -> Relation: ...
def field_relation(name: str, fields: ArrayLike, coordinates: ArrayLike) -> Relation: ...
def pedigree_relation(sires: ArrayLike, dams: ArrayLike) -> Relation: ...
def covariance_relation(matrix: ArrayLike) -> Relation: ...
def precision_relation(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, size: int) -> Relation: ...

@final
class merPredictor:
    """The predictor side of a model, ``eta = X beta + Z Lambda(theta) u``, and its least-squares problem.

    The stages construct it, as a deviance function's ``pp``. With ``U = Z Lambda`` and weights W, it
    factorizes ``H = U'WU + I`` and ``RX'RX = X'WX - X'WU inv(H) U'WX``. The random effects are numbered as in
    lme4: by term, then by level, then by column.

    `merPredictor.solve` finds increments of u and beta. A method with a `step` gives its result after that
    fraction of them.

    Attributes
    ----------
    threads : int
        The number of threads, which never changes a result. Set it to 0 for the default.
    probes : int
        The number of the iterative solver's probes, a multiple of 8.

    References
    ----------
    Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models using lme4.
    *Journal of Statistical Software* 67(1), 1-48.

    Examples
    --------
    Penalized iteratively reweighted least squares (PIRLS), driven by hand, gives the Laplace criterion.

    >>> cbpp = mk.datasets.load("cbpp")
    >>> parsed = mk.glFormula("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    >>> devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))
    >>> pp, resp = devfun.pp, devfun.resp
    >>> pp.setTheta([0.8])
    >>> pp.setBeta([-1.4, -1.0, -1.1, -1.6])
    >>> for _ in range(10):
    ...     deviance = resp.updateMu(pp.linPred())
    ...     pp.updateDecomp(resp.workingWeights())
    ...     fall = pp.solve(resp.score(), uOnly=True)
    ...     pp.installPars()
    >>> round(resp.Laplace(pp.ldL2(), pp.sqrL()), 3), round(devfun([0.8, -1.4, -1.0, -1.1, -1.6]), 3)
    (184.723, 184.723)
    """

    threads: int
    probes: int
    def __init__(
        self,
        X: ArrayLike,
        terms: Sequence[tuple[ArrayLike, int, ArrayLike | None, CovarianceStructure | None]],
        threads: int = 0,
        widths: Sequence[int] = (),
        predictors: Sequence[int] = (),
        relations: Sequence[Relation | None] = (),
        residual: int | None = None,
        iterative: bool = False,
    ) -> None: ...
    @staticmethod
    def from_sparse(
        X: ArrayLike,
        Z: _Entries,
        terms: Sequence[tuple[int, CovarianceStructure]],
        threads: int = 0,
        relations: Sequence[Relation | None] = (),
        residual: int | None = None,
    ) -> merPredictor: ...
    @staticmethod
    def from_pattern(
        X: ArrayLike,
        Z: _Entries,
        rows: ArrayLike,
        columns: ArrayLike,
        parameters: ArrayLike,
        lower: ArrayLike,
        threads: int = 0,
    ) -> merPredictor: ...
    def copy(self) -> merPredictor:
        """Return an independent predictor at the same theta, beta and u. It shares the matrices."""
    @property
    def n(self) -> int:
        """The number of rows."""
    @property
    def p(self) -> int:
        """The number of fixed effects."""
    @property
    def q(self) -> int:
        """The number of random effects."""
    @property
    def lower(self) -> _Floats:
        """The lower bounds of theta."""
    @property
    def upper(self) -> _Floats:
        """The upper bounds of theta."""
    @property
    def theta(self) -> _Floats:
        """The current covariance parameters."""
    def setTheta(self, theta: ArrayLike) -> None:
        """Set the covariance parameters. Call `updateDecomp` before anything that needs H."""
    def setBeta(self, beta: ArrayLike) -> None:
        """Set the fixed effects."""
    def setU(self, u: ArrayLike) -> None:
        """Set the spherical random effects."""
    def templates(self) -> list[_Floats]:
        """Return each term's template, the block of Lambda for one level, at the current theta."""
    def Lambda(self) -> Any:
        """Return Lambda as a SciPy sparse matrix. It is dense among levels that are related."""
    def timesLambda(self, matrix: ArrayLike, transposed: bool = False) -> _Floats:
        """Multiply `matrix` by Lambda, or by its transpose, without forming that."""
    def workingVariance(self) -> float:
        """Return the equivalent LMM's residual variance if a term is the residual, and otherwise 0."""
    def beta(self, step: float = 0.0) -> _Floats:
        """Return the fixed effects."""
    def u(self, step: float = 0.0) -> _Floats:
        """Return the spherical random effects."""
    def b(self, step: float = 0.0) -> _Floats:
        """Return the random effects, ``Lambda u``."""
    def linPred(self, step: float = 0.0) -> _Floats:
        """Return ``X beta + Z b``, with no offset."""
    def sqrL(self, step: float = 0.0) -> float:
        """Return the squared length of u."""
    def installPars(self, step: float = 1.0) -> None:
        """Add the fraction `step` of the increments to u and beta, and clear the increments."""
    def updateDecomp(self, weights: ArrayLike) -> None:
        """Factorize H and ``RX'RX`` for these weights, at the current theta."""
    def solve(self, score: ArrayLike, uOnly: bool = False) -> float:
        """Find the increments of u, and of beta unless `uOnly`, from the response's `score`.

        It returns the fall in the penalized deviance that the whole step should bring.
        """
    def ldL2(self) -> float:
        """Return the log-determinant of H."""
    def ldL2Error(self) -> float:
        """Return the Monte Carlo standard error of `ldL2`, which is 0 for the exact solver."""
    @property
    def flops(self) -> float:
        """The operations of an exact factorization, less those that grow only as the rows do."""
    def ldRX2(self) -> float:
        """Return the log-determinant of ``RX'RX``."""
    def RX(self) -> _Floats:
        """Return the upper triangular factor RX."""
    def unsc(self) -> _Floats:
        """Return the inverse of ``RX'RX``."""
    def solveH(self, rhs: ArrayLike) -> _Floats:
        """Return ``inv(H) rhs``."""
    def leverages(self) -> _Floats:
        """Return the diagonal of ``U inv(H) U'``."""
    def condVar(self) -> Any:
        """Return the conditional covariances of b within each level, as a SciPy sparse matrix.

        In a linear mixed model they are still to be multiplied by ``sigma**2``.
        """

@final
class Optimum:
    @property
    def par(self) -> _Floats: ...
    @property
    def covariance(self) -> _Floats: ...
    @property
    def value(self) -> float: ...
    @property
    def converged(self) -> bool: ...
    @property
    def identified(self) -> bool: ...
    @property
    def decrement(self) -> float: ...
    @property
    def evaluations(self) -> int: ...
    @property
    def message(self) -> str: ...

@final
class Criterion:
    def lower(self) -> _Floats: ...
    def upper(self) -> _Floats: ...
    def start(self) -> _Floats: ...
    def current(self) -> _Floats: ...
    def value(self, par: ArrayLike) -> float: ...
    def value_and_gradient(self, par: ArrayLike) -> tuple[float, _Floats]: ...
    def penalty(self) -> float: ...
    def profiled_covariance(self) -> _Floats: ...
    def optimize(
        self,
        start: ArrayLike | None,
        tolerance: float,
        max_evaluations: int,
        rough: bool,
        trace: Callable[[float, _Floats], None] | None,
        covariance: bool = True,
    ) -> Optimum: ...
    def assess(self, par: ArrayLike, tolerance: float) -> Optimum: ...
    def scaling(self, par: ArrayLike) -> _Floats: ...
    def reported(self, par: ArrayLike) -> _Floats: ...
    def singular_terms(self, par: ArrayLike, tolerance: float) -> list[bool]: ...
    def profile(
        self, par: ArrayLike, index: int, zeta_max: float, zeta_step: float
    ) -> tuple[_Floats, _Floats]: ...

def glmer_criterion(
    pp: merPredictor,
    resp: glmResp,
    nAGQ: int,
    observed: bool,
    tolPwrss: float,
    precisions: ArrayLike | None = None,
    wishart: bool = False,
) -> Criterion: ...
def lmer_criterion(
    pp: merPredictor, resp: lmerResp, precisions: ArrayLike | None = None, wishart: bool = False
) -> Criterion: ...
def pirls(pp: merPredictor, resp: glmResp, uOnly: bool = True, tolerance: float = 1e-10) -> float: ...
def summed_criterion(
    pilot: Criterion, evaluate: Callable[[_Floats], tuple[ArrayLike, ArrayLike]], share: float
) -> Criterion: ...

@final
class ResponseFit:
    @property
    def error(self) -> str: ...
    @property
    def optimum(self) -> Optimum: ...
    @property
    def beta(self) -> _Floats: ...
    @property
    def vcov(self) -> _Floats: ...
    @property
    def dispersion(self) -> float: ...
    @property
    def penalty(self) -> float: ...
    @property
    def singular(self) -> list[bool]: ...
    @property
    def u(self) -> _Floats: ...

def fit_many(
    pp: merPredictor,
    responses: Sequence[glmResp],
    nAGQ: int = 1,
    observed: bool = False,
    tolPwrss: float = 1e-10,
    precisions: ArrayLike | None = None,
    wishart: bool = False,
    staged: bool = True,
    tolerance: float = 1e-5,
    max_evaluations: int = 10000,
) -> list[ResponseFit]: ...
