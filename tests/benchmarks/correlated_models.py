"""Seeded random models with series, fields, related levels, toep, rr, smooths, or no residual.

The term under test has the group `s`. Other terms have `g`, which is a copy of it, or `h`, which crosses it.
"""

from dataclasses import dataclass, replace

import merkit as mk
import numpy as np
import pandas as pd
from dense_model import Term, root
from dense_relations import ByDistance, Known, Pedigree
from response_models import WITH_TRIALS, Model, choose, draw_response

# Each family's link, intercepts, dispersion, and how often it is drawn.
FAMILIES = {
    "gaussian": ("identity", (0, 50), 0.5, 5),
    "poisson": ("log", (0, 2), 1, 2.5),
    "binomial": ("logit", (-1, 0.5), 1, 1.5),
    "nbinom2": ("log", (1, 2.5), 4, 1),
    "Gamma": ("log", (1,), 6, 0.7),
}
RANGES = (0.05, 0.5, 2, 2, 6, 6, 300)  # in units of the usual spacing


@dataclass
class Structured:
    """The term under test: its rows, its dense form with true parameters, and its text for each package."""

    rows: dict
    term: Term
    theta: np.ndarray
    text: str
    peer_text: str | None
    may_be_residual: bool = False


@dataclass
class CorrelatedModel(Model):
    kind: str
    term: Term | None  # None for a smooth, whose columns are merkit's
    peer_formula: str | None
    sigma: float | None
    distance_origin: float
    distance_unit: float
    y_unit: float

    @property
    def awkward_data(self):
        moved = {
            name: self.distance_unit * (self.data[name] + self.distance_origin)
            for name in ("east", "north", "time")
            if name in self.data
        }
        return super().awkward_data.assign(y=self.y_unit * self.data["y"], **moved)

    def log_jacobian(self, rank):
        return super().log_jacobian(rank) + (len(self.data) - self.REML * rank) * np.log(self.y_unit)

    @property
    def for_peer(self):
        return self.peer_formula and super().for_peer | {"formula": self.peer_formula}

    @property
    def options(self):
        relation = self.term and self.term.relation
        options = {} if self.sigma is None else {"sigma": self.sigma}
        if isinstance(relation, Pedigree):
            parents = (np.where(codes < 0, None, codes) for codes in (relation.sires, relation.dams))
            return options | {"relmat": {"s": mk.pedigree(np.arange(relation.levels), *parents)}}
        return options | (
            {"relmat": {"s": pd.DataFrame(relation.matrix)}} if isinstance(relation, Known) else {}
        )


def draw_points(rng, groups, count):
    """Each group has most of the points, or all. One time in four a point has two rows."""
    is_present = rng.random((groups, count)) < rng.choice([1, 1, 0.8])
    is_present[rng.integers(groups, size=count), np.arange(count)] = is_present[:, 0] = True
    repeats = rng.choice([1, 1, 1, 2])
    return *np.repeat(np.nonzero(is_present), repeats, axis=1), repeats == 1


def by_distance(rng, kind):
    is_series = kind in ("ar1", "ou")
    shapes = (
        [(1, 60), (2, 40), (4, 25), (10, 12), (6, 6), (25, 5)]
        if is_series
        else [(1, 60), (1, 30), (3, 25), (8, 12)]
    )
    groups, count = rng.permutation(shapes)[0]
    s, point, is_single = draw_points(rng, groups, count)
    own = [1 / rng.choice(RANGES)] + [rng.choice([0.3, 0.5, 1.5, 8])] * (kind == "mat")
    if kind == "ar1":
        places, own = np.arange(count)[:, None], [rng.choice([-0.95, -0.4, 0, 0.5, 0.8, 0.9, 0.995])]
    elif kind == "ou":
        shape = rng.choice([0.3, 1, 20])  # from bursts to nearly even steps
        places = (rng.gamma(shape, 1 / shape, (count, 1)) + 0.002).cumsum(axis=0).round(3)
    else:
        places = rng.uniform(0, count**0.5, (count, 2)).round(3)
    axes = {"ar1": ["visit"], "ou": ["time"]}.get(kind, ["east", "north"])
    relation = ByDistance(kind, np.repeat(np.arange(groups), count), np.tile(places, (groups, 1)))
    effects = "0 + factor(visit)" if kind == "ar1" else " + ".join(axes)
    return Structured(
        {"s": s, **dict(zip(axes, places[point].T, strict=True))},
        Term(s * count + point, np.ones((len(s), 1)), relation=relation),
        np.r_[1, own],
        f"{kind}({effects} | s)",
        f"{kind}(0 + point | s)",
        is_single,
    )


def by_visit(rng, kind):
    count = rng.choice([5, 8] if kind == "rr" else [3, 4, 6])
    s, visit, is_single = draw_points(rng, rng.choice([10, 15, 40]), count)
    term = Term(s, np.eye(count)[visit], kind, kind in ("toep", "cs") and rng.random() < 0.4)
    theta = rng.uniform(0.5, 1.5, term.n_theta)
    if kind in ("toep", "cs", "ar1"):
        sds = 1 if term.hom else count
        theta[sds:] = rng.uniform(-0.15, 0.95, term.n_theta - sds) / np.arange(1, term.n_theta - sds + 1)
    else:
        term.rank = rng.choice([1, 2, 2, 3]) * (kind == "rr")
        theta = rng.normal(0.3, 0.6, term.n_theta)
    argument = f", d = {term.rank}" if kind == "rr" else f", hom = {str(bool(term.hom)).upper()}"
    has_peer = not term.hom and kind != "ar1"
    return Structured(
        {"s": s, "visit": visit},
        term,
        theta,
        f"{kind}(0 + factor(visit) | s{argument})",
        f"{kind}(0 + point | s{argument * (kind == 'rr')})" if has_peer else None,
        is_single and kind != "rr",
    )


def by_descent(rng, kind):
    count = rng.choice([30, 60, 120])
    if kind == "pedigree":
        size = count // rng.choice([3, 6])
        parents = (np.arange(count) // size - 1) * size + rng.integers([[3], [size]], size=(2, count))
        relation = Pedigree(*np.where((parents < 0) | (rng.random((2, count)) < 0.1), -1, parents))
    else:  # from markers, which may be fewer than the levels, in any units
        markers = rng.normal(size=(count, rng.choice([8, 40, 300]))) + rng.choice([0, 1])
        relation = Known(markers @ markers.T / markers.shape[1] * rng.choice([1, 1, 1e-6, 1e4]))
    s = np.repeat(np.flatnonzero(rng.random(count) < 0.85), rng.choice([1, 2, 3]))
    z = rng.normal(size=len(s))
    width = 2 if len(s) > count and rng.random() < 0.4 else 1
    theta = np.array([1, 0.2, 0.4])[: 2 * width - 1] / np.sqrt(np.diag(relation.matrix).mean())
    term = Term(s, np.column_stack([z**0, z])[:, :width], relation=relation)
    return Structured({"s": s, "z": z}, term, theta, "(1 + z | s)" if width == 2 else "(1 | s)", None)


def by_curve(rng, kind):
    n = rng.choice([40, 100, 250])
    time = rng.beta(rng.choice([1, 0.6]), rng.choice([1, 3]), n)
    waves = np.sin(np.outer(time, rng.choice([0.1, 3, 7, 20], 2)) + rng.uniform(0, 6, 2))
    basis = rng.choice(["tp", "tp", "cr", "cc"])
    text = f's(time, bs = "{basis}", k = {rng.choice([6, 10, 20])})'
    return Structured(
        {"s": np.arange(n) % 8, "time": time},
        Term(np.zeros(n, int), waves, "diag", True),
        np.ones(1),
        text,
        None,
    )


# Each kind's design, its structure, and how often it is drawn.
KINDS = {
    **{name: (by_distance, name, often) for name, often in {"ar1": 3, "ou": 3, "exp": 2, "mat": 1.5}.items()},
    **{name: (by_visit, name, often) for name, often in {"toep": 2, "rr": 2, "us": 1, "cs": 0.5}.items()},
    "heterogeneous ar1": (by_visit, "ar1", 0.5),
    **{name: (by_descent, name, 1.2) for name in ("pedigree", "matrix")},
    "smooth": (by_curve, "smooth", 1.5),
}


def random_model(seed):
    rng = np.random.default_rng([15, seed])
    kind = choose(rng, {name: row[-1] for name, row in KINDS.items()})
    design, structure, _ = KINDS[kind]
    drawn = design(rng, structure)
    is_old = kind in ("us", "cs", "heterogeneous ar1")  # which are here for their use as the residual
    while is_old and not drawn.may_be_residual:
        drawn = design(rng, structure)
    family = "gaussian" if is_old else choose(rng, {name: row[-1] for name, row in FAMILIES.items()})
    link, intercepts, phi, _ = FAMILIES[family]
    is_linear = family == "gaussian"
    # With one row for each effect, toep can imitate the residual, and so must be it.
    is_residual = is_linear and drawn.may_be_residual and (design is by_visit or rng.random() < 0.5)
    has_sigma = is_linear and not is_residual and rng.random() < 0.2
    has_zi = family == "poisson" and rng.random() < 0.2

    s = drawn.rows["s"]
    n = len(s)
    data = pd.DataFrame(
        {"g": s, "h": rng.permutation(np.arange(n) % 6), "x": rng.normal(size=n), **drawn.rows}
    )
    data = data.assign(f=rng.integers(2, size=n), o=0.0, w=rng.integers(1, 9, n), size=rng.choice([1, 8]))
    may_nest = (design is by_distance and s.max() >= 3) or design is by_curve
    beside = choose(rng, {"": 3, "h": 1, "g": 1.5 * may_nest})
    size = rng.choice([0.3, 0.7, 1] if is_residual else [0, 0.3, 0.7, 0.7, 1])
    eta = rng.choice(intercepts) + 0.3 * data["x"].to_numpy() - 0.2 * data["f"].to_numpy()
    eta += size * root(drawn.term.among_rows(drawn.theta)) @ rng.normal(size=n)
    if beside:
        eta += rng.choice([0, 0.4, 0.8]) * rng.normal(size=n)[data[beside]]
    phi = 0 if is_residual else phi / np.sqrt(data["w"].to_numpy() ** has_sigma)
    y = draw_response(rng, family, link, eta if is_linear else eta.clip(-6, 6), phi, data["size"].to_numpy())
    data["y"] = np.where(has_zi & (rng.random(n) < 0.25), 0, y)

    start = (
        f"{'cbind(y, size - y)' if family in WITH_TRIALS else 'y'} ~ x + f + "
        + f"(1 | {beside}) + " * bool(beside)
    )
    model = CorrelatedModel(
        *(seed, family, link, start + drawn.text, "~ 1" if has_zi else None, "~ 0" if is_residual else None),
        nAGQ=1,
        REML=bool(is_linear and rng.random() < 0.6),
        weighted=bool(has_sigma),
        data=data,
        x_origin=0.0,
        x_unit=1.0,
        kind=kind,
        term=None if kind == "smooth" else drawn.term,
        peer_formula=start + drawn.peer_text if drawn.peer_text and not has_sigma else None,
        sigma=0.5 if has_sigma else None,
        distance_origin=rng.choice([0, 0, 2000, 1e5]),
        distance_unit=rng.choice([1, 1e-6, 1e3, 8.64e7]),
        y_unit=1,
    )
    return replace(model, y_unit=rng.choice([1, 1e-4, 1e5])) if is_linear and not has_sigma else model
