"""What to say to someone who types another package's name for something."""

from __future__ import annotations

from typing import Any

from merkit.errors import DataError, MerkitError

_NEGATIVE_BINOMIAL = "'negative_binomial', whose theta is 1 / alpha"
_FAMILIES = {
    "binomial": "'binomial'",
    "poisson": "'poisson'",
    "gaussian": "'gaussian'",
    "gamma": "'Gamma'",
    "inversegaussian": "'inverse_gaussian'",
    "negativebinomial": _NEGATIVE_BINOMIAL,
    "tweedie": "'tweedie'",
}
_FAMILY_NAMES = {
    "beta": "'beta_family'",
    "t": "'t_family'",
    "student": "'t_family'",
    "ordinal": "'cumulative'",
    "zip": "'poisson', with ziformula='~1'",
    "zigamma": "'Gamma', with ziformula='~1'",
    "negbin": "'negative_binomial'",
    "bernoulli": "'binomial'",
    "normal": "'gaussian'",
}

_COEFFICIENTS = "summary().coefficients"
# Those of statsmodels' results.
_ATTRIBUTES = {
    "params": "fixef()",
    "fe_params": "fixef()",
    "bse": f"{_COEFFICIENTS}['Std. Error']",
    "bse_fe": f"{_COEFFICIENTS}['Std. Error']",
    "tvalues": _COEFFICIENTS,
    "pvalues": _COEFFICIENTS,
    "conf_int": "confint()",
    "cov_params": "vcov()",
    "cov_re": "VarCorr()",
    "vcomp": "VarCorr()",
    "random_effects": "ranef()",
    "random_effects_cov": "ranef().condVar",
    "fittedvalues": "fitted()",
    "resid": "residuals()",
    "resid_response": "residuals('response')",
    "resid_pearson": "residuals('pearson')",
    "resid_deviance": "residuals('deviance')",
    "llf": "logLik()",
    "aic": "AIC()",
    "bic": "BIC()",
    "scale": "sigma() ** 2",
    "df_resid": "df_residual()",
    "get_prediction": "predict(se_fit=True, interval='confidence')",
    "get_influence": "influence()",
    "wald_test_terms": "anova()",
}


class UnknownAttributeError(MerkitError, AttributeError):
    """An attribute that a fit has under another name."""


def require_own_family(family: Any) -> None:
    """Refuse statsmodels' family objects, and other packages' names for our families."""
    kind = family if isinstance(family, type) else type(family)
    if kind.__module__.startswith("statsmodels"):
        ours = _FAMILIES.get(kind.__name__.casefold())
        advice = f"Use family={ours}" if ours else "merkit has no such family built in; see merkit.Family"
        raise DataError(
            f"{kind.__name__} is statsmodels' family. {advice}. A link is chosen as in "
            "merkit.binomial(link='probit')."
        )
    if isinstance(family, str) and (ours := _FAMILY_NAMES.get(family.casefold())):
        raise DataError(f"merkit's name for the family {family!r} is {ours}.")


def missing_attribute(name: str) -> AttributeError:
    """Return the error for an attribute that a fit lacks."""
    if name in _ATTRIBUTES:
        return UnknownAttributeError(
            f"A fit has no {name!r}, which is statsmodels' name. Use fit.{_ATTRIBUTES[name]}."
        )
    if name == "fit":
        return UnknownAttributeError("A fit has no 'fit': glmer and lmer return the model already fitted.")
    return UnknownAttributeError(f"A fit has no attribute {name!r}.")
