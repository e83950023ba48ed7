"""How far each curvature's Laplace fit is from quadrature, on pairs: the table in docs/families.md."""

import argparse
import warnings

import merkit as mk
import numpy as np

GROUPS = 1000
# The family, its intercept, the random intercept's SD, and sigma squared.
CASES = [
    (mk.Gamma("log"), 1, 0.7, 0.5),
    (mk.Gamma("identity"), 5, 0.8, 0.1),
    (mk.negative_binomial(link="log"), 1, 0.7, 1),
    (mk.negative_binomial(link="sqrt"), 3, 0.6, 1),
    (mk.negative_binomial(link="identity"), 12, 2.5, 1),
    (mk.inverse_gaussian("log"), 0, 0.5, 0.3),
    (mk.inverse_gaussian("inverse"), 2, 0.3, 0.2),
    (mk.inverse_gaussian("identity"), 3, 0.5, 0.03),
    (mk.gaussian("log"), 1, 0.4, 1),
    (mk.gaussian("inverse"), 1, 0.15, 0.04),
    (mk.binomial("logit"), 0, 1.5, 1),
    (mk.binomial("probit"), 0, 1, 1),
    (mk.binomial("cloglog"), -0.5, 1, 1),
]


def compare(family, intercept, sd, phi, seed):
    """Return, for each curvature, the intercept's error in standard errors and the SD's ratio."""
    rng, g = np.random.default_rng(seed), np.arange(2 * GROUPS) // 2
    mu = family.link.linkinv(intercept + sd * rng.normal(size=GROUPS)[g])
    source = (
        mk.negative_binomial(4 if family.link != "log" else 2)
        if family.name == "negative_binomial"
        else family
    )
    data = {"y": source.simulate(rng, mu, np.ones(len(g)), phi), "g": g}
    exact = mk.glmer("y ~ 1 + (1 | g)", data, family, nAGQ=31)
    row = []
    for curvature in ("expected", "observed"):
        fit = exact.update(nAGQ=1, control=mk.glmerControl(curvature=curvature))
        error = (fit.fixef().iloc[0] - exact.fixef().iloc[0]) / exact.vcov().iloc[0, 0] ** 0.5
        row += [abs(error), fit.getME("theta").iloc[0] / exact.getME("theta").iloc[0], fit.converged]
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", mk.MerkitWarning)
    print("Medians: the intercept's error and the SD's ratio, then the fits that converged")
    for case in CASES:
        rows = np.array([compare(*case, seed) for seed in seeds], dtype=float).reshape(-1, 2, 3)
        cells = (
            f"{np.median(r[:, 0]):5.2f} {np.median(r[:, 1]):5.2f} {r[:, 2].sum():3.0f}"
            for r in rows.swapaxes(0, 1)
        )
        print(
            f"{case[0].name:18} {case[0].link.name:9} expected {next(cells)}   observed {next(cells)}",
            flush=True,
        )
