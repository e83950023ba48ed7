"""Times merkit beside whichever of glmm, lme4, glmmTMB and GPBoost are installed, in a Markdown table.

A fit is timed from the data frame to the estimates and their standard errors, with default settings, in a
process of its own. Only the ratios within one run mean anything.
"""

import argparse
import importlib.util
import json
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import many
import merkit as mk
import numpy as np
from workloads import WORKLOADS

R_PACKAGES = ("lme4", "glmmTMB")
GENERAL_PEERS = ("glmm", *R_PACKAGES)
# Beyond plain fits: each one's task, workload, and the engines that can do it.
EXTRAS = {
    "bootstrap": ("bootstrap", "contraception", ["merkit"]),
    "many_responses": ("many", "genes", ["merkit"]),
    "profile": ("profile", "cbpp", ["merkit", "lme4"]),
    **{
        f"{name}_x10": ("tenfold", name, ["merkit"])
        for name in ("one_factor", "random_slopes", "nested", "series", "pedigree")
    },
}


def is_installed(engine):
    if engine not in R_PACKAGES:
        return importlib.util.find_spec(engine) is not None
    command = ["Rscript", "-e", f"library({engine})"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def fit_with_gpboost(data):
    """Fit the one model that it is asked for: a binary response, with two crossed intercepts."""
    import gpboost

    groups = np.column_stack([data[name].cat.codes for name in "ab"])
    model = gpboost.GPModel(group_data=groups, likelihood="bernoulli_logit")
    model.fit(y=data["y"].to_numpy(), X=np.column_stack([np.ones(len(data)), data["x1"]]))
    model.get_coef(std_err=True)
    return -float(model.get_current_neg_log_likelihood())


def fit_with(engine, workload, data):
    if engine == "glmm":
        import glmm

        options = {"nagq": workload.nAGQ, "satterthwaite": False, "anova_test": "Wald"}
        return float(glmm.fit(data, workload.formula, workload.family, **options).loglik), None
    if engine == "gpboost":
        return fit_with_gpboost(data), None
    options = {"dispformula": workload.dispformula}
    if workload.solver != "exact":
        options["control"] = mk.glmerControl(solver=workload.solver)
    if workload.pedigree:
        options["relmat"] = {workload.pedigree[0]: mk.pedigree(*(data[name] for name in workload.pedigree))}
    if workload.family == "gaussian":
        fit = mk.lmer(workload.formula, data, **options)
    else:
        family = getattr(mk, workload.family)(link=workload.link) if workload.link else workload.family
        fit = mk.glmer(workload.formula, data, family, nAGQ=workload.nAGQ, **options)
    fit.vcov()
    return fit.logLik(), fit


def prepare(engine, task, name):
    """Return the work to be timed, as a function that returns a log-likelihood."""
    if task == "many":
        data, Y = many.genes(20_000)
        return lambda: mk.fit_many(many.FORMULA, data, Y, "nbinom2", terms="treated").logLik.sum()
    workload = WORKLOADS[name]
    data = workload.data(10 * workload.data.__defaults__[0]) if task == "tenfold" else workload.data()
    if task in ("fit", "tenfold"):
        return lambda: fit_with(engine, workload, data)[0]
    loglik, fit = fit_with(engine, workload, data)

    def use_fit():
        fit.profile() if task == "profile" else mk.bootMer(fit, mk.MerMod.fixef, 1000, seed=1, n_jobs=-1)
        return loglik

    return use_fit


def measure_here(engine, task, name):
    warnings.simplefilter("ignore")
    work, seconds = prepare(engine, task, name), []
    while (sum(seconds) < 3 and len(seconds) < 300) or (task == "tenfold" and len(seconds) < 3):
        start = time.perf_counter()
        loglik = work()
        seconds.append(time.perf_counter() - start)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": statistics.median(seconds), "loglik": loglik, "megabytes": megabytes}


def measure_apart(engine, task, name, limit):
    workload = WORKLOADS.get(name)
    if engine == "glmmTMB" and workload.nAGQ > 1:
        return ""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        command = [sys.executable, __file__, "--child", engine, task, name]
        if engine in R_PACKAGES:
            data = workload.data()
            data.to_csv(file.name, index=False)
            model = [
                ",".join(data.select_dtypes("category")),
                workload.formula,
                workload.family,
                str(workload.nAGQ),
                workload.dispformula or "~ 1",
            ]
            command = ["Rscript", Path(__file__).with_suffix(".R"), engine, task, file.name, *model]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return f"> {limit:g}"
    return json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else "failed"


def cells(results):
    """Return merkit's time and memory, the peers' times, and their best logLik less merkit's."""
    ours, *peers = results
    if isinstance(ours, str):
        return [ours]
    times = [
        peer if isinstance(peer, str) else f"{peer['seconds']:.3g} ({peer['seconds'] / ours['seconds']:.1f}×)"
        for peer in peers
    ]
    gaps = [peer["loglik"] - ours["loglik"] for peer in peers if not isinstance(peer, str)]
    return [f"{ours['seconds']:.3g}", f"{ours['megabytes']:.0f}", *times, f"{max(gaps):+.4f}" if gaps else ""]


def main():
    rows = {name: ("fit", name, workload.peers) for name, workload in WORKLOADS.items()} | EXTRAS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(rows)}")
    parser.add_argument("--peers", default="glmm,lme4,glmmTMB,gpboost")
    parser.add_argument("--limit", type=float, default=120, help="seconds before a peer is stopped")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure_here(*arguments.child)))
        return
    peers = [peer for peer in arguments.peers.split(",") if peer and is_installed(peer)]
    header = ["", "merkit, s", "MB", *(f"{peer}, s" for peer in peers), "peer's logLik less merkit's"]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in arguments.rows or rows:
        task, name, able = rows[row]
        results = [measure_apart("merkit", task, name, 3600)]
        results += [
            measure_apart(peer, task, name, arguments.limit)
            if peer in (GENERAL_PEERS if able is None else able)
            else ""
            for peer in peers
        ]
        print(f"| {' | '.join([row, *cells(results)])} |", flush=True)


if __name__ == "__main__":
    main()
