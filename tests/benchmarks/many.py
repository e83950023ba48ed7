"""Times `fit_many` beside a loop of `refit` on the same responses, and prints a Markdown table.

The loop takes each fit's fixed effects, their covariance and its logLik, and makes no test. Only the ratios
within one run mean anything.
"""

import argparse
import time
import warnings

import merkit as mk
import numpy as np
import pandas as pd
from merkit import _core

FORMULA = "y ~ treated + x + (1 | subject)"
ROWS = {
    "nbinom2": ("nbinom2", {}),
    "nbinom2, n_jobs=-1": ("nbinom2", {"n_jobs": -1}),
    "nbinom2, LRT": ("nbinom2", {"test": "LRT"}),
    "poisson": ("poisson", {}),
    "gaussian": ("gaussian", {"ddf": None}),
    "gaussian, Satterthwaite": ("gaussian", {}),
}


def genes(count, subjects=20, size=10):
    """Return a design of 200 rows, and counts whose means, dispersions and effects differ by gene."""
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(subjects), size)
    data = pd.DataFrame({"subject": subject, "treated": subject % 2, "x": rng.normal(size=len(subject))})
    effects = rng.normal(size=(2, count)) * 0.5 * (rng.random((2, count)) < 0.1)
    eta = rng.uniform(0.5, 5, count) + data[["treated", "x"]].to_numpy() @ effects
    eta += (rng.normal(size=(subjects, count)) * rng.uniform(0.2, 0.8, count))[subject]
    theta = np.exp(rng.uniform(0, 2.5, count))
    return data, rng.negative_binomial(theta, theta / (theta + np.exp(eta))).astype(float)


def loop(data, Y, family, test=None, ddf="Satterthwaite", n_jobs=None):
    """Return the estimate, its error and the logLik for each response, with any slow test made as well."""
    first = data.assign(y=Y[:, 0])
    fit = mk.lmer(FORMULA, first) if family == "gaussian" else mk.glmer(FORMULA, first, family)
    smaller = fit.update(". ~ . - treated") if test == "LRT" else None
    rows = []
    for y in Y.T:
        own = fit.refit(y)
        rows.append((own.fixef().iloc[1], own.vcov().iloc[1, 1] ** 0.5, own.logLik()))
        if smaller is not None:
            smaller.refit(y).logLik()
        elif family == "gaussian" and ddf:
            own.hypothesis("treated = 0")
    return np.array(rows)


class CoreClock:
    """Stands in for the core's `fit_many`, and adds up the processor time inside it."""

    def __init__(self):
        self.function, self.seconds = _core.fit_many, 0.0

    def __call__(self, *arguments):
        start = time.process_time()
        results = self.function(*arguments)
        self.seconds += time.process_time() - start
        return results


def measure(data, Y, family, options, clock):
    Y = np.log1p(Y) if family == "gaussian" else Y
    count, clock.seconds = Y.shape[1], 0.0
    start, used = time.perf_counter(), time.process_time()
    table = mk.fit_many(FORMULA, data, Y, family, terms="treated", progress=False, **options)
    together, outside = time.perf_counter() - start, time.process_time() - used - clock.seconds
    start = time.perf_counter()
    estimate, error, logLik = loop(data, Y, family, **options).T
    apart = time.perf_counter() - start
    return [
        f"{together:.2f}",
        f"{apart:.2f} ({apart / together:.1f}×)",
        # Among workers the two overlap, and the clock cannot tell them apart.
        *("" if "n_jobs" in options else f"{1e6 * own / count:.0f}" for own in (clock.seconds, outside)),
        f"{np.nanmax(abs(table.estimate - estimate) / error):.0e}",
        f"{np.nanmax(logLik - table.logLik):.0e}",
        f"{(~table.converged).sum()}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {'; '.join(ROWS)}")
    parser.add_argument("--responses", type=int, default=20_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    data, Y = genes(arguments.responses)
    _core.fit_many = clock = CoreClock()
    header = ["", "fit_many, s", "loop, s", "core, µs each", "Python, µs each", "largest gap, SEs"]
    header += ["loop's largest gain in logLik", "not converged"]
    print(f"{_core.default_threads()} threads\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in arguments.rows or ROWS:
        measure(data, Y[:, :10], *ROWS[row], clock)  # so that imports are not timed
        print(f"| {' | '.join([row, *measure(data, Y, *ROWS[row], clock)])} |", flush=True)


if __name__ == "__main__":
    main()
