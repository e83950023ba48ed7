"""A search that shares nothing with merkit's but the criterion: SciPy's L-BFGS-B from scattered starts."""

import numpy as np
from dense_relations import ByDistance
from scipy import optimize

STARTS = 6
EVALUATIONS = 200


def scattered(rng, term, size):
    """Draw a term's parameters, and say which are rates. Those are drawn and searched as logarithms."""
    k, relation = term.values.shape[1], term.relation
    usual = np.diag(relation.matrix).mean() if hasattr(relation, "matrix") else 1
    theta = size / np.sqrt(usual) * np.exp(rng.normal(-0.5, 0.7)) * rng.uniform(0.3, 1, term.n_theta)
    is_rate = np.zeros(term.n_theta, bool)
    if term.structure in ("cs", "ar1", "toep"):
        sds = 1 if term.hom else k
        theta[sds:] = rng.uniform(-1 / k if term.structure == "cs" else -0.8, 0.9, term.n_theta - sds)
    elif term.structure in ("us", "rr"):
        rows, columns = np.triu_indices(k)
        theta[: term.n_template] *= np.where(rows == columns, 1, rng.choice([-1, 1], len(rows)))[
            : term.n_template
        ]
    if isinstance(relation, ByDistance):
        is_rate[1] = relation.name != "ar1"
        theta[1] = rng.uniform(-5, 4) if is_rate[1] else np.tanh(rng.uniform(-2.5, 3))
        theta[2:] = np.exp(rng.uniform(-1.5, 2.5))
    return theta, is_rate


def best_point(rng, devfun, par, terms, size):
    """Return the best point reached from starts that keep all of `par` but its theta."""
    found = []
    for _ in range(STARTS):
        theta, is_rate = map(
            np.concatenate, zip(*(scattered(rng, term, size) for term in terms), strict=True)
        )
        start = np.r_[theta, par[len(theta) :]]
        is_log = np.r_[is_rate, np.zeros(len(par) - len(theta), bool)]
        found.append(descend(devfun, start, is_log))
    return min(found, key=devfun)


def descend(devfun, start, is_log):
    def natural(point):
        return np.exp(point, out=point.copy(), where=is_log)

    def objective(point):
        par = natural(point)
        value, gradient = devfun.value_and_gradient(par)
        if not np.isfinite(value + gradient.sum()):
            return 1e6, np.zeros(len(par))
        return value, gradient * np.where(is_log, par, 1)

    bounds = optimize.Bounds(np.where(is_log, -20, devfun.lower), np.where(is_log, 12, devfun.upper))
    options = {"maxfun": EVALUATIONS, "ftol": 1e-10}
    return natural(
        optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )
