"""The iterative solver, against dense calculations and against the exact solver that those test elsewhere."""

import json
import pickle
import warnings
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import CROSSED_DATA, KINSHIP, WIDER_DATA, assert_identical, fit_of
from merkit import _core
from numpy.testing import assert_allclose
from scipy import optimize, special

ITERATIVE = mk.glmerControl(solver="iterative")
TERMS = "~ x + (1 | a) + (1 | b)"


@cache
def crossed(n=2000, sd=0.6, reach=None):
    """200 by 150 levels. With a `reach`, a level meets only so many neighbours."""
    rng = np.random.default_rng(n)
    a, c, x = rng.integers(200, size=n), rng.integers(6, size=n), rng.normal(size=n)
    b = (a * 3 // 4 + rng.integers(reach or 150, size=n)) % 150
    first, second = rng.normal(size=(2, 200))[:, a], rng.normal(size=(2, 150))[:, b]
    eta = 0.3 * x + sd * (first[0] + second[0])
    columns = {
        "y": rng.normal(eta),
        "sloped": rng.normal(eta + 0.4 * x * (first[1] + second[1])),
        "third": rng.normal(eta + rng.normal(size=6)[c] + rng.normal(size=10)[b % 10]),
        "uneven": rng.normal(eta, np.exp(0.3 * x)),
        "hit": 1.0 * (rng.logistic(eta) > 0),
        "count": rng.poisson(np.exp(1 + eta.clip(max=5))) * (rng.random(n) > special.expit(second[1] - 1)),
        "stars": np.digitize(rng.logistic(eta), [-1, 0, 1]),
    }
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": b % 10, "x": x, "w": 1.0 * (a % 9 > 0), **columns})


CASES = {
    "REML": (f"y {TERMS}", None, {}, {}),
    "sparse": (f"y {TERMS}", None, {"n": 500, "sd": 2.0}, {"REML": False}),
    "large variances": (f"y {TERMS}", None, {"sd": 30.0}, {}),
    "local": (f"y {TERMS}", None, {"reach": 8}, {}),
    "slopes": ("sloped ~ x + (x | a) + (x | b)", None, {}, {}),
    "nested and crossed": (f"third {TERMS} + (1 | c) + (1 | d)", None, {}, {}),
    "zero weights": (f"y {TERMS}", None, {}, {"weights": "w"}),
    "dispersion": (f"uneven {TERMS}", None, {}, {"dispformula": "~ x"}),
    "known sigma": (f"y {TERMS}", None, {}, {"sigma": 1}),
    "binary": (f"hit {TERMS}", mk.binomial("probit"), {}, {}),
    "nAGQ = 0": (f"hit {TERMS}", mk.binomial(), {}, {"nAGQ": 0}),
    "inflated": (f"count {TERMS}", mk.poisson(), {}, {"ziformula": "~ (1 | b)"}),
    "ordinal": (f"stars {TERMS}", mk.cumulative(), {}, {}),
}


@cache
def fitted(case, solver="iterative"):
    formula, family, shape, options = CASES[case]
    options = {"control": mk.glmerControl(solver=solver), **options}
    data = crossed(**shape)
    return mk.glmer(formula, data, family, **options) if family else mk.lmer(formula, data, **options)


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_exact_fit(case):
    found, exact = fitted(case), fitted(case, "exact")
    assert found.converged and 0 < found.optinfo.logLik_error < 0.15
    assert abs(found.logLik() - exact.logLik()) < min(0.5, 5 * found.optinfo.logLik_error)
    limits = exact.confint("Wald")
    errors = (limits.iloc[:, 1] - limits.iloc[:, 0]) / 3.92
    assert (found.confint("Wald").sub(limits).abs().max(axis=1) < 0.05 * errors).all()
    modes, expected = found.ranef().to_frame(), exact.ranef().to_frame()
    assert (abs(modes["condval"] - expected["condval"]) < 0.05 * expected["condsd"]).all()
    assert_allclose(modes["condsd"], expected["condsd"], rtol=0.03)


@pytest.mark.parametrize("case", ["REML", "sparse", "local", "slopes", "dispersion", "binary", "inflated"])
def test_predictions_have_errors_for_any_number_of_rows(case):
    data = crossed(**CASES[case][2])
    new = data.assign(a=data["a"].to_numpy()[::-1] + 20)  # new pairs, and some new levels
    for rows, options, tolerance in [
        (None, {}, 0.03),
        (new, {}, 0.03),
        (new, {"re_form": "~ (1 | b)" if case != "slopes" else "~ (x | b)"}, 0.03),
        (new.head(20), {}, 0.002),
    ]:
        found, exact = (
            fitted(case, solver).predict(rows, "response", se_fit=True, allow_new_levels=True, **options)
            for solver in ("iterative", "exact")
        )
        assert (abs(found["fit"] - exact["fit"]) < 0.05 * exact["se"]).all()
        assert_allclose(found["se"], exact["se"], rtol=tolerance)


def test_the_likelihood_is_the_dense_one_within_its_error():
    fit, data = fitted("sparse"), crossed(**CASES["sparse"][2])
    V = fit.sigma() ** 2 * np.eye(len(data))
    for group in "ab":
        V += fit.VarCorr()[group].iloc[0, 0] * np.equal.outer(*[data[group].to_numpy()] * 2)
    residuals = (data["y"] - fit.predict(re_form="~0")).to_numpy()
    dense = -(np.linalg.slogdet(2 * np.pi * V)[1] + residuals @ np.linalg.solve(V, residuals)) / 2
    assert fit.optinfo.probes > 8 and 1e-6 < abs(fit.logLik() - dense) < 4 * fit.optinfo.logLik_error


def test_the_parts_of_the_deviance_add_up():
    fit = fitted("binary")
    parts = fit.getME("devcomp")["cmp"]
    assert parts[["ldL2", "ussq", "drsum"]].sum() == pytest.approx(-2 * fit.logLik(), abs=1e-6)


def test_it_is_repeatable_on_any_number_of_threads():
    fits = [
        mk.lmer(f"y {TERMS}", crossed(), control=mk.lmerControl(solver="iterative", threads=threads))
        for threads in (1, 3)
    ]
    assert fits[0].logLik() == fits[1].logLik() == fitted("REML").logLik()


def test_the_reports_say_that_it_was_used():
    fit, exact = fitted("sparse"), fitted("sparse", "exact")
    words = f"iterative, {fit.optinfo.probes} probes; Monte Carlo SE of logLik {fit.optinfo.logLik_error:.2g}"
    for shown in (str(fit), str(fit.summary()), fit._repr_html_(), str(mk.model_table([fit, exact]))):
        assert words in shown
    assert fit.glance().loc[0, "logLik.error"] == fit.optinfo.logLik_error
    assert "iterative" not in str(exact.summary()) and "logLik.error" not in exact.glance()
    assert (exact.optinfo.probes, exact.optinfo.logLik_error) == (0, 0)


@pytest.mark.parametrize("terms", ["(1 | a)", "(1 | a) + (1 | c)"])
def test_a_small_remainder_is_exact(terms):
    fit, exact = (mk.lmer(f"third ~ x + {terms}", crossed(), control=own) for own in (ITERATIVE, None))
    assert fit.logLik() == pytest.approx(exact.logLik(), abs=1e-8) and "no Monte Carlo error" in str(fit)


def test_more_probes_give_less_error():
    fit = fitted("REML")
    more = fit.update(control=mk.lmerControl(solver="iterative", probes=250))
    assert more.optinfo.probes == 256 and more.optinfo.logLik_error < fit.optinfo.logLik_error / 2


def test_a_large_error_is_a_warning():
    """An optimizer outside merkit adds no probes."""
    devfun = mk.mkLmerDevfun(mk.lFormula(f"y {TERMS}", crossed(400, 8.0)), control=ITERATIVE)
    result = optimize.minimize(devfun.value_and_gradient, [5.0, 5.0], jac=True, tol=1e-9)
    with pytest.warns(mk.MerkitWarning, match="Monte Carlo standard error.*probes=32"):
        fit = mk.mkMerMod(devfun, result)
    assert fit.converged and fit.optinfo.logLik_error > 0.25 and "probes=32" in str(fit)
    assert "probes" in str(mk.model_table(fit))
    variances = fit.ranef().to_frame()["condsd"]
    assert (variances > 0).all()


def test_another_optimizer_gets_enough_probes():
    fit = fitted("sparse").update(control=mk.lmerControl("bobyqa", solver="iterative"))
    assert fit.converged and fit.optinfo.optimizer == "bobyqa" and fit.optinfo.logLik_error < 0.15


def test_the_stages_give_the_same_fit_and_then_leave_it_alone():
    parsed = mk.lFormula(f"y {TERMS}", crossed(500, 2.0), REML=False)
    devfun = mk.mkLmerDevfun(parsed, control=ITERATIVE)
    fit = mk.mkMerMod(devfun, mk.optimizeLmer(devfun))
    devfun.pp.probes = 8
    assert fit.logLik() == fitted("sparse").logLik()
    pd.testing.assert_frame_equal(fit.ranef().to_frame(), fitted("sparse").ranef().to_frame())
    assert fit.getME("devfun")(fit.getME("devarg")) == pytest.approx(-2 * fit.logLik(), abs=1e-7)


def test_copies_keep_the_probes_that_the_search_added(tmp_path):
    fit = fitted("sparse")
    fit.save(tmp_path / "fit")
    for copy in (mk.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_identical(copy, fit)
        assert copy.update(". ~ . - x").optinfo.probes == fit.optinfo.probes


def test_only_an_iterative_file_needs_the_third_version(tmp_path):
    for solver, version in [("exact", 1), ("iterative", 3)]:
        fitted("REML", solver).save(tmp_path / "fit")
        with np.load(tmp_path / "fit") as file:
            description = json.loads(file["fit.json"])
        assert description["version"] == version
        assert (
            ("solver" in description["control"])
            == ("logLik_error" in description["optinfo"])
            == (version > 1)
        )


def test_comparisons_show_their_error():
    fit, exact = fitted("sparse"), fitted("sparse", "exact")
    for compare, column in [
        (mk.MerMod.drop1, "LRT"),
        (mk.MerMod.ranova, "LRT"),
        (lambda own: mk.anova(own.update(". ~ . - x"), own), "Chisq"),
    ]:
        found, expected = compare(fit), compare(exact)
        assert "Monte Carlo SE of up to 0." in str(found) and "Monte Carlo" not in str(expected)
        assert_allclose(found[column], expected[column], atol=8 * fit.optinfo.logLik_error)
    assert fit.drop1().loc["x", "LRT"] == pytest.approx(exact.drop1().loc["x", "LRT"], abs=0.03)


def test_small_sample_tests_agree():
    for ddf in ("Satterthwaite", "Kenward-Roger"):
        found, exact = (fitted("REML", own).summary(ddf=ddf).coefficients for own in ("iterative", "exact"))
        assert_allclose(found[["Std. Error", "df"]], exact[["Std. Error", "df"]], rtol=2e-3)


@pytest.mark.parametrize("kind", ["iterative LMM", "iterative GLMM", "iterative, inflated"])
def test_no_method_builds_an_exact_predictor(kind, monkeypatch):
    built, real = [], _core.merPredictor

    def watched(*arguments, **options):
        built.append(options.get("iterative"))
        return real(*arguments, **options)

    fit = pickle.loads(pickle.dumps(fit_of(kind)))
    monkeypatch.setattr(_core, "merPredictor", watched)  # which has no from_sparse
    fit.predict(CROSSED_DATA, "response", se_fit=True)
    assert not {"L", "perm", "RZX"} & set(fit.getME("ALL"))
    fit.quantile_residuals(20), fit.drop1("x"), fit.ranova(), fit.summary(), fit.ranef().to_frame()
    assert built and all(built)


def test_robust_errors_of_crossed_clusters_agree():
    parts = [
        crossed(n).assign(
            site=n, a=lambda t: t["a"] + 1000 * t["site"], b=lambda t: t["b"] + 1000 * t["site"]
        )
        for n in range(1000, 1004)
    ]
    data = pd.concat(parts, ignore_index=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With only")
        found, exact = (
            mk.glmer(f"hit {TERMS}", data, "binomial", control=own).vcov(type="CR0", cluster="site")
            for own in (ITERATIVE, None)
        )
    assert_allclose(np.diag(found), np.diag(exact), rtol=0.01)


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ("ou(when | site)", {}, "correlates its levels"),
        ("(1 | g)", {"relmat": {"g": KINSHIP}}, "correlates its levels"),
        ("rr(0 + visit | g, d = 2)", {}, "reduced rank"),
    ],
)
def test_it_refuses_other_kinds_of_term(terms, options, reason):
    with pytest.raises(mk.DataError, match=f"{reason}. Use solver='exact'"):
        mk.lmer(f"y ~ x + {terms}", WIDER_DATA, control=ITERATIVE, **options)


def test_it_refuses_a_hand_made_Z():
    parsed = mk.lFormula(f"y {TERMS}", crossed())
    parsed.reTrms.Zt = 2 * parsed.reTrms.Zt
    with pytest.raises(mk.DataError, match="replaced between the stages"):
        mk.mkLmerDevfun(parsed, control=ITERATIVE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "cg"}, "solver"),
        ({"probes": 16}, "solver='iterative'"),
        ({"solver": "iterative", "probes": 0}, "probes"),
        ({"solver": "iterative", "probes": 2.5}, "probes"),
        ({"progress": "no"}, "progress"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    for control in (mk.glmerControl, mk.lmerControl):
        with pytest.raises(mk.DataError, match=message):
            control(**settings)
