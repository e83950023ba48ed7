"""What a fit holds, and the estimates that come straight from it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from merkit import _core
from merkit.errors import ConvergenceWarning, MerkitWarning, SeparationWarning, SingularFitWarning
from merkit.fit.estimates import SINGULAR_TOLERANCE, Estimates, OptInfo
from merkit.model.arguments import Floats, positive_number
from merkit.model.families import Family, as_family, negative_binomial
from merkit.model.links import covariate_argument
from merkit.model.problem import Problem


class FittedModel:
    """The part of `MerMod` that needs no other module.

    Attributes
    ----------
    optinfo : OptInfo
    """

    def __init__(
        self,
        problem: Problem,
        estimates: Estimates,
        optinfo: OptInfo,
        prototype: _core.merPredictor | None = None,
    ) -> None:
        self._problem, self._estimates, self.optinfo = problem, estimates, optinfo
        self._prototype = prototype  # only ever copied, for its symbolic analysis

    def __getstate__(self) -> dict[str, Any]:
        return {
            "_problem": self._problem,
            "_estimates": self._estimates,
            "optinfo": self.optinfo,
            "_prototype": None,
        }

    @property
    def converged(self) -> bool:
        """Whether the estimates are at an optimum, and finite. `optinfo` has the details."""
        return self.optinfo.converged

    @property
    def formula(self) -> str:
        """The model's formula."""
        return str(self._problem.design.formula)

    @property
    def family(self) -> Family:
        """The family and its link. A negative binomial has its estimate as ``theta``."""
        family = self._problem.family
        if isinstance(family, negative_binomial) and family.theta is None:
            alpha = self._estimates.dispersion
            family = family._with_theta(1 / alpha if alpha > 0 else math.inf)
        return as_family(family)

    def fixef(self) -> pd.Series[float]:
        """Return the fixed effects."""
        return pd.Series(self._estimates.beta, index=self._fixed_index, copy=True)

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects.

        It comes from the observed information of all parameters together, with any on the boundary held
        fixed; for an LMM and for ``nAGQ=0``, from RX.
        """
        return pd.DataFrame(self._estimates.vcov.copy(), self._fixed_index, self._fixed_index, copy=False)

    def logLik(self) -> float:
        """Return the log-likelihood, constants included; for REML, minus half its criterion."""
        return -self._estimates.criterion / 2

    def AIC(self) -> float:
        """Return Akaike's information criterion."""
        return self._estimates.criterion + 2 * self.npar()

    def BIC(self) -> float:
        """Return the Bayesian information criterion."""
        return self._estimates.criterion + math.log(self.nobs()) * self.npar()

    def sigma(self) -> float:
        """Return the residual standard deviation, or the root of the dispersion; 1 if the family has none."""
        return math.sqrt(self._estimates.dispersion) if self._problem.family.has_dispersion else 1.0

    def nobs(self) -> int:
        """Return the number of rows used, not counting any of weight zero."""
        return self._problem.response.nobs

    def npar(self) -> int:
        """Return the number of estimated parameters."""
        problem = self._problem
        return len(problem.x_names) + problem.random.n_theta + (problem.dispersion_name is not None)

    def df_residual(self) -> int:
        """Return the number of rows less the number of parameters."""
        return self.nobs() - self.npar()

    def ngrps(self) -> pd.Series[int]:
        """Return the number of levels of each grouping factor, less any whose weights are all zero."""
        random, weights = self._problem.random, self._problem.response.weights
        counts = {term.group: len(term.levels) for term in random.terms}
        if weights is not None and random.own_Z is None and not weights.all():
            counts = {design.group: len(np.unique(design.codes[weights > 0])) for design in random.designs}
        return pd.Series(counts)

    def isREML(self) -> bool:
        """Return whether the model was fitted by REML."""
        return bool(self._problem.REML)

    def isLMM(self) -> bool:
        """Return whether this is a linear mixed model."""
        return self._problem.is_lmm

    def isGLMM(self) -> bool:
        """Return whether this is a generalized linear mixed model."""
        return not self._problem.is_lmm

    def isSingular(self, tol: float = SINGULAR_TOLERANCE) -> bool:
        """Return whether some term's covariance matrix is singular, or within `tol` of it.

        Standard deviations are measured against the spread of the linear predictor, whatever the units of
        the data, and correlations against their bounds.
        """
        if tol == SINGULAR_TOLERANCE:
            return any(self._estimates.singular)
        return any(self._new_criterion().singular_terms(self._estimates.par, positive_number(tol, "tol")))

    @property
    def _fixed_index(self) -> pd.Index:
        return pd.Index(self._problem.x_names, dtype=object)

    @property
    def _effect_scale(self) -> float:
        """What Lambda is relative to: sigma in an LMM, and otherwise 1."""
        return self.sigma() if self._problem.is_lmm else 1.0

    @cached_property
    def _covariances(self) -> list[Floats]:
        """Each term's covariance matrix."""
        templates = self._problem.random.templates(self._estimates.theta)
        return [self._effect_scale**2 * template @ template.T for template in templates]

    @cached_property
    def _b(self) -> Floats:
        """The conditional modes, numbered by term, level and column."""
        return self._new_predictor().b()

    @cached_property
    def _mu(self) -> Floats:
        """The fitted means."""
        covariate = self._problem.response.covariate
        return np.asarray(
            self._problem.family.link.linkinv(self._estimates.eta, *covariate_argument(covariate))
        )

    @cached_property
    def _at_optimum(self) -> tuple[_core.merPredictor, _core.glmResp]:
        """A factorized predictor and a response at the estimates, which must be left as they are."""
        pp, resp = self._new_predictor(), self._problem.core_response()
        resp.dispersion = self._estimates.dispersion
        resp.updateMu(pp.linPred())
        pp.updateDecomp(self._problem.pirls_weights(resp))
        return pp, resp

    def _new_predictor(self) -> _core.merPredictor:
        """Return a predictor at the estimates, for the caller to use as it likes."""
        if self._prototype is None:
            self._prototype = self._problem.predictor()
        pp = self._prototype.copy()
        pp.setTheta(self._estimates.theta)
        pp.setBeta(self._estimates.beta)
        pp.setU(self._estimates.u)
        return pp

    def _new_criterion(self) -> _core.Criterion:
        """Return the fit's criterion, over objects of its own."""
        return self._problem.criterion(self._new_predictor(), self._problem.core_response())

    def _concerns(self) -> list[tuple[str, type[MerkitWarning]]]:
        """Return what the user should be told about this fit."""
        problem, estimates, info = self._problem, self._estimates, self.optinfo
        if info.separated:
            return [(info.message, SeparationWarning)]
        concerns: list[tuple[str, type[MerkitWarning]]] = []
        if not info.converged:
            advice = "See whether allFit() finds a better optimum, or simplify the model."
            concerns.append(
                (f"The fit did not converge: {info.optimizer} {info.message}. {advice}", ConvergenceWarning)
            )
        if any(estimates.singular):
            verdict = "This is the best fit, and it lies" if info.converged else "The search ended"
            message = f"Singular fit: {'; '.join(self._singular_terms())}. {verdict} on the boundary."
            concerns.append((message, SingularFitWarning))
        elif info.converged and not info.identified:
            message = (
                "The data do not identify every covariance parameter: other values fit equally well. "
                "Look for terms that group the rows alike, and for random slopes that are aliased or never "
                "vary within a group."
            )
            concerns.append((message, SingularFitWarning))
        if problem.dispersion_name == "nb_theta" and estimates.dispersion == 0:
            message = (
                "The negative binomial's theta is unbounded: the counts are not overdispersed, "
                "and this is the Poisson fit."
            )
            concerns.append((message, SingularFitWarning))
        return concerns

    def _singular_terms(self) -> list[str]:
        random = self._problem.random
        if random.pattern is not None:
            return ["a scale parameter of Lambda is zero"]
        return [
            f"the {'variance' if term.width == 1 else 'covariance matrix'} of ({term.label}) is "
            + ("zero" if term.width == 1 or not covariance.any() else "not of full rank")
            for term, covariance, singular in zip(
                random.terms, self._covariances, self._estimates.singular, strict=True
            )
            if singular
        ]
