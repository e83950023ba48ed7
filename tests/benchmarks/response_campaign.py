"""Holds seeded random models for zeros, dispersion and the further families against glmmTMB and clmm.

Each peer's optimum is also judged on merkit's criterion, to tell a better optimum from another likelihood.
Where the two likelihoods differ, the tests' dense calculation says which is right.
With --correlated the models have series, fields, related levels and the like. Their rivals are glmmTMB, where
it has the model, and a search from scattered starts, and the dense calculation judges every point.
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
import response_models
from response_models import WITH_TRIALS
from scipy import special

sys.path.append(str(Path(__file__).parents[1] / "python"))
import correlated_models
from dense_densities import DISPERSION_SLOPES, WITH_SCALE, row_log_likelihoods
from dense_joint import JointModel, Predictor, linear_criterion
from dense_model import DenseModel, Term, root
from multi_start import best_point

MARGIN = 1e-3  # in log-likelihood
POLE = 10  # a conditional variance of u, whose prior variance is 1, that shows H to be nearly singular
SELDOM = ("refused", "aborted", "dense", "variance", "search_dense")  # columns that no row may have
WHOLE = ("(Intercept)", "x")


def peer_fits(models, folder, seconds):
    def kept():
        answers = folder / "peers.jsonl"
        lines = answers.read_text().splitlines() if answers.exists() else []
        return {answer["seed"]: answer for answer in map(json.loads, lines)}

    done = kept()
    described = [model.for_peer for model in models if model.seed not in done and model.for_peer]
    if described and seconds:
        lines = [json.dumps(model, default=float) + "\n" for model in described]
        (folder / "models.jsonl").write_text("".join(lines))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, str(seconds)], check=True)
    return kept()


def is_linear(model):
    return model.family == "gaussian" and not model.has_random_dispersion


def arguments_of(model):
    shared = {"weights": "w" if model.weighted else None, "dispformula": model.dispformula} | model.options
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


def correlated_peer_terms(model, theirs):
    """The peer's terms, each as an unstructured one with the peer's covariance."""
    for term in theirs["terms"]:
        width, codes = len(term["columns"]), model.data[term["group"]].to_numpy()
        values = np.eye(width)[theirs["points"]] if term["group"] == "s" else np.ones((len(codes), 1))
        upper = np.linalg.qr(root(np.array(term["covariance"], float)).T, mode="r")
        yield Term(codes, values), upper[np.triu_indices(width)]


def own_terms(model, fit):
    """A correlated model's dense terms, in merkit's order."""
    for term in fit.VarCorr().terms:
        if term.group == "s":
            yield model.term
        elif term.group in model.data:
            yield Term(model.data[term.group].to_numpy(), np.ones((len(model.data), 1)))
        else:
            basis = fit.getME("Z").toarray()[:, fit.getME("Gp")[-2] :]
            yield Term(np.zeros(len(basis), int), basis, "diag", True)


class Estimates:
    """A point, in the terms of merkit's criterion and of the tests' dense one."""

    model: response_models.Model
    predictors: dict[str, Predictor]
    d: np.ndarray  # the dispersion, or empty
    others: np.ndarray

    def dense_figures(self):
        """Return the dense log-likelihood and the largest conditional variance of u, if a mode is found."""
        model, data = self.model, self.model.data
        y, w, d = data["y"].to_numpy(), data["w"].to_numpy() ** model.weighted, np.prod(self.d)
        if is_linear(model):
            disp = self.predictors.get("disp")
            variances = np.exp(2 * disp.fixed) if disp else d * (model.dispformula != "~ 0") / w
            with suppress(np.linalg.LinAlgError):
                return {"dense": -linear_criterion(y, self.predictors["cond"], variances, model.REML) / 2}
            return {}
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


class OwnEstimates(Estimates):
    """A correlated model's fit, or another point `par` of its criterion."""

    def __init__(self, model, fit, par=None):
        self.model, self.terms, self.others = model, list(own_terms(model, fit)), np.array([])
        X, zi = np.asarray(fit.getME("X")), fit.fixef(component="zi") if model.ziformula else []
        d = [fit.sigma() ** (-1 if model.family == "nbinom2" else 1)] * (model.family in ("Gamma", "nbinom2"))
        self.point = (
            np.r_[fit.getME("par"), [] if is_linear(model) else fit.fixef(), zi, d] if par is None else par
        )
        sizes = [term.n_theta for term in self.terms] + [X.shape[1] * (not is_linear(model)), len(zi)]
        *thetas, beta, zi, d = np.split(self.point, np.cumsum(sizes))
        self.d = (
            d ** (2 if model.family in WITH_SCALE else 1)
            if model.sigma is None
            else np.array([model.sigma**2])
        )
        self.predictors = {
            "cond": Predictor(X, beta, np.zeros(len(X)), list(zip(self.terms, thetas, strict=True)))
        }
        if model.ziformula:
            self.predictors["zi"] = Predictor(X[:, :1], zi, np.zeros(len(X)), [])

    def dense_figures(self):
        model, cond = self.model, self.predictors["cond"]
        if not is_linear(model) or model.dispformula or model.sigma:
            return super().dense_figures()
        y = model.data["y"].to_numpy()
        dense = DenseModel(y, cond.X, self.terms, "gaussian", "identity", y**0, cond.offset)
        return {"dense": -dense.linear(self.point, model.REML) / 2}


class PeerEstimates(Estimates):
    def __init__(self, model, fit, theirs):
        self.model = model
        terms = correlated_peer_terms(model, theirs) if "points" in theirs else None
        formulas = {"cond": model.formula, "zi": model.ziformula, "disp": model.dispformula}
        self.predictors = {
            component: Predictor(
                columns_of(model, fit.fixef(component=component).index),
                np.array(theirs[component]),
                model.data["o"].to_numpy() * ("offset" in text),
                list(terms or peer_terms(model, fit, theirs, component)) if "|" in text else [],
            )
            for component, text in formulas.items()
            if text not in (None, "~ 0")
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


def at_peer(model, fit, theirs, best):
    """Return merkit's log-likelihood at the peer's estimates, and the dense one if there is a dispute."""
    if theirs.get("logLik") is None:
        return {}
    estimates = PeerEstimates(model, fit, theirs)
    value = -devfun_of(model)(estimates.par) / 2
    is_settled = abs(value - theirs["logLik"]) <= MARGIN and theirs["logLik"] <= best + MARGIN
    return {"at_peer": value} | ({} if is_settled else estimates.dense_figures())


def at_rivals(model, fit, theirs, best):
    """Return the dense log-likelihood at a correlated model's fit, and wherever a rival is higher."""
    own, devfun = OwnEstimates(model, fit), devfun_of(model)
    size = model.data["y"].std() if model.dispformula else 1
    point = best_point(np.random.default_rng([1, model.seed]), devfun, own.point, own.terms, size)
    row = {"own_dense": own.dense_figures().get("dense"), "search": -devfun(point) / 2}
    if row["search"] > best + MARGIN:
        row |= {
            "search_dense": OwnEstimates(model, fit, point).dense_figures().get("dense"),
            "point": point,
        }
    if (theirs.get("logLik") or -np.inf) > best + MARGIN:
        row |= PeerEstimates(model, fit, theirs).dense_figures()
    return row | {"par": own.point}


def judge(model, theirs, rivals):
    row = model.settings
    row |= {"rows": len(model.data), "peer": theirs.get("logLik"), "peer_seconds": theirs.get("seconds")}
    row["peer_converged"] = theirs.get("converged")
    began = time.perf_counter()
    try:
        fit = fit_model(model, model.awkward_data)
        row["seconds"] = time.perf_counter() - began
        easy = fit_model(model, model.data)
    except mk.DataError as error:
        return row | {"refused": str(error)}
    except mk.FitError as error:
        return row | {"aborted": str(error)}
    row |= {
        "merkit": fit.logLik() + model.log_jacobian(len(fit.fixef())),
        "easy": easy.logLik(),
        "converged": fit.converged,
        "flat": not (fit.optinfo.identified or fit.isSingular()),
        "separated": bool(fit.optinfo.separated) and not fit.converged,
        "message": fit.optinfo.message,
    }
    return row | rivals(model, easy, theirs, row["merkit"])


def own_findings(table):
    """Each finding marks the models that show it, and those among which it is counted."""
    everything, fitted = table["seed"].notna(), table["merkit"].notna()
    return {
        "merkit refused the data": (table["refused"].notna(), everything),
        "merkit aborted": (table["aborted"].notna(), everything),
        "merkit reported separation": (table["separated"].eq(True), fitted),
        "merkit warned of non-convergence": (
            table["converged"].eq(False) & table["separated"].eq(False),
            fitted,
        ),
        "merkit's optimum depends on the units": ((table["easy"] - table["merkit"]).abs() > MARGIN, fitted),
        "the peer failed or ran out of time": (table["peer"].isna(), table["peer_seconds"].notna()),
    }


def correlated_findings(table):
    converged = table["converged"].eq(True)
    both = converged & table["peer"].notna()
    below = table["peer"] > table["merkit"] + MARGIN
    missed = table["search"] > table["merkit"] + MARGIN
    gap = table[["dense", "search_dense"]].max(axis=1) - table["merkit"]
    return {
        "it converged, but the dense calculation fails there": (table["own_dense"].isna(), converged),
        "  or gives another logLik": ((table["own_dense"] - table["easy"]).abs() > MARGIN, converged),
        "it found the criterion flat, off the boundary": (table["flat"].eq(True), converged),
        "the peer's logLik is higher": (below, both),
        "  and so is the dense one there": (table["dense"] > table["merkit"] + MARGIN, both & below),
        "the peer's is lower by 0.01": (table["merkit"] > table["peer"] + 0.01, both),
        "the search found a higher point": (missed, converged),
        "  and so is the dense one there ": (
            table["search_dense"] > table["merkit"] + MARGIN,
            converged & missed,
        ),
        "either rival's point is truly higher": (gap > MARGIN, converged),
        "  by more than 0.5": (gap > 0.5, converged & (gap > MARGIN)),
    }


def response_findings(table):
    fitted = table["merkit"].notna()
    both = fitted & table["peer"].notna()
    same_model = both & ~table["dispformula"].str.contains("|", regex=False, na=False)
    agree = (table["at_peer"] - table["peer"]).abs() <= MARGIN
    confirmed = (table["dense"] - table["at_peer"]).abs() <= MARGIN
    below = both & (table["peer"] > table["merkit"] + MARGIN)
    at_pole = table["variance"] > POLE
    is_error = ~at_pole & ~agree & confirmed & (table["at_peer"] <= table["merkit"] + MARGIN)
    return {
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


def report(rows, findings):
    table = pd.DataFrame(rows).astype({"peer": float})
    table = table.assign(**{name: np.nan for name in SELDOM if name not in table})
    for label, (found, among) in (own_findings(table) | findings(table)).items():
        seeds = table.loc[found & among, "seed"].tolist()
        print(f"{label:54}{len(seeds):4} of {among.sum():4}  {seeds if len(seeds) <= 30 else ''}")
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=10000)
    parser.add_argument(
        "--seconds", type=float, default=30, help="the peer's time for each model; 0 for no peer"
    )
    parser.add_argument("--correlated", action="store_true", help="draw models with correlated effects")
    parser.add_argument("--folder", type=Path, default=Path("build/responses"))
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.models)
    folder = arguments.folder / f"{'correlated-' * arguments.correlated}{seeds.start}-{seeds.stop}"
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", mk.MerkitWarning)
    source, rivals, findings = (
        (correlated_models, at_rivals, correlated_findings)
        if arguments.correlated
        else (response_models, at_peer, response_findings)
    )
    models = [source.random_model(seed) for seed in seeds]
    theirs = peer_fits(models, folder, arguments.seconds)
    rows = [judge(model, theirs.get(model.seed, {}), rivals) for model in models]
    report(rows, findings).to_csv(folder / "results.csv", index=False)


if __name__ == "__main__":
    main()
