"""Data with correlated effects, and dense calculations to hold their fits against."""

import numpy as np
import pandas as pd
from scipy import optimize


def relationships(sires, dams):
    """The tabular method, for parents that come before their children, with -1 for unknown."""
    A = np.zeros((len(sires) + 1,) * 2)  # the last row is the unknown parent's
    for child, (sire, dam) in enumerate(zip(sires, dams, strict=True)):
        A[child, :child] = A[:child, child] = (A[sire, :child] + A[dam, :child]) / 2
        A[child, child] = 1 + A[sire, dam] / 2
    return A[:-1, :-1]


def _herd():
    rng, size, founders = np.random.default_rng(3), 120, 20
    sires, dams = np.full(size, -1), np.full(size, -1)
    for child in range(founders, size):
        born = child // founders * founders
        sires[child], dams[child] = 2 * rng.integers(5) + born - founders, 2 * rng.integers(born // 2) + 1
    dams[::17] = -1
    A, ids = relationships(sires, dams), np.arange(1, size + 1)
    merit, slope = (np.linalg.cholesky(A) @ rng.normal(size=(size, 2))).T
    animal = np.repeat(np.arange(founders, size), 3)  # the founders have no records
    x = rng.normal(size=len(animal))
    records = pd.DataFrame({"animal": animal + 1, "x": x, "visit": np.tile([0, 1, 2], size - founders)})
    records["y"] = 1 + x + 1.5 * merit[animal] + 0.7 * x * slope[animal] + rng.normal(size=len(x))
    records["count"] = rng.poisson(np.exp(0.5 + 0.3 * x + 0.5 * merit[animal]))
    return pd.DataFrame({"id": ids, "sire": sires + 1, "dam": dams + 1}), pd.DataFrame(A, ids, ids), records


def _panel():
    rng, groups, k = np.random.default_rng(4), 30, 20
    series = rng.normal(size=(groups, k))
    for t in range(1, k):
        series[:, t] = 0.7 * series[:, t - 1] + 0.7 * series[:, t]
    rows = pd.DataFrame({"g": np.repeat(np.arange(groups), k), "t": np.tile(np.arange(k), groups)})
    rows["time"] = rows.t + rng.uniform(0, 0.5, len(rows))
    rows["across"], rows["x"] = rng.uniform(0, 2, len(rows)), rng.normal(size=len(rows))
    rows["visit"] = "v" + rows.t.astype(str)
    rows["y"] = np.sin(2 * rows.x) + 1.5 * series.ravel() + rng.normal(size=len(rows))
    rows["count"] = rng.poisson(np.exp(1 + 0.3 * rows.x + 0.6 * series.ravel()))
    return rows[rng.random(len(rows)) > 0.15].sample(frac=1, random_state=1)


PEDIGREE, A, HERD = _herd()
PANEL = _panel()
SERIES, VISITS = PANEL[PANEL.g < 8], PANEL[PANEL.t < 4]


def same(values):
    return np.equal.outer(*[np.asarray(values)] * 2) * 1.0


def apart(values):
    return np.abs(np.subtract.outer(*[np.asarray(values, dtype=float)] * 2))


def gls(rows, V, REML=True):
    """Return the log-likelihood of ``y ~ x`` with the covariance V, beta, and inv(V) times the residuals."""
    X, y = np.column_stack([np.ones(len(rows)), rows.x]), rows.y.to_numpy()
    weighted = np.linalg.solve(V, np.column_stack([X, y]))
    information = X.T @ weighted[:, :2]
    beta = np.linalg.solve(information, X.T @ weighted[:, 2])
    scaled = weighted[:, 2] - weighted[:, :2] @ beta
    deviance = np.linalg.slogdet(V)[1] + y @ scaled + (len(y) - 2 * REML) * np.log(2 * np.pi)
    return -(deviance + REML * np.linalg.slogdet(information)[1]) / 2, beta, scaled


def best_log_likelihood(rows, covariance, start, REML=True):
    found = optimize.minimize(lambda par: -gls(rows, covariance(*par), REML)[0], start, method="BFGS")
    return -found.fun


def estimates(fit):
    """Every parameter, under the names of ``confint``."""
    return fit._record.labelled
