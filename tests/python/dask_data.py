"""Data for fits over a cluster, and the comparison with the same fit in one process."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose


def schools(n=3000, groups=150, seed=0):
    """Pupils in no order, in three classes of each school. `room` names a class across all schools."""
    rng = np.random.default_rng(seed)
    school, room = rng.integers(groups, size=n), rng.integers(3, size=n)
    x, z, f = rng.normal(size=n), rng.uniform(1, 5, n), rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2])
    effects = rng.normal(size=(2, groups))[:, school]
    eta = 0.3 + 0.5 * x + 0.3 * (f == "b") + 0.7 * effects[0] + 0.4 * effects[1] * x
    eta += 0.5 * rng.normal(size=(groups, 3))[school, room]
    y, trials, chance = eta + rng.normal(size=n), rng.integers(0, 6, n), 1 / (1 + np.exp(-eta))
    count = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))
    frame = pd.DataFrame(
        {
            "school": school,
            "class": room,
            "room": [f"r{a}-{b}" for a, b in zip(school, room, strict=True)],
            "x": x,
            "z": z,
            "f": f,
            "w": np.where(school % 11 == 0, 0, rng.uniform(0.5, 2, n)),
            "y": y,
            "passed": (rng.random(n) < chance).astype(int),
            "trials": trials,
            "wins": rng.binomial(trials, chance),
            "count": count,
            "inflated": count * (rng.random(n) > 0.3),
            "grade": np.digitize(y, [-1, 0, 1]),
        }
    )
    frame.loc[5::97, "x"] = np.nan
    return frame


def assert_same_fit(spread, local):
    assert spread.converged == local.converged
    assert (spread.nobs(), spread.npar()) == (local.nobs(), local.npar())
    assert list(spread.ngrps().items()) == list(local.ngrps().items())
    assert_allclose(spread.logLik(), local.logLik(), rtol=0, atol=1e-6)
    ours, theirs = spread.tidy(), local.tidy()
    assert list(ours["term"]) == list(theirs["term"])
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6, atol=1e-8)
    # A GLMM's come from the Hessian before the search's last short step, and the two searches differ.
    assert_allclose(ours["std.error"], theirs["std.error"], rtol=1e-6 if local.isLMM() else 2e-5)
    assert_same_printout(spread, local)


def assert_same_printout(spread, local):
    ours, theirs = (
        [line for line in str(fit).splitlines() if "Data:" not in line] for fit in (spread, local)
    )
    assert ours == theirs
