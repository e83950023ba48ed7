"""The parts of a fit under lme4's names, for ``getME``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import FitError
from merkit.estimands.robust import choose_uncertainty
from merkit.fit.matrices import fixed_coupling, pirls_weights, scaled_Z
from merkit.fit.record import Fit
from merkit.fit.residuals import residuals
from merkit.model.arguments import Floats, name_among
from merkit.model.random_effects import make_unique
from merkit.model.re_terms import ReTrms
from merkit.model.term import Term
from merkit.stages.deviance import DevianceFunction

_MAX_UNORDERED = 4000
_MAX_RELATED = 10_000  # levels, for a Lambda that may be dense among them
_FROM_LAMBDA = ("A", "Lambda", "Lambdat", "L", "perm", "RZX")


def fixed_effects(fit: Fit) -> pd.Series[float]:
    """Return beta, labelled."""
    return pd.Series(fit.estimates.beta, index=fit.fixed_index, copy=True)


def fixed_covariance(fit: Fit, kind: str | None, cluster: Any) -> pd.DataFrame:
    """Return the covariance of beta, labelled: the model's own, or the robust one that `kind` names."""
    matrix = choose_uncertainty(fit, None, kind, cluster).vcov
    return pd.DataFrame(matrix.copy(), fit.fixed_index, fit.fixed_index, copy=False)


def by_row(fit: Fit, values: Floats) -> pd.Series[float]:
    """Return a value for each row used, under the data's index."""
    labelled: pd.Series[float] = fit.problem.design.label_rows(values)
    return labelled


def model_matrix(fit: Fit) -> pd.DataFrame:
    """Return X, labelled."""
    problem = fit.problem
    return pd.DataFrame(problem.X, problem.design.index.copy(), list(problem.x_names), copy=True)


def model_frame(fit: Fit) -> pd.DataFrame:
    """Return the variables of all formulas on the rows used, with the response that ``refit`` was given."""
    design, response = fit.problem.design, fit.problem.call.new_response
    frame = design.frame()
    if response is not None:
        values = (response if design.rows is None else response[design.rows]).reshape(design.n, -1)
        for name, column in zip(frame.columns, values.T, strict=False):
            frame[name] = column
    for own in fit.problem.further:
        for title, variable in own.design.frame().items():
            if title not in frame:
                frame[title] = variable.array
    return frame


def _cholesky(fit: Fit) -> tuple[Any, Any]:
    """Return L and the order of the effects in it: their own, unless that could fill in a large matrix."""
    from scipy import sparse
    from scipy.sparse import linalg

    random, U = fit.problem.random, scaled_Z(fit)
    H = sparse.csc_matrix(U.T.multiply(pirls_weights(fit)) @ U + sparse.identity(random.q))
    ordering = "NATURAL" if sum(term.size for term in random.terms[1:]) <= _MAX_UNORDERED else "MMD_AT_PLUS_A"
    factors = linalg.splu(H, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return sparse.csc_matrix(factors.L @ sparse.diags(np.sqrt(factors.U.diagonal()))), np.argsort(
        factors.perm_c
    )


def _cross_factor(fit: Fit) -> Floats:
    from scipy.sparse import linalg

    L, order = _cholesky(fit)
    coupling = fixed_coupling(fit)[order]
    return np.asarray(linalg.spsolve_triangular(L.tocsr(), coupling)) if coupling.size else coupling


def _terms(fit: Fit) -> list[Term]:
    """Return the terms as lme4 would see them, in which an ar1 has a column for each time."""
    return [term.in_columns for term in fit.problem.random.terms]


def _related_terms(fit: Fit) -> list[Term]:
    """Return the terms whose part of Lambda is no repeated template."""
    return [term for term in _terms(fit) if term.relation is not None]


def _templates(fit: Fit) -> list[Floats]:
    random, theta = fit.problem.random, fit.estimates.theta
    if not random.has_relations:
        return random.templates(theta)
    return [term.in_columns.template(theta[part]) for term, part in random.structured]


def _lambda_transposed(fit: Fit) -> Any:
    if _related_terms(fit):
        return fit.problem.random.Lambda(fit.estimates.theta).T.tocsc()
    terms = ReTrms(fit.problem.random)
    terms.Lambdat.data = _theta(fit).to_numpy()[terms.Lind]
    return terms.Lambdat


def _theta(fit: Fit) -> pd.Series[float]:
    return pd.Series(fit.problem.random.cholesky_theta(fit.estimates.theta), dtype=float)


def _par(fit: Fit) -> pd.Series[float]:
    return pd.Series(fit.estimates.theta, fit.problem.random.par_names(), copy=True)


def _term_columns(fit: Fit) -> dict[str, Any]:
    """Return the rows of Z transposed that belong to each column of each term."""
    random, Zt = fit.problem.random, fit.problem.random.Z().T.tocsr()
    names = make_unique(f"{term.group}.{name}" for term in _terms(fit) for name in term.names)
    pairs = zip(_terms(fit), random.effect_slices, strict=True)
    parts = (
        Zt[own.start + j : own.stop : term.width].tocsc() for term, own in pairs for j in range(term.width)
    )
    return dict(zip(names, parts, strict=True))


def _term_matrices(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return each term's raw model matrix."""
    fit.problem.require_formula_matrices("give mmList")
    designs, index = fit.problem.design.random, fit.problem.design.index
    frames = []
    for design, term in zip(designs, _terms(fit), strict=True):
        values = design.values
        if values is None and design.times is not None and term.positions is None:
            values = design.times.indicators()
        frames.append(
            pd.DataFrame(1.0 if values is None else values, index.copy(), list(term.names), copy=True)
        )
    return dict(zip(make_unique(design.label for design in designs), frames, strict=True))


def _scaled_templates(fit: Fit) -> dict[str, Floats]:
    """Return each template with the columns below its diagonal divided by the diagonal."""
    random, result = fit.problem.random, {}
    for group, template in zip(ReTrms(random).cnms, _templates(fit), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            result[group] = np.tril(template / template.diagonal(), -1) + np.diag(template.diagonal())
    return result


def _parameter_counts(fit: Fit) -> Any:
    return np.array([len(term.parameters) for term, _ in fit.problem.random.structured], dtype=int)


def _deviance_components(fit: Fit) -> dict[str, pd.Series[Any]]:
    problem, (pp, _), p = fit.problem, fit.at_optimum, len(fit.problem.x_names)
    if problem.control.is_iterative:  # with the criterion's own probes, so that the parts add up to it
        pp = fit.new_predictor()
        pp.updateDecomp(pirls_weights(fit))
    wrss, ussq = float(np.square(residuals(fit, "pearson")).sum()), float(fit.estimates.u @ fit.estimates.u)
    criterion, pwrss, has_scale = fit.objective, wrss + ussq, problem.family.has_dispersion
    sigmas = [np.sqrt(pwrss / count) if fit.is_lmm else np.nan for count in (fit.nobs, fit.nobs - p)]
    parts = {
        "ldL2": pp.ldL2(),
        "ldRX2": pp.ldRX2(),
        "wrss": wrss,
        "ussq": ussq,
        "pwrss": pwrss,
        "drsum": np.nan if fit.is_lmm else fit.deviance,
        "REML": criterion if fit.is_REML else np.nan,
        "dev": np.nan if fit.is_REML else criterion,
        "sigmaML": fit.sigma if has_scale and not fit.is_lmm else sigmas[0],
        "sigmaREML": sigmas[1],
    }
    n = problem.design.n
    sizes = {"N": n, "n": n, "p": p, "nmp": n - p, "nth": problem.random.n_theta, "q": problem.random.q}
    kinds = {
        "nAGQ": problem.nAGQ,
        "useSc": has_scale,
        "reTrms": len(problem.random.terms),
        "REML": p * fit.is_REML,
    }
    return {"cmp": pd.Series(parts), "dims": pd.Series(sizes | kinds | {"GLMM": not fit.is_lmm}).astype(int)}


def _of_terms(name: str) -> Callable[[Fit], Any]:
    return lambda fit: getattr(ReTrms(fit.problem.random), name)


_COMPONENTS: dict[str, Callable[[Fit], Any]] = {
    "X": model_matrix,
    "Z": lambda fit: fit.problem.random.Z().tocsc(),
    "A": lambda fit: scaled_Z(fit).T,
    "Lambda": lambda fit: _lambda_transposed(fit).T.tocsc(),
    "Lambdat": _lambda_transposed,
    **{name: _of_terms(name) for name in ("Zt", "Lind", "Gp", "flist", "cnms", "lower")},
    "upper": lambda fit: fit.problem.random.bounds()[1],
    "Tlist": _templates,
    "Ztlist": _term_columns,
    "mmList": _term_matrices,
    "ST": _scaled_templates,
    "Tp": lambda fit: np.cumsum([0, *_parameter_counts(fit)]),
    "m_i": _parameter_counts,
    "devcomp": _deviance_components,
    "devfun": lambda fit: DevianceFunction(fit.whole.problem, fit.new_predictor(), fit.new_response()),
    "devarg": lambda fit: fit.estimates.par.copy(),
    "L": lambda fit: _cholesky(fit)[0],
    "perm": lambda fit: _cholesky(fit)[1],
    "RX": lambda fit: fit.at_optimum[0].RX(),
    "RZX": _cross_factor,
    "theta": _theta,
    "par": _par,
    "beta": lambda fit: fit.estimates.beta.copy(),
    "fixef": fixed_effects,
    "u": lambda fit: fit.estimates.u.copy(),
    "b": lambda fit: fit.b.copy(),
    "y": lambda fit: fit.problem.response.y.copy(),
    "mu": lambda fit: fit.mu.copy(),
    "eta": lambda fit: fit.estimates.eta.copy(),
    "offset": lambda fit: fit.problem.response.full_offset().copy(),
    "sigma": lambda fit: fit.shown_sigma,
    "glmer_nb_theta": lambda fit: fit.family._settings.get("theta") or np.nan,
    "n": lambda fit: fit.problem.design.n,
    "N": lambda fit: fit.problem.design.n,
    "p": lambda fit: len(fit.problem.x_names),
    "q": lambda fit: fit.problem.random.q,
    "m": lambda fit: fit.problem.random.n_theta,
    "k": lambda fit: len(fit.problem.random.terms),
    "n_rtrms": lambda fit: len(fit.problem.random.terms),
    "n_rfacs": lambda fit: len(fit.ngrps),
    "p_i": lambda fit: np.array([term.width for term in _terms(fit)]),
    "l_i": lambda fit: np.array([len(term.levels) for term in _terms(fit)]),
    "q_i": lambda fit: np.array([term.size for term in fit.problem.random.terms]),
    "REML": lambda fit: len(fit.problem.x_names) * fit.is_REML,
    "is_REML": lambda fit: fit.is_REML,
    "nAGQ": lambda fit: fit.whole.problem.nAGQ,
}


def component(fit: Fit, name: str | list[str]) -> Any:
    """Return a copy of one part, or a dict of several."""
    if isinstance(name, str) and name == "ALL":
        left_out = ["mmList"] * fit.problem.random.is_hand_made
        left_out += _FROM_LAMBDA * bool(_related_terms(fit))  # these can be dense, so only by name
        name = [each for each in _COMPONENTS if not (each in left_out or _obstacle(fit, each))]
    if isinstance(name, list | tuple):
        return {each: component(fit, each) for each in name}
    name = name_among(name.replace(".", "_") if isinstance(name, str) else name, _COMPONENTS, "name")
    if obstacle := _obstacle(fit, name):
        raise FitError(f"This model has no {name} in lme4's sense: {obstacle}.")
    for term in _related_terms(fit) if name in _FROM_LAMBDA else ():
        if len(term.levels) > _MAX_RELATED:
            raise FitError(
                f"{name} needs Lambda as a matrix, which can be dense among the {len(term.levels):,} "
                f"correlated levels of ({term.label}). It is formed for up to {_MAX_RELATED:,}."
            )
    return _COMPONENTS[name](fit)


def _obstacle(fit: Fit, name: str) -> str:
    """Say why one of lme4's parts has no meaning in a model, if it has none."""
    problem = fit.whole.problem
    if name in ("L", "perm", "RX", "RZX") and problem.further and not fit.is_lmm:
        return "its components are factorized together. ranef() and vcov() have what follows from that"
    if name in ("L", "perm", "RZX") and problem.control.is_iterative:
        return "the iterative solver makes no factorization. update() with solver='exact' in its control does"
    if name in ("L", "perm", "RZX") and problem.random.residual is not None:
        return "with no residual variance, the weights in H are infinite"
    if name == "Lind" and (related := _related_terms(fit)):
        return f"the levels of ({related[0].label}) are correlated, so Lambda's entries are not theta's"
    if name == "devcomp" and not (problem.is_profiled if problem.is_lmm else problem.is_plain):
        return "its criterion is not made of one sum of squares or deviance. See logLik() and glance()"
    return ""
