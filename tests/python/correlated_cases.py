"""Small unbalanced models of each correlated kind, with their covariances written out."""

from functools import cache
from typing import Any, NamedTuple

import merkit as mk
import numpy as np
import pandas as pd
from scipy import linalg, special
from textbook_answers import Textbook

ANIMALS = 120


def same(a, b, name):
    return a[name].to_numpy()[:, None] == b[name].to_numpy()


def distances(a, b, *names):
    return np.sqrt(sum((a[name].to_numpy()[:, None] - b[name].to_numpy()) ** 2.0 for name in names))


def at(matrix, a, b, name):
    return np.asarray(matrix)[np.ix_(a[name], b[name])]


def matern(d, rate, nu):
    x = np.sqrt(2 * nu) * rate * d.clip(min=1e-12)
    return np.where(d > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1.0)


def parents():
    """Twelve unrelated families of ten, with inbreeding. Each animal comes after its parents."""
    sires, dams = np.array([[-1, -1, -1, 0, 0, 0, 3, 3, 6, 6], [-1, -1, -1, 1, 1, 2, 4, 5, 7, -1]])
    firsts = np.repeat(np.arange(0, ANIMALS, 10), 10)
    return [np.where(np.tile(own, 12) < 0, -1, firsts + np.tile(own, 12)) for own in (sires, dams)]


@cache
def relationships():
    """By the tabular method. One more animal is unrelated, and the last row of zeros is an unknown parent."""
    A = np.zeros((ANIMALS + 2, ANIMALS + 2))
    for child, (sire, dam) in enumerate(zip(*parents(), strict=True)):
        A[child, :child] = A[:child, child] = (A[sire, :child] + A[dam, :child]) / 2
        A[child, child] = 1 + A[sire, dam] / 2
    A[ANIMALS, ANIMALS] = 1
    return A[:-1, :-1]


def pedigree():
    sires, dams = (pd.Series(own, dtype="Int64").mask(own < 0) for own in parents())
    return {"animal": mk.pedigree(np.arange(ANIMALS), sires, dams)}


def kinship():
    return {"animal": pd.DataFrame(relationships()[:-1, :-1])}


def unstructured(values, size):
    """From the SDs and correlations, in the order of the lower triangle by columns."""
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = values
    sd = matrix.diagonal()
    return (np.triu(matrix, 1) + np.triu(matrix, 1).T + np.eye(size)) * np.outer(sd, sd)


def ar1(p, a, b, name):
    return p[0] ** 2 * same(a, b, "g") * p[1] ** distances(a, b, name).astype(int)


def ou(p, a, b, *names):
    return p[0] ** 2 * same(a, b, "g") * np.exp(-p[1] * distances(a, b, *names))


def by_visit(matrix, a, b):
    return same(a, b, "id") * at(matrix, a, b, "visit")


def with_slopes(p, a, b):
    ours, theirs = (np.column_stack([np.ones(len(own)), own.x]) for own in (a, b))
    A = relationships().copy()
    A[-1, -1] = A.diagonal()[:-1].mean()  # a matrix gives a stranger its average variance
    return at(A, a, b, "animal") * (ours @ unstructured(p[:3], 2) @ theirs.T)


def loadings(p):
    matrix = np.zeros((2, 4))
    matrix[np.triu_indices(2, m=4)] = p[:7]
    return matrix.T @ matrix


def nothing(p, a, b):
    return np.zeros((len(a), len(b)))


class Case(NamedTuple):
    """`signal` and `residual` take the parameters in the order of confint, and two sets of rows."""

    terms: str
    truth: list[float]
    signal: Any
    residual: Any = None
    options: Any = dict
    cluster: str = "g"

    def noise(self, p, rows):
        if self.residual is not None:
            return self.residual(p, rows, rows)
        options = self.options()
        return np.diag(
            options.get("sigma", p[-1]) ** 2 / (rows.w if "weights" in options else np.ones(len(rows)))
        )


def no_residual():
    return {"dispformula": "~ 0"}


def repeated(terms, truth, matrix):
    return Case(terms, truth, nothing, lambda p, a, b: by_visit(matrix(p), a, b), no_residual, "id")


CASES = {
    "short ar1": Case("ar1(0 + factor(visit) | g)", [1.5, 0.7, 0.8], lambda p, a, b: ar1(p, a, b, "visit")),
    "long ar1": Case(
        "ar1(0 + factor(step) | g) + (1 | g)",
        [1.5, -0.7, 1.0, 0.8],
        lambda p, a, b: ar1(p, a, b, "step") + p[2] ** 2 * same(a, b, "g"),
        options=lambda: {"weights": "w"},
    ),
    "ou": Case("ou(time | g)", [1.5, 0.3, 0.6], lambda p, a, b: ou(p, a, b, "time")),
    "exp": Case("exp(east + north | g)", [1.5, 1.5, 0.5], lambda p, a, b: ou(p, a, b, "east", "north")),
    "mat": Case(
        "mat(east + north | 1)",
        [2.0, 5.0, 1.2, 0.3],
        lambda p, a, b: p[0] ** 2 * matern(distances(a, b, "east", "north"), p[1], p[2]),
        cluster="",
    ),
    "pedigree": Case(
        "(1 | animal)",
        [1.5, 0.8],
        lambda p, a, b: p[0] ** 2 * at(relationships(), a, b, "animal"),
        options=lambda: {"relmat": pedigree()},
    ),
    "related slopes": Case(
        "(1 + x | animal)", [1.5, 0.2, 1.2, 0.6], with_slopes, options=lambda: {"relmat": kinship()}
    ),
    "meta-analysis": Case(
        "(1 | id) + (1 | g)",
        [1.0, 1.2],
        lambda p, a, b: p[0] ** 2 * same(a, b, "id") + p[1] ** 2 * same(a, b, "g"),
        options=lambda: {"weights": "w", "sigma": 1},
    ),
    "rr": Case(
        "rr(0 + factor(visit) | id, d = 2)",
        [2.0, 1.0, -1.0, 0.5, 1.5, 1.0, -1.2, 0.5],
        lambda p, a, b: by_visit(loadings(p), a, b),
        cluster="id",
    ),
    "mmrm us": repeated(
        "us(0 + factor(visit) | id)",
        [1, 0.6, 0.4, 0.3, 1.5, 0.6, 0.4, 2, 0.6, 3],
        lambda p: unstructured(p, 4),
    ),
    "mmrm us with one variance": repeated(
        "us(0 + factor(visit) | id, hom = TRUE)",
        [2, 0.6, 0.4, 0.3, 0.6, 0.4, 0.6],
        lambda p: unstructured(p[[0, 1, 2, 3, 0, 4, 5, 0, 6, 0]], 4),
    ),
    "mmrm toep": repeated(
        "toep(0 + factor(visit) | id)",
        [1, 1.5, 2, 3, 0.5, 0.1, -0.2],
        lambda p: np.outer(p[:4], p[:4]) * linalg.toeplitz([1, *p[4:]]),
    ),
    "mmrm cs": repeated(
        "cs(0 + factor(visit) | id, hom = TRUE)",
        [2, -0.2],
        lambda p: p[0] ** 2 * linalg.toeplitz([1, *[p[1]] * 3]),
    ),
    "ou residual": Case(
        "ou(time | g) + (1 | g)",
        [1.0, 0.8, 1.5],
        lambda p, a, b: p[2] ** 2 * same(a, b, "g"),
        lambda p, a, b: ou(p, a, b, "time"),
        no_residual,
    ),
    "mmrm with sites": Case(
        "ar1(0 + factor(visit) | id) + (1 | g)",
        [1.0, 0.6, 1.5],
        lambda p, a, b: p[2] ** 2 * same(a, b, "g"),
        lambda p, a, b: by_visit(p[0] ** 2 * linalg.toeplitz(p[1] ** np.arange(4)), a, b),
        no_residual,
    ),
}


@cache
def rows():
    """Twelve groups of five subjects, with dropouts and missed visits, in no order."""
    rng, number = np.random.default_rng(5), np.arange(240)
    data = pd.DataFrame({"g": number // 20, "id": number // 4, "visit": number % 4, "step": number % 20})
    data["time"] = data.step + rng.uniform(size=240).round(2) * 0.9
    data["east"], data["north"], data["x"] = *rng.uniform(size=(2, 240)), rng.normal(size=240)
    data["w"], data["arm"] = rng.uniform(0.3, 3, 240), data.id % 2
    data["animal"] = 10 * data.g + rng.choice([1, 3, 4, 5, 6, 7, 8], 240)
    is_seen = (data.visit < rng.choice([1, 2, 3, 4, 4, 4, 4], 60)[data.id]) & (rng.uniform(size=240) > 0.1)
    return data[is_seen].sample(frac=1, random_state=1)


def new_rows():
    """Fitted points, others between and beyond them, relatives with no records, and a new group."""
    new = rows()[:10].reset_index(drop=True)
    new.loc[2:, "step"] = [-3, 20, 26, 7, 19, 0, 21, 4]
    new.loc[2:, "time"] = [-2.5, 21.0, 21.5, 7.95, 3.97, 3.99, 8.0, 9.0]
    new.loc[2:, "east"] = [0.5, 0.52, 1.3, -0.1, 0.2, 0.25, 0.7, 0.75]
    new.loc[2:, "animal"] = [0, 9, 12, 19, 29, 13, ANIMALS, ANIMALS]
    new.loc[2:, "g"], new.loc[8:, "id"] = [3, 3, 3, 0, 11, 11, 99, 99], 999
    new.loc[8:, "visit"] = [0, 1]
    return new


def columns(data):
    return np.column_stack([np.ones(len(data)), data.x, data.arm])


@cache
def fitted(name):
    """Return a case's data, its fit, and the textbook's model at that fit's variance parameters."""
    case, data, rng = CASES[name], rows(), np.random.default_rng(3)

    def covariance(p):
        return case.signal(p, data, data) + case.noise(p, data)

    noise = np.linalg.cholesky(covariance(np.array(case.truth))) @ rng.normal(size=len(data))
    data = data.assign(y=columns(data) @ [1, 0.5, 1] + noise)
    fit = mk.lmer(f"y ~ x + arm + {case.terms}", data, **case.options())
    parameters = fit._record.labelled.to_numpy()[:-3]
    return data, fit, Textbook(columns(data), data.y.to_numpy(), covariance, parameters)
