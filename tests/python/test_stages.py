import pickle

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, assert_identical
from lme4_fits import HERDS, LME4, SLEEP
from numpy.testing import assert_allclose
from rdata import load
from scipy import optimize, sparse, stats

X = np.column_stack([np.ones(len(DATA)), DATA["x"]])
Z = pd.get_dummies(DATA["g"], dtype=float).to_numpy()


def finish(parsed):
    if parsed.REML is not None:
        devfun = mk.mkLmerDevfun(parsed)
        return mk.mkMerMod(devfun, mk.optimizeLmer(devfun))
    devfun = mk.mkGlmerDevfun(parsed)
    opt = mk.optimizeGlmer(devfun)
    devfun = mk.updateGlmerDevfun(devfun, nAGQ=1)
    return mk.mkMerMod(devfun, mk.optimizeGlmer(devfun, start=opt))


def dense_lmm(X, V):
    """The maximum log-likelihood of DATA's y, whose covariance is sigma^2 (I + theta^2 V), and theta."""
    values, vectors = np.linalg.eigh(V)
    X, y = vectors.T @ X, vectors.T @ DATA["y"].to_numpy()

    def negative(theta):
        sd = np.sqrt(1 + theta**2 * values)
        errors = y - X @ np.linalg.lstsq(X / sd[:, None], y / sd, rcond=None)[0]
        return -stats.norm.logpdf(errors, scale=sd * np.sqrt(np.mean((errors / sd) ** 2))).sum()

    best = optimize.minimize_scalar(negative, bounds=(0, 10), options={"xatol": 1e-9})
    return -best.fun, best.x


def dense_poisson_deviance(X, U, beta):
    y, u = DATA["count"].to_numpy(), np.zeros(U.shape[1])
    for _ in range(30):
        mu = np.exp(X @ beta + U @ u)
        H = U.T * mu @ U + np.eye(len(u))
        step = np.linalg.solve(H, U.T @ (y - mu) - u)
        u += step / max(1, np.abs(step).max())
    return -2 * stats.poisson.logpmf(y, mu).sum() + u @ u + np.linalg.slogdet(H)[1]


def test_the_stages_give_lme4s_fits():
    herds = mk.glFormula(HERDS, load("cbpp"), family="binomial")
    for name, parsed in (("cbpp", herds), ("sleepstudy", mk.lFormula(SLEEP, load("sleepstudy")))):
        lme4, terms = LME4[name], parsed.reTrms
        assert_allclose(parsed.X, lme4["matrices"]["X"])
        assert_allclose(terms.Zt.toarray().T, lme4["matrices"]["Z"])
        assert list(terms.Lind + 1) == lme4["vectors"]["Lind"] and list(terms.Gp) == lme4["vectors"]["Gp"]
        assert_allclose(terms.Lambdat.data, terms.theta[terms.Lind])
        assert list(terms.flist) == list(terms.cnms) == list(lme4["ngrps"])
        assert len(parsed.fr) == len(parsed.X) and len(terms.lower) == len(terms.theta)
        fit = finish(parsed)
        assert fit.logLik() == pytest.approx(lme4["logLik"], abs=1e-6)
        assert_allclose(fit.predict(load(name), "response"), lme4["fitted"], rtol=1e-5)


def replace_X(parsed):
    parsed.X = parsed.X.assign(square=DATA["x"] ** 2)
    return np.column_stack([X, DATA["x"] ** 2]), Z


def share_membership(parsed):
    shared = 0.7 * Z + 0.3 * np.roll(Z, 1, axis=1)
    parsed.reTrms.Zt = sparse.csc_matrix(shared.T)
    return X, shared


def apply_kinship(parsed):
    root = np.linalg.cholesky(np.kron(np.eye(8), 0.5 + 0.5 * np.eye(3)))
    parsed.reTrms.Zt = root.T @ parsed.reTrms.Zt
    return X, Z @ root


def merge_levels(parsed):
    parsed.reTrms.Zt = (Z[:, :12] + Z[:, 12:]).T
    return X, Z[:, :12] + Z[:, 12:]


def tie_variances(parsed):
    parsed.reTrms.Lind[:] = 0
    return X, np.hstack([Z, Z * X[:, 1:]])


def changed(change, response, parse, **options):
    term = "(x || g)" if change is tie_variances else "(1 | g)"
    parsed = parse(f"{response} ~ x + {term}", DATA, **options)
    return parsed, *change(parsed)


each_change = pytest.mark.parametrize(
    "change", [replace_X, share_membership, apply_kinship, merge_levels, tie_variances]
)


@each_change
def test_changed_matrices_in_an_lmm(change):
    parsed, X, Z = changed(change, "y", mk.lFormula, REML=False)
    fit, (logLik, theta) = finish(parsed), dense_lmm(X, Z @ Z.T)
    assert fit.logLik() == pytest.approx(logLik, abs=1e-6)
    assert_allclose(fit.getME("theta"), [theta], rtol=1e-4)
    design = np.hstack([X, theta * Z])
    inverse = np.linalg.inv(design.T @ design + np.diag(np.arange(design.shape[1]) >= X.shape[1]))
    hat = design @ inverse @ design.T
    expected = np.column_stack([hat @ DATA["y"], fit.sigma() * np.sqrt(np.diag(hat))])
    assert_allclose(fit.predict(se_fit=True), expected, atol=1e-4)


@each_change
def test_changed_matrices_in_a_glmm(change, tmp_path):
    parsed, X, Z = changed(change, "count", mk.glFormula, family="poisson")
    fit = finish(parsed)
    par = np.r_[fit.getME("theta"), fit.fixef()]
    deviance = dense_poisson_deviance(X, par[0] * Z, par[1:])
    assert -2 * fit.logLik() == pytest.approx(deviance, abs=1e-6)
    for nearby in par + 2e-3 * np.vstack([np.eye(len(par)), -np.eye(len(par))]):
        assert dense_poisson_deviance(X, nearby[0] * Z, nearby[1:]) > deviance

    fit.save(tmp_path / "fit")
    for restored in (mk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_identical(restored, fit)
        for refused in (restored.update, lambda restored=restored: restored.predict(DATA)):
            with pytest.raises(mk.FitError, match="replaced between the stages"):
                refused()


@pytest.mark.parametrize("exact_gradient", [False, True])
def test_scipys_result_makes_the_fit(exact_gradient):
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(HERDS, load("cbpp"), "binomial")))
    bounds = optimize.Bounds(devfun.lower, devfun.upper)
    result = optimize.minimize(
        devfun, devfun.start(), jac=devfun.gradient if exact_gradient else None, bounds=bounds
    )
    fit = mk.mkMerMod(devfun, result)
    devfun(np.ones(5))  # which must not reach the fit
    assert fit.converged and fit.logLik() == pytest.approx(LME4["cbpp"]["logLik"], abs=1e-6)
    assert_allclose(fit.vcov(), LME4["cbpp"]["vcov"], rtol=1e-3)
    assert_allclose(fit.getME("b"), LME4["cbpp"]["vectors"]["b"], atol=1e-3)
    with pytest.warns(mk.ConvergenceWarning):
        assert not mk.mkMerMod(devfun, result.x + 0.1).converged


def test_pirls_by_hand():
    devfun = mk.mkGlmerDevfun(mk.glFormula("count ~ x + (1 | g)", DATA, "poisson"))
    pp, resp = devfun.pp, devfun.resp
    pp.setTheta([0.7])
    pp.setBeta([1.5, 0.2])
    for _ in range(25):
        resp.updateMu(pp.linPred())
        pp.updateDecomp(resp.workingWeights())
        pp.solve(resp.score(), uOnly=True)
        pp.installPars()
    expected = dense_poisson_deviance(X, 0.7 * Z, [1.5, 0.2])
    assert resp.Laplace(pp.ldL2(), pp.sqrL()) == pytest.approx(expected, abs=1e-8)
    assert mk.updateGlmerDevfun(devfun)([0.7, 1.5, 0.2]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("owner", "name", "value", "message"),
    [
        ("parsed", "X", X[:10], "144 rows used"),
        ("parsed", "X", X * np.nan, "missing or infinite"),
        ("parsed", "X", X[:, [0, 1, 1]], "linearly dependent"),
        ("parsed", "X", pd.DataFrame(X, DATA.index)[::-1], "another order"),
        ("parsed", "formula", "y ~ 1", "can be replaced"),
        ("reTrms", "Zt", Z, "a column for each of the 144 rows"),
        ("reTrms", "Zt", Z.T * np.nan, "not finite"),
        ("reTrms", "Zt", "Z", "matrix of numbers"),
        ("reTrms", "Z", Z, "Did you mean 'Zt'"),
        ("reTrms", "Lind", np.ones(24, dtype=int), "counting from 0"),
        ("reTrms", "Lind", np.full(24, -1), "counting from 0"),
        ("reTrms", "Lind", [0], "an integer in Lind for each"),
        ("reTrms", "Gp", [0, 5], "Set reTrms.Gp"),
        ("reTrms", "cnms", ["g"], "cnms must be a dict"),
        ("reTrms", "flist", None, "flist must be a dict"),
        ("reTrms", "lower", "low", "lower must be"),
        ("reTrms", "theta", [1, 2], "must have 1 value"),
    ],
)
def test_bad_replacements(owner, name, value, message):
    parsed = mk.lFormula("y ~ x + (1 | g)", DATA)
    with pytest.raises(mk.DataError, match=message):
        setattr(parsed if owner == "parsed" else parsed.reTrms, name, value)
        finish(parsed)


def test_stages_out_of_order():
    parsed = mk.glFormula("count ~ x + (1 | g)", DATA, "poisson")
    with pytest.raises(mk.DataError, match="use mkGlmerDevfun"):
        mk.mkLmerDevfun(parsed)
    with pytest.raises(mk.DataError, match="1 covariance parameters, then 2 fixed effects"):
        mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))([1.0])
