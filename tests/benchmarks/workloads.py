"""What the benchmark fits: bundled data sets, and simulated ones of several shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from merkit import datasets


@dataclass(frozen=True)
class Workload:
    formula: str
    family: str
    data: Callable[..., pd.DataFrame]
    nAGQ: int = 1
    dispformula: str | None = None
    pedigree: tuple[str, str, str] | None = None  # the columns of the animal, its sire and its dam
    peers: tuple[str, ...] | None = None  # those that have the model, unless all general ones do
    solver: str = "exact"
    link: str | None = None


def simulated(family, groups, covariates=4, slopes=0):
    """Add normal covariates, an effect for each level of each column of `groups`, and a response."""
    rng, n = np.random.default_rng(2026), len(next(iter(groups.values())))
    x = rng.normal(size=(n, covariates))
    eta = x @ rng.uniform(-0.3, 0.3, covariates)
    for codes in groups.values():
        effects = rng.normal(size=(codes.max() + 1, 1 + slopes))[codes]
        eta += 0.6 * effects[:, 0] + 0.3 * (effects[:, 1:] * x[:, :slopes]).sum(axis=1)
    draws = {
        "binomial": lambda: rng.logistic(eta) > 0,
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gaussian": lambda: rng.normal(eta),
        "probit": lambda: rng.normal(eta) > 0,
        "cloglog": lambda: rng.exponential(size=n) < np.exp(eta),
        "negative_binomial": lambda: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "Gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
    }
    columns = {f"x{j + 1}": x[:, j] for j in range(covariates)} | {
        k: pd.Categorical(v) for k, v in groups.items()
    }
    return pd.DataFrame({"y": draws[family]().astype(float), **columns})


def levels(count, n, seed=0):
    return np.random.default_rng([count, seed]).integers(count, size=n)


def one_factor(n=1_000_000):
    return simulated("binomial", {"g": levels(n // 20, n)}, covariates=8)


def random_slopes(n=200_000):
    return simulated("poisson", {"g": levels(n // 40, n)}, slopes=2)


def nested(n=200_000):
    inner = levels(n // 20, n)
    return simulated("binomial", {"inner": inner, "outer": inner // 10})


def crossed(family, n=75_000):
    teacher = levels(1100, n)
    return simulated(
        family, {"student": levels(3000, n), "teacher": teacher, "school": teacher % 14}, covariates=1
    )


def users_by_items(count, n):
    return simulated("binomial", {"a": levels(count, n), "b": levels(count, n, 1)}, covariates=1)


def crossed_slopes():
    subject, item = np.divmod(np.arange(80 * 64), 64)
    return simulated("binomial", {"subject": subject, "item": item}, covariates=3, slopes=3)


def nearly_complete(words=560, places=420):
    """Almost every word is heard in every place."""
    cells = np.flatnonzero(levels(20, words * places) > 0)
    return simulated("gaussian", {"word": cells // places, "place": cells % places}, covariates=2, slopes=2)


def tiny_groups(n=500_000):
    return simulated("gaussian", {"g": levels(n // 4, n)}, covariates=1, slopes=1)


def of_family(draw, n=200_000):
    return simulated(draw, {"g": levels(n // 20, n)}, covariates=2)


def wide(n=100_000):
    return simulated("binomial", {"g": levels(5000, n), "f": levels(200, n)}, covariates=1)


def local_overlap(n=200_000, count=20_000):
    """Each level of one factor meets the 50 nearest of the other, under labels that hide that order."""
    a = levels(count, n)
    labels = np.random.default_rng(1).permutation(count)
    return simulated("binomial", {"a": a, "b": labels[(a + levels(50, n)) % count]}, covariates=1)


def series(n=100_000, groups=1):
    """Counts about an autoregression, at even steps `t`, or at uneven times that are about as far apart."""
    rng = np.random.default_rng(2026)
    g, t = np.divmod(np.arange(n), n // groups)
    state = np.convolve(rng.normal(0, 0.4, n + 99), 0.8 ** np.arange(100), "valid")
    x = rng.normal(size=n)
    y = rng.poisson(np.exp(1 + 0.2 * x + state)).astype(float)
    time = t + rng.uniform(0, 0.8, n)
    return pd.DataFrame({"y": y, "x1": x, "g": pd.Categorical(g), "t": pd.Categorical(t), "time": time})


def herd(n=10_000, generations=10):
    """One record for each animal. Each generation's sires are a fiftieth of the last, and mate at random."""
    rng, size = np.random.default_rng(2026), n // generations
    parents, merit = np.full((2, n), np.nan), rng.normal(size=n)
    for first in range(size, n, size):
        born = slice(first, first + size)
        chosen = first - size + rng.integers([[0], [size // 2]], [[size // 50], [size]], (2, size))
        parents[:, born] = chosen
        merit[born] = merit[chosen].mean(axis=0) + merit[born] / np.sqrt(2)
    x = rng.normal(size=n)
    y = 0.3 * x + 0.7 * merit + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x1": x, "animal": np.arange(n), "sire": parents[0], "dam": parents[1]})


def trial(subjects=1000, visits=8):
    """Errors that wander from visit to visit, and a quarter of the subjects dropping out."""
    rng = np.random.default_rng(2026)
    subject, visit = np.divmod(np.arange(subjects * visits), visits)
    errors = rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, visits)).cumsum(axis=1)
    factors = {"subject": subject, "visit": visit, "arm": subject % 2}
    table = pd.DataFrame(factors).astype("category").assign(y=0.1 * visit * (subject % 2) + errors.ravel())
    return table[visit <= rng.integers(4 * (visits - 1), size=subjects)[subject]]


def bundled(name, **columns):
    return datasets.load(name).assign(**columns)


def equals(column, value):
    return lambda data: (data[column] == value).astype(float)


WORKLOADS = {
    "one_factor": Workload("y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + (1 | g)", "binomial", one_factor),
    "random_slopes": Workload("y ~ x1 + x2 + x3 + x4 + (1 + x1 + x2 | g)", "poisson", random_slopes),
    "nested": Workload("y ~ x1 + x2 + x3 + x4 + (1 | outer) + (1 | inner)", "binomial", nested),
    "crossed": Workload(
        "y ~ x1 + (1 | student) + (1 | teacher) + (1 | school)", "binomial", partial(crossed, "binomial")
    ),
    "crossed_lmm": Workload(
        "y ~ x1 + (1 | student) + (1 | teacher) + (1 | school)", "gaussian", partial(crossed, "gaussian")
    ),
    "crossed_slopes": Workload(
        "y ~ x1 + x2 + x3 + (1 + x1 + x2 + x3 | subject) + (1 + x1 + x2 + x3 | item)",
        "binomial",
        crossed_slopes,
    ),
    "nearly_complete": Workload(
        "y ~ x1 + x2 + (1 + x1 + x2 | word) + (1 + x1 + x2 | place)", "gaussian", nearly_complete
    ),
    "tiny_groups": Workload("y ~ x1 + (1 + x1 | g)", "gaussian", tiny_groups),
    **{
        name: Workload("y ~ x1 + x2 + (1 | g)", family, partial(of_family, draw), link=link, peers=())
        for name, family, link, draw in [
            ("logit", "binomial", "logit", "binomial"),
            ("probit", "binomial", "probit", "probit"),
            ("cloglog", "binomial", "cloglog", "cloglog"),
            ("poisson", "poisson", "log", "poisson"),
            ("negative_binomial", "negative_binomial", "log", "negative_binomial"),
            ("gamma", "Gamma", "log", "Gamma"),
        ]
    },
    "wide": Workload("y ~ x1 + f + (1 | g)", "binomial", wide),
    "local_overlap": Workload("y ~ x1 + (1 | a) + (1 | b)", "binomial", local_overlap),
    **{
        name: Workload(
            "y ~ x1 + (1 | a) + (1 | b)",
            "binomial",
            partial(users_by_items, count, n),
            peers=("gpboost",),
            solver=solver,
        )
        for name, count, n, solver in [
            ("crossed_5k_exact", 5000, 200_000, "exact"),
            ("crossed_5k", 5000, 200_000, "iterative"),
            ("crossed_50k", 50_000, 1_000_000, "iterative"),
        ]
    },
    "panel": Workload("y ~ x1 + ar1(0 + t | g)", "poisson", partial(series, 20_000, 200), peers=("glmmTMB",)),
    "series": Workload("y ~ x1 + ar1(0 + t | 1)", "poisson", series, peers=()),
    "uneven_series": Workload("y ~ x1 + ou(time | 1)", "poisson", series, peers=()),
    "pedigree": Workload(
        "y ~ x1 + (1 | animal)", "gaussian", herd, pedigree=("animal", "sire", "dam"), peers=()
    ),
    "repeated": Workload(
        "y ~ arm * visit + us(0 + visit | subject)", "gaussian", trial, dispformula="~ 0", peers=("glmmTMB",)
    ),
    "verbagg": Workload(
        "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        "binomial",
        partial(bundled, "VerbAgg", y=equals("r2", "Y")),
    ),
    "toenail": Workload(
        "y ~ treatment * time + (1 | patientID)",
        "binomial",
        partial(bundled, "toenail", y=equals("outcome", "moderate or severe")),
        25,
    ),
    "grouseticks": Workload(
        "TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        "poisson",
        partial(bundled, "grouseticks"),
    ),
    "contraception": Workload(
        "y ~ age_s * ch + age2 + urban + (1 + urban | district)",
        "binomial",
        partial(bundled, "Contraception", y=equals("use", "Y"), age2=lambda data: data["age_s"] ** 2),
    ),
    "cbpp": Workload(
        "cbind(incidence, rest) ~ period + (1 | herd)",
        "binomial",
        partial(bundled, "cbpp", rest=lambda data: data["size"] - data["incidence"]),
    ),
    "sleepstudy": Workload(
        "Reaction ~ Days + (1 + Days | Subject)", "gaussian", partial(bundled, "sleepstudy")
    ),
}
