"""The parts of a fit under lme4's names, for ``getME``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from merkit.fit.fitted_model import FittedModel
from merkit.model.arguments import Floats, one_of
from merkit.model.re_terms import ReTrms

_MAX_UNORDERED = 4000


def model_matrix(fit: FittedModel) -> pd.DataFrame:
    """Return X, labelled."""
    problem = fit._problem
    return pd.DataFrame(problem.X, problem.design.index.copy(), list(problem.x_names), copy=True)


def model_frame(fit: FittedModel) -> pd.DataFrame:
    """Return the formula's variables on the rows used, with the response that ``refit`` was given."""
    design, response = fit._problem.design, fit._problem.call.new_response
    frame = design.frame()
    if response is not None:
        values = (response if design.rows is None else response[design.rows]).reshape(design.n, -1)
        for name, column in zip(frame.columns, values.T, strict=False):
            frame[name] = column
    return frame


def pirls_weights(fit: FittedModel) -> Floats:
    """Return the W of ``H = U'WU + I``."""
    return fit._problem.pirls_weights(fit._at_optimum[1])


def scaled_Z(fit: FittedModel) -> Any:
    """Return ``U = Z Lambda``."""
    random = fit._problem.random
    return (random.Z() @ random.Lambda(fit._estimates.theta)).tocsr()


def fixed_coupling(fit: FittedModel) -> Floats:
    """Return ``U'WX``."""
    return np.asarray(scaled_Z(fit).T.multiply(pirls_weights(fit)) @ fit._problem.X)


def _cholesky(fit: FittedModel) -> tuple[Any, Any]:
    """Return L and the order of the effects in it: their own, unless that could fill in a large matrix."""
    from scipy import sparse
    from scipy.sparse import linalg

    random, U = fit._problem.random, scaled_Z(fit)
    H = sparse.csc_matrix(U.T.multiply(pirls_weights(fit)) @ U + sparse.identity(random.q))
    ordering = "NATURAL" if random.q - random.terms[0].size <= _MAX_UNORDERED else "MMD_AT_PLUS_A"
    factors = linalg.splu(H, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return sparse.csc_matrix(factors.L @ sparse.diags(np.sqrt(factors.U.diagonal()))), np.argsort(
        factors.perm_c
    )


def _cross_factor(fit: FittedModel) -> Floats:
    from scipy.sparse import linalg

    L, order = _cholesky(fit)
    coupling = fixed_coupling(fit)[order]
    return np.asarray(linalg.spsolve_triangular(L.tocsr(), coupling)) if coupling.size else coupling


def _lambda_transposed(fit: FittedModel) -> Any:
    terms = ReTrms(fit._problem.random)
    terms.Lambdat.data = _theta(fit).to_numpy()[terms.Lind]
    return terms.Lambdat


def _theta(fit: FittedModel) -> pd.Series[float]:
    return pd.Series(fit._problem.random.cholesky_theta(fit._estimates.theta))


def _par(fit: FittedModel) -> pd.Series[float]:
    return pd.Series(fit._estimates.theta, fit._problem.random.par_names(), copy=True)


def _offset(fit: FittedModel) -> Floats:
    offset = fit._problem.response.offset
    return np.zeros(fit._problem.design.n) if offset is None else offset.copy()


def _of_terms(name: str) -> Callable[[FittedModel], Any]:
    return lambda fit: getattr(ReTrms(fit._problem.random), name)


_COMPONENTS: dict[str, Callable[[FittedModel], Any]] = {
    "X": model_matrix,
    "Z": lambda fit: fit._problem.random.Z().tocsc(),
    "A": lambda fit: scaled_Z(fit).T,
    "Lambda": lambda fit: _lambda_transposed(fit).T.tocsc(),
    "Lambdat": _lambda_transposed,
    **{name: _of_terms(name) for name in ("Zt", "Lind", "Gp", "flist", "cnms", "lower")},
    "upper": lambda fit: fit._problem.random.bounds()[1],
    "Tlist": lambda fit: fit._problem.random.templates(fit._estimates.theta),
    "L": lambda fit: _cholesky(fit)[0],
    "perm": lambda fit: _cholesky(fit)[1],
    "RX": lambda fit: fit._at_optimum[0].RX(),
    "RZX": _cross_factor,
    "theta": _theta,
    "par": _par,
    "beta": lambda fit: fit._estimates.beta.copy(),
    "fixef": FittedModel.fixef,
    "u": lambda fit: fit._estimates.u.copy(),
    "b": lambda fit: fit._b.copy(),
    "y": lambda fit: fit._problem.response.y.copy(),
    "mu": lambda fit: fit._mu.copy(),
    "eta": lambda fit: fit._estimates.eta.copy(),
    "offset": _offset,
    "sigma": FittedModel.sigma,
    "glmer_nb_theta": lambda fit: getattr(fit.family, "theta", np.nan),
    "n": lambda fit: fit._problem.design.n,
    "N": lambda fit: fit._problem.design.n,
    "p": lambda fit: len(fit._problem.x_names),
    "q": lambda fit: fit._problem.random.q,
    "m": lambda fit: fit._problem.random.n_theta,
    "k": lambda fit: len(fit._problem.random.terms),
    "n_rtrms": lambda fit: len(fit._problem.random.terms),
    "n_rfacs": lambda fit: len(fit.ngrps()),
    "p_i": lambda fit: np.array([term.width for term in fit._problem.random.terms]),
    "l_i": lambda fit: np.array([len(term.levels) for term in fit._problem.random.terms]),
    "q_i": lambda fit: np.array([term.size for term in fit._problem.random.terms]),
    "REML": lambda fit: len(fit._problem.x_names) * fit.isREML(),
    "is_REML": FittedModel.isREML,
    "nAGQ": lambda fit: fit._problem.nAGQ,
}


def component(fit: FittedModel, name: str | list[str]) -> Any:
    """Return a copy of one part, or a dict of several."""
    if isinstance(name, list | tuple):
        return {each: component(fit, each) for each in name}
    return _COMPONENTS[
        one_of(name.replace(".", "_") if isinstance(name, str) else name, _COMPONENTS, "name")
    ](fit)
