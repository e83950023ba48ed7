"""Profiles along ridges on which the likelihood is flat."""

import numpy as np
import pandas as pd
import pytest
from merkit import _core
from scipy import special


def optimized(y, X, groups, values, family, link):
    """Return a Laplace criterion with one unstructured term, and its optimum."""
    structure = _core.covariance_structure("us", values.shape[1], False)
    predictor = _core.merPredictor(X, [(groups.astype(np.int32), groups.max() + 1, values, structure)])
    response = _core.glmResp(y.astype(float), _core.builtin_family(family), _core.builtin_link(link))
    criterion = _core.glmer_criterion(predictor, response, 1, False, 1e-10)
    return criterion, criterion.optimize(None, 1e-5, 10_000, False, None)


@pytest.mark.parametrize("seed", [6, 7, 8])
def test_a_binary_deviance_stays_positive_at_huge_variances(seed):
    rng = np.random.default_rng(seed)
    g, f = np.repeat(np.arange(10), 6), np.tile([0, 0, 1, 1, 2, 2], 10)
    y = rng.random(60) < special.expit(3 * rng.normal(size=10)[g] + 2 - f)
    X = np.column_stack([np.ones(60), f == 1, f == 2])
    criterion, optimum = optimized(y, X, g, X, "binomial", "logit")
    # Each group's cell with one outcome of each kind costs at least -2 log(1 / 4).
    floor = 2 * np.log(4) * (y.reshape(30, 2).sum(axis=1) == 1).sum()
    for index in (6, 7, 8):
        values, reported = criterion.profile(optimum.par, index, 3.5, 0.4)
        assert values.min() > floor
        assert np.isfinite(reported[:, index]).all()


def limits(criterion, optimum, index):
    values, reported = criterion.profile(optimum.par, index, 2.5, 0.1)
    focal = reported[:, index]
    zeta = np.sign(focal - focal[0]) * np.sqrt(np.maximum(values - values[0], 0))
    return np.interp([-1.96, 1.96], zeta[np.argsort(focal)], np.sort(focal))


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("poisson", "log")])
def test_a_separated_level_leaves_the_other_profiles_as_they_are_without_it(family, link, level):
    rng = np.random.default_rng(1)
    g, f, x = np.repeat(np.arange(15), 12), np.tile([0, 1, 2], 60), rng.normal(size=180)
    eta = 0.5 * x + rng.normal(size=15)[g]
    y = (rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(180) < special.expit(eta)) * (
        f != level
    )
    fits = []
    for rows in (f >= 0, f != level):
        X = np.column_stack([np.ones(180), x])[rows]
        X = np.column_stack([X, pd.get_dummies(f[rows], drop_first=True)])
        fits.append(optimized(y[rows], X, g[rows], X[:, :1], family, link))
    assert fits[0][1].par.min() < -15
    # With the reference level separated, only the standard deviation and the slope keep their meaning.
    for index in (0, 2) if level == 0 else (0, 1, 2, 3):
        assert limits(*fits[0], index) == pytest.approx(limits(*fits[1], index), abs=1e-3)
