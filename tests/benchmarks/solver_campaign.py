"""Holds the iterative solver against the exact one on awkward designs, and prints a Markdown table.

Each figure is the worst over the seeds. The exit status is 1 if an estimate is off by 0.05 standard errors,
or a log-likelihood by 0.5.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, field

import merkit as mk
import numpy as np
import pandas as pd
from scipy.special import expit

INTERCEPTS, SLOPES = "(1 | a) + (1 | b)", "(x | a) + (x | b)"


@dataclass(frozen=True)
class Design:
    levels: tuple[int, int] = 800, 500
    rows: int = 8000
    family: str = "gaussian"
    sd: float = 0.7
    crossing: str = "even"
    terms: str = INTERCEPTS
    options: dict = field(default_factory=dict)


DESIGNS = {
    "REML": Design(),
    "binary": Design(family="binomial"),
    "sparse": Design((1500, 1500), 4000),
    "large variances": Design(sd=10),
    "sparse, large variances": Design((600, 600), 1600, sd=5),
    "counts, large variances": Design((400, 300), 3000, "poisson", 2),
    "uneven levels": Design((2000, 1000), crossing="uneven"),
    "local overlap": Design((600, 300), 4500, sd=1.5, crossing="local"),
    "nearly nested": Design((3000, 500), 15_000, sd=1.5, crossing="nearly nested"),
    "slopes": Design((500, 300), terms=SLOPES),
    "binary, slopes": Design((400, 200), 12_000, "binomial", terms=SLOPES),
    "three factors": Design(family="binomial", terms=f"{INTERCEPTS} + (1 | c)"),
    "nested and crossed": Design(terms=f"{INTERCEPTS} + (1 | d)"),
    "zero inflation": Design((500, 300), family="poisson", options={"ziformula": "~ (1 | b)"}),
}


def simulate(design, seed):
    rng, n, (first, second) = np.random.default_rng(seed), design.rows, design.levels
    a, b, x = rng.integers(first, size=n), rng.integers(second, size=n), rng.normal(size=n)
    if design.crossing == "uneven":
        a, b = (np.array([[first], [second]]) * rng.random((2, n)) ** 3).astype(int)
    elif design.crossing == "local":
        b = (a * second // first + rng.integers(6, size=n)) % second
    elif design.crossing == "nearly nested":
        b = np.where(rng.random(n) < 0.03, b, a * second // first)
    groups = {"a": a, "b": b, "c": rng.integers(300, size=n), "d": b % 14}

    def effects(name):
        return rng.normal(size=groups[name].max() + 1)[groups[name]]

    eta = 0.3 * x + design.sd * sum(effects(name) for name in groups if f"| {name})" in design.terms)
    if design.terms == SLOPES:
        eta += 0.4 * x * (effects("a") + effects("b"))
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.logistic(eta) > 0,
        "poisson": lambda: rng.poisson(np.exp(eta.clip(max=8))),
    }
    y = draws[design.family]()
    if "ziformula" in design.options:
        y = y * (rng.random(n) > expit(effects("b") - 1))
    return pd.DataFrame({"y": y.astype(float), "x": x, **groups})


def timed_fit(design, data, solver):
    formula, start = f"y ~ x + {design.terms}", time.perf_counter()
    options = {"control": mk.glmerControl(solver=solver, progress=False), **design.options}
    if design.family == "gaussian":
        fit = mk.lmer(formula, data, **options)
    else:
        fit = mk.glmer(formula, data, design.family, **options)
    return fit, time.perf_counter() - start


def compare(design, seed):
    data = simulate(design, seed)
    (found, seconds), (exact, exact_seconds) = (
        timed_fit(design, data, own) for own in ("iterative", "exact")
    )
    new = data.assign(a=data["a"].to_numpy()[::-1])

    def departure(errors):
        return np.abs(errors(found) / errors(exact) - 1).max()

    limits = exact.confint("Wald")
    shifts = (found.confint("Wald") - limits).abs().max(axis=1) / (limits.diff(axis=1).iloc[:, 1] / 3.92)
    return {
        "probes": found.optinfo.probes,
        "SE of logLik": found.optinfo.logLik_error,
        "logLik off by": abs(found.logLik() - exact.logLik()),
        "limits off by, SEs": shifts.max(),
        "modes' SDs, %": 100 * departure(lambda fit: fit.ranef().to_frame()["condsd"]),
        "predictions' SEs, %": 100 * departure(lambda fit: fit.predict(new, se_fit=True)["se"]),
        "times as long": seconds / exact_seconds,
        "unconverged": int(not found.converged),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"any of: {'; '.join(DESIGNS)}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments, has_missed = parser.parse_args(), False
    warnings.simplefilter("ignore", mk.SingularFitWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for number, name in enumerate(arguments.designs or DESIGNS):
        worst = pd.DataFrame([compare(DESIGNS[name], seed) for seed in seeds]).max()
        if not number:
            print(f"| | {' | '.join(worst.index)} |\n|{'---|' * (len(worst) + 1)}")
        cells = (f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in worst)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        has_missed |= (
            worst["logLik off by"] > 0.5 or worst["limits off by, SEs"] > 0.05 or worst["unconverged"] > 0
        )
    sys.exit(int(has_missed))


if __name__ == "__main__":
    main()
