"""The names of the functions that a formula may call, under R's spelling and Python's."""

from __future__ import annotations

from merkit.formula.messages import suggestion

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

NUMPY_NAMES = {
    **{name: name for name in ("abs", "sqrt", "exp", "expm1", "log2", "log10", "log1p", "floor", "trunc")},
    **{name: name for name in ("sign", "square", "cbrt", "exp2", "reciprocal", *_TRIGONOMETRIC)},
    **{f"a{name}": f"arc{name}" for name in _TRIGONOMETRIC},
    "ceiling": "ceil",
}
"""The functions of one number that NumPy computes, with its name for each."""
SCIPY_NAMES = {"plogis": "expit", "qlogis": "logit", "pnorm": "ndtr", "qnorm": "ndtri", "lgamma": "gammaln"}
"""The same for ``scipy.special``."""

# R's come first, so that a hint for POLY is poly and not Poly.
FUNCTION_NAMES = dict.fromkeys(
    (
        *NUMPY_NAMES,
        *SCIPY_NAMES,
        *("I", "offset", "c", "cbind", "log", "power", "round", "pmin", "pmax", "clip"),
        *("mean", "median", "min", "max", "sum", "var", "sd", "quantile", "np.var", "np.std"),
        *("ifelse", "is.na", "as.numeric", "as.double", "as.integer", "as.logical", "as.character"),
        *("as.factor", "as.ordered", "factor", "droplevels", "ordered", "relevel", "interaction", "cut"),
        *("scale", "center", "standardize", "poly", "ns", "bs", "dummy", "C"),
        *("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS"),
        *("Treatment", "Sum", "Helmert", "Poly", "Diff"),
    )
).keys()

_IN_NUMPY = {
    **{there: name for name, there in NUMPY_NAMES.items()},
    **{name: name for name in (*NUMPY_NAMES, "log", "power", "round", "clip", "quantile")},
    **{prefix + name: name for prefix in ("", "nan") for name in ("mean", "median", "min", "max", "sum")},
    # These divide by n where R's var and sd divide by n - 1.
    **{prefix + name: f"np.{name}" for prefix in ("", "nan") for name in ("var", "std")},
    "absolute": "abs",
    "fabs": "abs",
    "pow": "power",
    "around": "round",
    "rint": "round",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
    "isnan": "is.na",
    "array": "c",
}
_PYTHON_NAMES = {
    **{f"{module}.{there}": name for module in ("np", "numpy", "math") for there, name in _IN_NUMPY.items()},
    **{
        f"{module}.{there}": name
        for module in ("special", "scipy.special")
        for name, there in SCIPY_NAMES.items()
    },
    "math.lgamma": "lgamma",
    "pd.isna": "is.na",
    "pd.isnull": "is.na",
    "pow": "power",
}

_POINTERS = {
    **dict.fromkeys(("te", "ti", "t2"), "Tensor products are not fitted. s(x, z) is a thin plate surface."),
    **dict.fromkeys(("pspline", "lo"), "A penalized smooth is s(x)."),
    "gp": "A Gaussian process is mat(x + y | 1), or exp(x + y | 1).",
    "numFactor": "It can stand only for the coordinates of ou(), exp() or mat(). Elsewhere, use factor().",
    **dict.fromkeys(
        ("rcs", "cr", "nsk"), "ns(x, df) is a natural cubic spline too, with its own basis and default knots."
    ),
    "cc": 'A cyclic spline is s(x, bs = "cc").',
    **dict.fromkeys(
        ("lspline", "lsp"), "bs(x, knots = c(...), degree = 1) gives the same lines, with other coefficients."
    ),
    **dict.fromkeys(("pol", "polym"), "Polynomials are poly(x, degree), or poly(x, degree, raw = TRUE)."),
    "mo": "Monotonic effects are not fitted. An ordered() factor has a free effect for each level.",
    "Error": "Write the strata as random terms, such as (1 | subject).",
    "Surv": "Survival models are not fitted.",
    "ln": "The natural logarithm is log().",
    "logit": "The logit is qlogis().",
    **dict.fromkeys(("expit", "invlogit"), "The inverse of the logit is plogis()."),
    "std": "sd() divides by n - 1, and np.std() by n.",
    **dict.fromkeys(("paste", "paste0"), "interaction(a, b) combines factors."),
}


def canonical_name(written: str) -> str:
    """Return a function's own name: ``ns`` for ``splines::ns``, ``log`` for ``np.log``."""
    name = written.rpartition("::")[2]
    return _PYTHON_NAMES.get(name, name)


def describe_unknown(function: str) -> str:
    """Say that there is no such function, and what to write in its place."""
    has_module = function.startswith(("np.", "numpy.", "math."))
    module, dot, name = function.partition(".") if has_module else ("", "", function)
    known = _IN_NUMPY if has_module else FUNCTION_NAMES
    hint = suggestion(name, known, is_crowded=True).strip().replace("'", f"'{module}{dot}", 1)
    remedy = _POINTERS.get(name) or hint or "Compute it as a column of the data."
    return f"A formula has no function {function}(). {remedy}"
