"""Fits seeded random models, and looks for a higher peak than each fit's.

Its rivals are L-BFGS-B, three random starts and a nested model. With --lme4, which needs Rscript with lme4
and jsonlite, so is lme4's optimum, judged on merkit's objective. lme4's fits are kept in the folder.
"""

import argparse
import json
import subprocess
import warnings
from contextlib import suppress
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
from random_models import random_model

MARGIN = 1e-4  # in log-likelihood


def lme4_fits(models, folder):
    if not (folder / "lme4.json").exists():
        described = [
            vars(model)
            | {
                "formula": model.formula,
                "linear": model.is_linear,
                "data": model.data.drop(columns="t").to_dict("list"),
            }
            for model in models
            if model.is_in_lme4
        ]
        (folder / "models.json").write_text(json.dumps(described, default=int))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    return {fit["seed"]: fit for fit in json.loads((folder / "lme4.json").read_text())}


def value_at_lme4(devfun, fit, theirs):
    """Return merkit's log-likelihood at lme4's estimates."""
    theta = np.array([theirs["theta"][name] for name in fit.getME("theta").index])
    beta = theirs["beta"] if devfun.nAGQ else []
    if len(theta) + len(beta) == len(devfun.lower):
        return -devfun(np.r_[theta, beta]) / 2
    # lme4 reports such a fit's theta relative to sigma, but uses it as it is: give it the better reading.
    return max(-devfun(np.r_[theta * scale, beta, theirs["dispersion"]]) / 2 for scale in (1, fit.sigma()))


def random_theta(rng, devfun, m):
    """Draw covariance parameters whose sizes scatter widely about those of the default start."""
    lower, upper, usual = devfun.lower[:m], devfun.upper[:m], devfun.start()[:m]
    is_correlation = np.isfinite(upper)
    theta = usual[lower == 0].mean() * np.exp(rng.normal(0.3, 1)) * rng.normal(size=m)
    theta[is_correlation] = 0.95 * rng.uniform(lower[is_correlation], 1)
    return np.where(lower == 0, np.abs(theta), theta)


def best_rival(model, fit):
    """Return the highest log-likelihood among L-BFGS-B, three random starts and a nested model."""
    rng, devfun, m = np.random.default_rng([1, model.seed]), model.devfun(), len(fit.getME("par"))
    rivals = [(model, {"control": model.control("L-BFGS-B")})]
    rivals += [(model, {"start": {"par": random_theta(rng, devfun, m)}}) for _ in range(3)]
    rivals += [(model.nested(), {})] if model.nested() else []
    best = -np.inf
    for rival, options in rivals:
        with suppress(mk.FitError, mk.DataError):
            best = max(best, rival.fit(**options).logLik())
    return best


def judge(model, theirs):
    row = {
        "seed": model.seed,
        "family": model.family,
        "link": model.link,
        "nAGQ": model.nAGQ,
        "curvature": model.curvature,
        "formula": model.formula,
        "rows": len(model.data),
    }
    if theirs:
        row |= {"lme4_failed": "error" in theirs, "lme4_warned": theirs.get("warned", False)}
    try:
        fit = model.fit()
    except mk.DataError as error:
        return row | {"refused": str(error)}
    except mk.FitError as error:
        return row | {"aborted": str(error)}
    row |= {"merkit": fit.logLik(), "converged": fit.converged, "singular": fit.isSingular()}
    row |= {
        "separated": bool(fit.optinfo.separated),
        "rival": best_rival(model, fit),
        "message": fit.optinfo.message,
    }
    if theirs and "error" not in theirs:
        row["lme4"] = value_at_lme4(model.devfun(), fit, theirs)
    return row


def beside_lme4(table, fitted, best):
    both = fitted["lme4"].notna()
    # lme4 has another objective where there is a dispersion or the curvature is the observed one, and is not
    # to be blamed for missing merkit's.
    model = fitted["family"] + " " + fitted["link"]
    is_canonical = model.isin(["binomial logit", "poisson log", "gaussian identity"])
    same = both & (
        is_canonical | fitted["family"].isin(["binomial", "poisson"]) & (fitted["curvature"] == "expected")
    )
    return {
        "merkit below lme4": (fitted["lme4"] > fitted["merkit"] + MARGIN, both.sum()),
        "lme4 aborted": (table["lme4_failed"].eq(True), table["lme4_failed"].notna().sum()),
        "lme4 below merkit, same objective": (
            same & (fitted["merkit"] > fitted["lme4"] + MARGIN),
            same.sum(),
        ),
        "  and by more than 0.01": (same & (fitted["merkit"] > fitted["lme4"] + 0.01), same.sum()),
        "  by more than 0.01, with no warning": (
            same & (fitted["merkit"] > fitted["lme4"] + 0.01) & fitted["lme4_warned"].eq(False),
            same.sum(),
        ),
        "lme4 warned of non-convergence": (same & fitted["lme4_warned"].eq(True), same.sum()),
        "  though it was at the optimum": (
            same & fitted["lme4_warned"].eq(True) & (best < fitted["lme4"] + MARGIN),
            same.sum(),
        ),
    }


def report(rows):
    table = pd.DataFrame(rows)
    table = table.assign(**{name: table.get(name, np.nan) for name in ("refused", "aborted", "lme4")})
    fitted = table[table["merkit"].notna()]
    best = fitted[["merkit", "rival", "lme4"]].max(axis=1)
    converged, separated = fitted["converged"].astype(bool), fitted["separated"].astype(bool)
    findings = {
        "merkit refused the data": (table["refused"].notna(), len(table)),
        "merkit aborted": (table["aborted"].notna(), len(table)),
        "merkit reported separation": (separated, len(fitted)),
        "merkit warned of non-convergence": (~converged & ~separated, len(fitted)),
        "  and no optimizer does better": (
            ~converged & ~separated & (best < fitted["merkit"] + MARGIN),
            len(fitted),
        ),
        "merkit converged below a rival": (
            converged & (fitted["rival"] > fitted["merkit"] + MARGIN),
            len(fitted),
        ),
        "  by more than 0.01": (converged & (fitted["rival"] > fitted["merkit"] + 0.01), len(fitted)),
    }
    if "lme4_failed" in table:
        findings |= beside_lme4(table, fitted, best)
    print(f"{len(table)} models, {fitted['singular'].sum()} of them singular")
    for label, (found, out_of) in findings.items():
        seeds = table.loc[found.index[found], "seed"].tolist()
        print(f"{label:42}{len(seeds):4} of {out_of:4}  {seeds if len(seeds) <= 30 else ''}")
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--lme4", action="store_true")
    parser.add_argument("--folder", type=Path, default=Path("build/campaign"))
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.models)
    folder = arguments.folder / f"{seeds.start}-{seeds.stop}"
    warnings.simplefilter("ignore", mk.MerkitWarning)
    models = [random_model(seed) for seed in seeds]
    folder.mkdir(parents=True, exist_ok=True)
    theirs = lme4_fits(models, folder) if arguments.lme4 else {}
    report([judge(model, theirs.get(model.seed)) for model in models]).to_csv(
        folder / "results.csv", index=False
    )


if __name__ == "__main__":
    main()
