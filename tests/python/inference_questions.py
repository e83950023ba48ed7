"""The questions of the inference campaign: merkit's answers, and how they are held against R's.

A case is plain JSON, so that R reads the same one. `tests/benchmarks/inference_designs.py` draws them.
"""

import warnings

import merkit as mk
import numpy as np
import pandas as pd

TESTS = ["estimate", "SE", "df", "lower.CL", "upper.CL", "p.value"]


def frame(columns):
    data = pd.DataFrame(columns)
    data["o"] = pd.Categorical(data["o"], ["low", "mid", "high"], ordered=True)
    data["date"] = pd.to_datetime(data["date"])
    data["span"] = pd.to_timedelta(data["span"], unit="D")
    return data


def fit_case(case):
    options = {"weights": "w"} if case["weighted"] else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        if case["family"] is None:
            return mk.lmer(case["formula"], frame(case["data"]), REML=case["REML"], **options)
        family = getattr(mk, case["family"])(link=case["link"])
        return mk.glmer(case["formula"], frame(case["data"]), family, **options)


def _means(table, variables):
    """Return the rows in the order of their labels, since R arranges nested factors otherwise."""
    labels = table[sorted(set(table) & set(variables))].astype(str).agg(" ".join, axis=1)
    return table.iloc[np.argsort(labels.to_numpy(), kind="stable"), -5:]


def questions(case, fit):
    """Return, for each question, a function that gives merkit's table of numbers."""
    new, specs, by, variables = frame(case["new"]), case["specs"], case["by"], list(case["data"])

    def means(**options):
        return fit.emmeans(specs, by, type="response", **options)

    def equations():
        names = fit.fixef().index[-2:]
        table = fit.hypothesis([f"`{names[0]}` + 2 * `{names[1]}` = 0", f"`{names[1]}` = 0"])
        return [*table[["estimate", "SE", "p.value"]].to_numpy().ravel(), table.attrs["joint"]["p.value"]]

    return {
        "predict": lambda: fit.predict(new, "response", "~0", se_fit=True),
        "predict_groups": lambda: fit.predict(new),
        "means": lambda: _means(means().to_frame(), variables),
        "proportional": lambda: _means(means(weights="proportional").to_frame(), variables),
        "pairs": lambda: means().pairs(level=0.95)[TESTS],
        "contrast": lambda: means().contrast(case["method"], adjust=case["adjust"])[TESTS],
        "interaction": lambda: fit.emmeans([specs, by]).contrast(interaction=["consec", "pairwise"])[TESTS],
        "trends": lambda: _means(fit.emtrends(specs, by, var="x").to_frame(), variables),
        "equations": equations,
        **{f"type_{kind}": lambda kind=kind: fit.anova(kind) for kind in (1, 2, 3)},
        "outer_factor": lambda: fit.anova(3).loc["a", ["NumDF", "F value"]],
        "kenward_roger": lambda: fit.summary("Kenward-Roger").coefficients,
        "ranova": lambda: fit.ranova()[["LRT", "Df", "Pr(>Chisq)"]][1:],
        "robust": lambda: fit.summary(vcov=case["robust"]).coefficients,
        "robust_joint": lambda: list(
            fit.hypothesis([f"`{name}`" for name in fit.fixef().index[-2:]], vcov=case["robust"])
            .attrs["joint"]
            .values()
        ),
        "robust_means": lambda: _means(means(vcov=case["robust"], ddf=None).to_frame(), variables),
    }


def differences(case, answers, fit=None):
    """Return, for each question on which merkit and R differ, both tables."""
    asked = questions(case, fit or fit_case(case))
    # R fits an LMM itself. It takes a GLMM's estimates from merkit, so that only rounding is left.
    tolerance = 2e-3 if case["family"] is None else 1e-5
    found = {}
    for name, answer in answers.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "With only .* clusters")
            ours = np.array(asked[name](), dtype=float)
        theirs = np.array(answer, dtype=float)
        ours = ours.reshape(theirs.shape) if ours.size == theirs.size else ours
        if ours.shape != theirs.shape or not agree(ours, theirs, max(tolerance, _rough(name, case))):
            found[name] = ours, theirs
    return found


def _rough(name, case):
    """Return the precision of R's own answer, where it has little."""
    if name == "contrast" and case["adjust"] == "mvt":
        return 2e-2  # Monte Carlo, on whole degrees of freedom
    return 1e-3 if name in ("pairs", "contrast") else 0  # its quantiles are found to 1e-4 and 5e-4


def agree(ours, theirs, tolerance):
    finite = np.where(np.isfinite(theirs), np.abs(theirs), 0)
    floor = 0.1 * np.median(finite, axis=0) + 1e-3 * (finite.max(axis=0) <= 1)
    scale = tolerance * floor + 1e-10  # NumPy 1 takes no array as atol
    return np.allclose(ours / scale, theirs / scale, rtol=tolerance, atol=1, equal_nan=True)
