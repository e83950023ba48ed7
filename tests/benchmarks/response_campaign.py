"""Holds seeded random models for zeros, dispersion and the further families against glmmTMB and clmm.

Each peer's optimum is also judged on merkit's criterion, to tell a better optimum from another likelihood.
Where the two likelihoods differ, the tests' dense calculation says which is right.
It needs Rscript with glmmTMB, ordinal and jsonlite. Their fits are kept in the folder.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
from response_models import WITH_TRIALS, random_model
from scipy import special

sys.path.append(str(Path(__file__).parents[1] / "python"))
from dense_densities import DISPERSION_SLOPES, WITH_SCALE, row_log_likelihoods
from dense_joint import JointModel, Predictor, linear_criterion
from dense_model import Term

MARGIN = 1e-3  # in log-likelihood
POLE = 10  # a conditional variance of u, whose prior variance is 1, that shows H to be nearly singular
WHOLE = ("(Intercept)", "x")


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


def fit_model(model, data):
    if is_linear(model):
        return mk.lmer(model.formula, data, **arguments_of(model))
    return mk.glmer(model.formula, data, nAGQ=model.nAGQ, **arguments_of(model))


def devfun_of(model):
    if is_linear(model):
        return mk.mkLmerDevfun(mk.lFormula(model.formula, model.data, **arguments_of(model)))
    parsed = mk.glFormula(model.formula, model.data, **arguments_of(model))
    return mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed), model.nAGQ)


def peer_terms(model, fit, theirs, component):
    """Yield a component's terms in merkit's order, each with the factor of the peer's covariance."""
    known = {
        (frozenset(term["group"].split(":")), tuple(term["columns"])): term["covariance"]
        for term in theirs["terms"]
        if term["component"] == component
    }
    for term in fit.VarCorr(component=component).terms:
        groups, columns = frozenset(term.group.split(":")), tuple(term.cov.index)
        if component == "disp":
            covariance = [[0]]
        elif (groups, columns) in known:
            covariance = known[groups, columns]
        else:  # the peer writes || as one diagonal term
            k = WHOLE.index(columns[0])
            covariance = [[known[groups, WHOLE][k][k]]]
        sizes, axes = np.linalg.eigh(covariance)
        upper = np.linalg.qr(np.sqrt(sizes.clip(0))[:, None] * axes.T, mode="r")
        theta = np.where(np.diag(upper)[:, None] < 0, -upper, upper)[np.triu_indices(len(upper))]
        codes = model.data.groupby(sorted(groups)).ngroup().to_numpy()
        yield Term(codes, columns_of(model, columns)), theta


def columns_of(model, names):
    return model.data.assign(**{"(Intercept)": 1.0})[list(names)].to_numpy()


class PeerEstimates:
    """A peer's estimates, in the terms of merkit's criterion and of the tests' dense one."""

    def __init__(self, model, fit, theirs):
        self.model = model
        formulas = {"cond": model.formula, "zi": model.ziformula, "disp": model.dispformula}
        self.predictors = {
            component: Predictor(
                columns_of(model, fit.fixef(component=component).index),
                np.array(theirs[component]),
                model.data["o"].to_numpy() * ("offset" in text),
                list(peer_terms(model, fit, theirs, component)) if "|" in text else [],
            )
            for component, text in formulas.items()
            if text
        }
        constant = [] if model.dispformula else theirs.get("disp", [])
        self.d = np.exp(DISPERSION_SLOPES.get(model.family, 1) * np.array(constant))
        self.others = np.array(theirs["psi"])
        if model.family == "t_family":
            self.others = np.exp(-self.others)
        if model.family == "tweedie":
            self.others = np.clip(1 + special.expit(self.others), 1.001, 1.999)

    @property
    def par(self):
        theta = [theta for part in self.predictors.values() for _, theta in part.terms]
        betas = [part.beta for part in self.predictors.values()][is_linear(self.model) :]
        return np.concatenate(
            [*theta, *betas, self.d ** (0.5 if self.model.family in WITH_SCALE else 1), self.others]
        )

    def dense_figures(self):
        """Return the dense log-likelihood and the largest conditional variance of u, if a mode is found."""
        model, data = self.model, self.model.data
        y, w, d = data["y"].to_numpy(), data["w"].to_numpy() ** model.weighted, np.prod(self.d)
        if is_linear(model):
            variances = np.exp(2 * self.predictors["disp"].fixed)
            return {"dense": -linear_criterion(y, self.predictors["cond"], variances, model.REML) / 2}
        if model.family in WITH_TRIALS:
            y, w = y / data["size"].to_numpy(), data["size"].to_numpy()
        dense = JointModel(
            self.predictors,
            lambda etas: row_log_likelihoods(model.family, model.link, y, w, etas, d, self.others),
        )
        with suppress(AssertionError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            value = dense.laplace() if model.nAGQ == 1 else dense.integral()
            return {"dense": -value / 2, "variance": np.diag(np.linalg.inv(dense.at_mode()[1])).max()}
        return {}


def judge(model, theirs):
    row = {name: value for name, value in vars(model).items() if name != "data"}
    row |= {"rows": len(model.data), "peer": theirs.get("logLik"), "peer_seconds": theirs["seconds"]}
    row["peer_converged"] = theirs.get("converged")
    began = time.perf_counter()
    try:
        fit = fit_model(model, model.awkward_data)
        row |= {"seconds": time.perf_counter() - began, "easy": fit_model(model, model.data).logLik()}
    except mk.DataError as error:
        return row | {"refused": str(error)}
    except mk.FitError as error:
        return row | {"aborted": str(error)}
    row |= {
        "merkit": fit.logLik() + model.REML * np.log(model.x_unit),  # REML depends on the units of X
        "converged": fit.converged,
        "separated": bool(fit.optinfo.separated) and not fit.converged,
        "message": fit.optinfo.message,
    }
    if row["peer"] is not None:
        estimates = PeerEstimates(model, fit, theirs)
        row["at_peer"] = -devfun_of(model)(estimates.par) / 2
        if not abs(row["at_peer"] - row["peer"]) <= MARGIN or row["peer"] > row["merkit"] + MARGIN:
            row |= estimates.dense_figures()
    return row


def report(rows):
    table = pd.DataFrame(rows)
    table = table.assign(
        **{name: table.get(name, np.nan) for name in ("refused", "aborted", "dense", "variance")}
    )
    everything, fitted = table["seed"].notna(), table["merkit"].notna()
    both = fitted & table["peer"].notna()
    same_model = both & ~table["dispformula"].str.contains("|", regex=False, na=False)
    agree = (table["at_peer"] - table["peer"]).abs() <= MARGIN
    confirmed = (table["dense"] - table["at_peer"]).abs() <= MARGIN
    below = both & (table["peer"] > table["merkit"] + MARGIN)
    at_pole = table["variance"] > POLE
    is_error = ~at_pole & ~agree & confirmed & (table["at_peer"] <= table["merkit"] + MARGIN)
    findings = {
        "merkit refused the data": (table["refused"].notna(), everything),
        "merkit aborted": (table["aborted"].notna(), everything),
        "merkit reported separation": (table["separated"].eq(True), fitted),
        "merkit warned of non-convergence": (
            table["converged"].eq(False) & table["separated"].eq(False),
            fitted,
        ),
        "merkit's optimum depends on the units of x": (
            (table["easy"] - table["merkit"]).abs() > MARGIN,
            fitted,
        ),
        "the peer failed or ran out of time": (table["peer"].isna(), everything),
        "the criteria differ at the peer's estimates": (~agree, both),
        "  and the dense one is not merkit's": (~confirmed, both & ~agree),
        "the peer's logLik is higher": (below, both),
        "  by its own error": (is_error, below),
        "  at a pole": (at_pole, below),
        "    where it warned": (table["peer_converged"].eq(False), below & at_pole),
        "  otherwise": (~is_error & ~at_pole, below),
        "the peer is higher on merkit's criterion alone": (
            ~below & (table["at_peer"] > table["merkit"] + MARGIN),
            both,
        ),
        "the peer is lower by 0.01, on the same criterion": (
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
