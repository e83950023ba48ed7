"""Profiles and Wald intervals, against lme4 and against direct minimization of the deviance."""

import merkit as mk
import numpy as np
import pytest
from inference_cases import EXPECTED, HERDS
from merkit.inference.profiles.curve import Curve
from numpy.testing import assert_allclose
from rdata import load
from scipy import optimize

pytestmark = pytest.mark.filterwarnings("ignore::merkit.errors.SingularFitWarning")
CUTOFF = 1.959964
LMMS = {
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "Penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "Dyestuff2": "Yield ~ 1 + (1 | Batch)",
}


@pytest.fixture(scope="module")
def herds():
    return mk.glmer(HERDS, load("cbpp"), "binomial")


@pytest.mark.parametrize("name", EXPECTED["profiles"])
def test_profile_limits_match_lme4(name, herds):
    table = (herds if name == "herds" else mk.lmer(LMMS[name], load(name))).confint()
    expected = EXPECTED["profiles"][name]
    assert list(table.index) == list(expected)
    assert list(table) == ["2.5 %", "97.5 %"]
    assert_allclose(table, list(expected.values()), rtol=3e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "family", "nAGQ"),
    [
        (HERDS + " + (1 | obs)", "binomial", 1),
        (HERDS, "binomial", 7),
        ("size ~ period + (1 | herd)", mk.Gamma("log"), 1),
        ("incidence ~ period + (1 | herd)", mk.negative_binomial(), 1),
    ],
    ids=["two terms", "quadrature", "Gamma", "singular negative binomial"],
)
def test_the_deviance_rises_by_the_cutoff_at_each_limit(formula, family, nAGQ):
    data = load("cbpp").assign(obs=range(56))
    fit = mk.glmer(formula, data, family, nAGQ=nAGQ)
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(formula, data, family)), nAGQ)
    start = np.maximum(mk.optimizeGlmer(devfun).par, devfun.lower + 0.2)
    table = fit.confint()
    dispersion = [name for name in table.index if name in ("sigma", "nb_theta")]
    for place, name in enumerate([*table.index.drop(dispersion), *dispersion]):
        for limit in table.loc[name]:
            held = 1 / limit if name == "nb_theta" else limit
            bounds = [
                (held, held) if k == place else (low + 1e-6, None) for k, low in enumerate(devfun.lower)
            ]
            best = optimize.minimize(devfun.value_and_gradient, start, jac=True, bounds=bounds, tol=1e-12)
            zeta = np.sqrt(max(best.fun + 2 * fit.logLik(), 0))
            assert zeta < CUTOFF if held == 0 else zeta == pytest.approx(CUTOFF, abs=3e-3), name


def test_the_profile_is_a_table_and_a_monotone_curve_both_ways(herds):
    profile = herds.profile(["sd_(Intercept)|herd", "period2"], n_jobs=2)
    table = profile.to_frame()
    assert list(table) == [".zeta", "sd_(Intercept)|herd", *herds.fixef().index, ".par", ".focal"]
    for name, points in table.groupby(".par"):
        assert points[".zeta"].is_monotonic_increasing
        assert_allclose(points[".focal"], points[name])
        assert_allclose(profile.zeta(name, points[".focal"]), points[".zeta"], atol=1e-6)
        zeta = np.linspace(-3, 3, 61)
        assert_allclose(profile.zeta(name, profile.value(name, zeta)), zeta, atol=1e-8)
        assert profile.value(name, 0) == pytest.approx(profile.estimates[name])
        assert np.isnan(profile.value(name, 9))
    assert list(profile.confint(0.9, parm="beta_").index) == ["period2"]
    with pytest.raises(mk.DataError, match="larger zeta_max"):
        profile.confint(0.999999)


def test_an_unbounded_theta_has_an_infinite_upper_limit():
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(20), 8)
    data = {"g": group, "y": rng.binomial(30, 0.2 * np.exp(rng.normal(0, 0.3, 20))[group])}
    profile = mk.glmer_nb("y ~ 1 + (1 | g)", data).profile("nb_theta")
    lower, upper = profile.confint().loc["nb_theta"]
    assert upper == profile.estimates["nb_theta"] == np.inf
    assert profile.zeta("nb_theta", lower) == pytest.approx(-CUTOFF)


def test_the_correlation_of_a_zero_variance_can_be_anything():
    x = np.tile([-1.0, 0, 1, 0], 10)
    data = {"g": np.repeat(np.arange(10), 4), "x": x, "y": x + np.tile([1, -1, 1, -1], 10)}
    table = mk.lmer("y ~ x + (x | g)", data).confint(parm="theta_")
    assert table.loc["cor_x.(Intercept)|g"].tolist() == [-1, 1]
    assert table.loc["sd_x|g"].iloc[0] == 0 < table.loc["sd_x|g"].iloc[1]


def test_a_flat_profile_is_unbounded_and_a_broken_one_is_unknown():
    focal, everywhere = np.array([-1, 0, 1, 10, 100, 1000.0]), (-np.inf, np.inf)
    limits = Curve(focal, np.array([-1, 0, 0.8, 1.2, 1.21, 1.21]), 0, everywhere).limits(CUTOFF)
    assert_allclose(limits, [np.nan, np.inf])


def test_an_interval_spans_a_gap_in_the_confidence_set():
    curve = Curve(np.array([-1, -0.5, 0, 0.5, 1]), np.array([-3, -1, 0, 2.5, 1]), 0, (-1, 1))
    assert curve.limits(CUTOFF)[1] == 1
    assert curve.has_gap(CUTOFF)
    assert not curve.has_gap(2.8)


def test_a_profile_says_when_the_fit_was_not_the_optimum():
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(HERDS, load("cbpp"), "binomial")))
    with pytest.warns(mk.ConvergenceWarning):
        fit = mk.mkMerMod(devfun, [0.9, -1.4, -1, -1.1, -1.6])
    with pytest.warns(mk.ConvergenceWarning, match="not the optimum"):
        fit.profile("period2")


def test_a_rough_fit_is_profiled_by_laplace_and_says_so(herds):
    with pytest.warns(mk.MerkitWarning, match="nAGQ=0"):
        table = herds.update(nAGQ=0).confint()
    assert_allclose(table, list(EXPECTED["profiles"]["herds"].values()), rtol=3e-4)


def test_wald_limits_match_the_numerical_hessian(herds):
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(HERDS, load("cbpp"), "binomial")))
    par, steps = np.r_[herds.getME("theta"), herds.fixef()], 1e-3 * np.eye(5)
    hessian = [
        [sum(s * t * devfun(par + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    errors = np.sqrt(2 * np.linalg.inv(hessian).diagonal())
    assert_allclose(herds.confint("Wald"), par[:, None] + CUTOFF * np.outer(errors, [-1, 1]), rtol=1e-3)


def test_wald_limits_of_a_singular_fit_leave_out_the_random_effects():
    table = mk.lmer(LMMS["Dyestuff2"], load("Dyestuff2")).confint("Wald", 0.9)
    assert table["5 %"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wold"}, "'Wald'"),
        ({"level": 95}, "level"),
        ({"parm": "period9"}, "period9"),
        ({"parm": [1]}, "names, not positions"),
        ({"FUN": len}, "method='boot'"),
        ({"method": "boot", "boot_type": "bca"}, "bca"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_arguments_are_refused(herds, options, message):
    with pytest.raises(mk.DataError, match=message):
        herds.confint(**options)
