"""Holds seeded random models for zeros, dispersion and the further families against glmmTMB and clmm.

Each peer's optimum is also judged on merkit's criterion, to tell a better optimum from another likelihood.
It needs Rscript with glmmTMB, ordinal and jsonlite. Their fits are kept in the folder.
"""

import argparse
import json
import subprocess
import time
import warnings
from contextlib import suppress
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
from response_models import random_model
from scipy import special

MARGIN = 1e-3  # in log-likelihood


def peer_fits(models, folder, seconds):
    def kept():
        answers = folder / "peers.jsonl"
        lines = answers.read_text().splitlines() if answers.exists() else []
        return {answer["seed"]: answer for answer in map(json.loads, lines)}

    done = kept()
    described = [
        vars(model) | {"dispformula": model.peer_dispformula, "data": model.data.to_dict("list")}
        for model in models
        if model.seed not in done
    ]
    if described:
        (folder / "models.jsonl").write_text("".join(json.dumps(model) + "\n" for model in described))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, str(seconds)], check=True)
    return kept()


def is_linear(model):
    return model.family == "gaussian" and not model.has_random_dispersion


def arguments_of(model):
    shared = {"weights": "w" if model.weighted else None, "dispformula": model.dispformula}
    if is_linear(model):
        return shared | {"REML": model.REML}
    return shared | {"family": getattr(mk, model.family)(link=model.link), "ziformula": model.ziformula}


def fit_model(model, data, *optimizer):
    if is_linear(model):
        return mk.lmer(model.formula, data, control=mk.lmerControl(*optimizer), **arguments_of(model))
    return mk.glmer(
        model.formula, data, nAGQ=model.nAGQ, control=mk.glmerControl(*optimizer), **arguments_of(model)
    )


def devfun_of(model):
    if is_linear(model):
        return mk.mkLmerDevfun(mk.lFormula(model.formula, model.data, **arguments_of(model)))
    parsed = mk.glFormula(model.formula, model.data, **arguments_of(model))
    return mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed), model.nAGQ)


def peer_theta(model, fit, theirs):
    """Return the Cholesky factors of the peer's covariances, in merkit's order. A term that it lacks is 0."""
    known = {
        (term["component"], frozenset(term["group"].split(":")), *term["columns"]): term["covariance"]
        for term in theirs["terms"]
    }
    formulas = {"cond": model.formula, "zi": model.ziformula, "disp": model.dispformula}
    theta = []
    for component in (name for name, text in formulas.items() if "|" in (text or "")):
        for term in fit.VarCorr(component=component).terms:
            key = component, frozenset(term.group.split(":")), *term.cov.index
            sizes, axes = np.linalg.eigh([[0]] if component == "disp" else known[key])
            upper = np.linalg.qr(np.sqrt(sizes.clip(0))[:, None] * axes.T, mode="r")
            theta.extend(np.where(np.diag(upper)[:, None] < 0, -upper, upper)[np.triu_indices(len(upper))])
    return theta


def value_at_peer(model, fit, theirs):
    """Return merkit's log-likelihood at the peer's estimates."""
    disp, psi = np.array(theirs.get("disp", [])), np.array(theirs["psi"])
    if not model.dispformula:
        is_inverted = model.family in ("nbinom2", "truncated_nbinom2", "betabinomial")
        disp = np.exp(disp * (-0.5 if model.family == "Gamma" else -1 if is_inverted else 1))
    if model.family == "t_family":
        psi = np.exp(-psi)
    if model.family == "tweedie":
        psi = np.clip(1 + special.expit(psi), 1.001, 1.999)
    beta = [] if is_linear(model) else theirs["cond"] + theirs.get("zi", [])
    return -devfun_of(model)(np.r_[peer_theta(model, fit, theirs), beta, disp, psi]) / 2


def best_rival(model):
    """Return the higher log-likelihood of the default optimizer and L-BFGS-B, on the easy data."""
    best = -np.inf
    for optimizer in ("quasi_newton", "L-BFGS-B"):
        with suppress(mk.MerkitError):
            best = max(best, fit_model(model, model.data, optimizer).logLik())
    return best


def judge(model, theirs):
    row = {name: value for name, value in vars(model).items() if name != "data"}
    row |= {"rows": len(model.data), "peer": theirs.get("logLik"), "peer_seconds": theirs["seconds"]}
    began = time.perf_counter()
    try:
        fit = fit_model(model, model.awkward_data)
    except mk.DataError as error:
        return row | {"refused": str(error)}
    except mk.FitError as error:
        return row | {"aborted": str(error)}
    row |= {
        "seconds": time.perf_counter() - began,
        "merkit": fit.logLik() + model.REML * np.log(model.x_unit),  # REML depends on the units of X
        "converged": fit.converged,
        "separated": bool(fit.optinfo.separated),
        "message": fit.optinfo.message,
        "rival": best_rival(model),
    }
    return row if row["peer"] is None else row | {"at_peer": value_at_peer(model, fit, theirs)}


def report(rows):
    table = pd.DataFrame(rows)
    table = table.assign(**{name: table.get(name, np.nan) for name in ("refused", "aborted")})
    everything, fitted = table["seed"].notna(), table["merkit"].notna()
    both = fitted & table["peer"].notna()
    same_model = both & ~table["dispformula"].str.contains("|", regex=False, na=False)
    agree = (table["at_peer"] - table["peer"]).abs() <= MARGIN
    findings = {
        "merkit refused the data": (table["refused"].notna(), everything),
        "merkit aborted": (table["aborted"].notna(), everything),
        "merkit reported separation": (table["separated"].eq(True), fitted),
        "merkit warned of non-convergence": (
            table["converged"].eq(False) & table["separated"].eq(False),
            fitted,
        ),
        "merkit below its own rivals": (table["rival"] > table["merkit"] + MARGIN, fitted),
        "the peer failed or ran out of time": (table["peer"].isna(), everything),
        "the criteria differ at the peer's estimates": (~agree, both),
        "merkit below the peer's logLik": (table["peer"] > table["merkit"] + MARGIN, both),
        "merkit below the peer, on merkit's criterion": (table["at_peer"] > table["merkit"] + MARGIN, both),
        "the peer below merkit by 0.01, criteria agreeing": (
            table["merkit"] > table["peer"] + 0.01,
            same_model & agree,
        ),
    }
    for label, (found, among) in findings.items():
        seeds = table.loc[found & among, "seed"].tolist()
        print(f"{label:50}{len(seeds):4} of {among.sum():4}  {seeds if len(seeds) <= 30 else ''}")
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=10000)
    parser.add_argument("--seconds", type=float, default=30, help="the peer's time for each model")
    parser.add_argument("--folder", type=Path, default=Path("build/responses"))
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.models)
    folder = arguments.folder / f"{seeds.start}-{seeds.stop}"
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", mk.MerkitWarning)
    models = [random_model(seed) for seed in seeds]
    theirs = peer_fits(models, folder, arguments.seconds)
    report([judge(model, theirs[model.seed]) for model in models]).to_csv(folder / "results.csv", index=False)


if __name__ == "__main__":
    main()
