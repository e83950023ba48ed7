"""Models on which mixed-model software is known to abort, to warn for nothing, or to be wrong in silence."""

import tracemalloc
import warnings

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import optimize, special, stats

pytestmark = pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")


def grouped(seed, groups=30, size=8):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    return rng, pd.DataFrame({"g": g, "x": rng.uniform(-1, 1, len(g))}), rng.normal(size=groups)[g]


def errors(fit):
    return np.sqrt(np.diag(fit.vcov()))


def sd(fit):
    return np.sqrt(fit.VarCorr().terms[0].cov.iloc[0, 0])


@pytest.mark.parametrize(("scale", "loglik"), [(1e6, -885.630), (1e-8, -871.8141 - np.log(1e-8))])
def test_rescaled_days(scale, loglik):
    sleep = rdata.load("sleepstudy")
    fit = mk.lmer("Reaction ~ Days + (Days | Subject)", sleep.assign(Days=sleep["Days"] * scale))
    assert fit.converged and not fit.isSingular()
    assert fit.logLik() == pytest.approx(loglik, abs=1e-3)
    assert fit.sigma() == pytest.approx(25.592, abs=1e-3)


@pytest.mark.parametrize("nAGQ", [0, 1])
@pytest.mark.parametrize("random", ["(1 | g)", "(1 + t | g)", "(1 + t + I(t^2) | g)"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_calendar_years_and_their_squares(family, random, nAGQ):
    rng, data, b = grouped(1, 40, 21)
    t = np.tile(np.arange(-10.0, 11), 40)
    slopes = rng.normal(size=(2, 40))[:, data["g"]]
    eta = 0.5 + 0.7 * b + (0.05 + 0.06 * slopes[0]) * t + (0.008 * slopes[1] - 0.005) * t**2
    y = {
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.random(len(t)) < special.expit(eta),
        "gaussian": rng.normal(eta),
    }
    centred, raw = (
        mk.glmer(f"y ~ t + I(t^2) + {random}", data.assign(y=y[family], t=t + origin), family, nAGQ=nAGQ)
        for origin in (0, 2010)
    )
    assert raw.converged and raw.isSingular() == centred.isSingular()
    assert raw.logLik() == pytest.approx(centred.logLik(), abs=1e-6)
    assert raw.fitted().to_numpy() == pytest.approx(centred.fitted().to_numpy(), rel=1e-4, abs=1e-5)
    assert errors(raw)[2] == pytest.approx(errors(centred)[2], rel=1e-3)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 + x || g)", "diag(1 + x | g)", "cs(1 + x | g)"])
def test_units_of_a_random_slope(random, scale):
    rng, data, b = grouped(2, 40, 12)
    data["y"] = rng.poisson(np.exp(1 + 0.5 * b + (0.3 + 0.5 * rng.normal(size=40)[data["g"]]) * data["x"]))
    plain, scaled = (
        mk.glmer(f"y ~ x + {random}", data.assign(x=data["x"] * s), "poisson") for s in (1, scale)
    )
    assert scaled.converged and not scaled.isSingular()
    assert scaled.logLik() == pytest.approx(plain.logLik(), abs=1e-7)
    assert errors(scaled) * [1, scale] == pytest.approx(errors(plain), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    "family",
    [mk.gaussian(), mk.gaussian("log"), mk.Gamma(), mk.Gamma("identity"), mk.inverse_gaussian()],
    ids=repr,
)
def test_units_of_the_response(family, scale):
    sleep = rdata.load("sleepstudy")
    plain, scaled = (mk.glmer(f"I(Reaction * {s}) ~ Days + (1 | Subject)", sleep, family) for s in (1, scale))
    assert scaled.converged and not scaled.isSingular()
    assert scaled.logLik() == pytest.approx(plain.logLik() - 180 * np.log(scale), abs=1e-6)


def test_binary_pairs():
    outcomes = np.repeat([[0, 0], [1, 0], [0, 1], [1, 1]], [42, 8, 18, 32], axis=0)
    data = {"y": outcomes.ravel(), "treated": np.tile([0, 1], 100), "pair": np.repeat(np.arange(100), 2)}
    fit = mk.glmer("y ~ treated + (1 | pair)", data, "binomial", nAGQ=21)
    # The slope and its error are those of conditional likelihood: log(18 / 8) and sqrt(1 / 18 + 1 / 8).
    assert (fit.fixef()["treated"], errors(fit)[1]) == pytest.approx((0.8109, 0.4249), abs=2e-4)
    assert sd(fit) == pytest.approx(2.684, abs=2e-3)


def assert_no_better_nearby(fit, formula, data, family, **options):
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(formula, data, family, **options)))
    start = np.r_[fit.getME("par"), fit.fixef(), [fit.sigma()] * family.has_dispersion]
    assert fit.converged
    assert optimize.minimize(devfun, start, method="Nelder-Mead").fun > -2 * fit.logLik() - 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_log_binomial_with_rows_at_all_successes(seed):
    rng, data, b = grouped(seed)
    data["y"] = rng.binomial(4, np.minimum(np.exp(-0.55 + 0.25 * data["x"] + 0.15 * b), 0.98)) / 4
    assert (data["y"] == 1).any()
    arguments = "y ~ x + (1 | g)", data.assign(n=4), mk.binomial("log")
    fit = mk.glmer(*arguments, weights="n")
    assert fit.fitted().max() <= 1
    assert_no_better_nearby(fit, *arguments, weights="n")


@pytest.mark.parametrize("seed", range(8))
def test_identity_poisson_with_zeros(seed):
    rng, data, b = grouped(seed)
    data["y"] = rng.poisson(np.maximum(2 + data["x"] + 0.5 * b, 0.05))
    assert (data["y"] == 0).any()
    arguments = "y ~ x + (1 | g)", data, mk.poisson("identity")
    fit = mk.glmer(*arguments)
    assert fit.fitted().min() >= 0
    assert_no_better_nearby(fit, *arguments)


@pytest.mark.parametrize("seed", range(8))
def test_inverse_gamma_of_small_shape(seed):
    rng, data, b = grouped(seed)
    data["y"] = rng.gamma(0.3, 1 / (0.3 * np.maximum(1 + 0.4 * data["x"] + 0.25 * b, 0.1)))
    arguments = "y ~ x + (1 | g)", data, mk.Gamma()
    fit = mk.glmer(*arguments)
    assert fit.sigma() ** -2 == pytest.approx(0.3, abs=0.08)
    assert_no_better_nearby(fit, *arguments)


def test_gamma_without_a_group_effect_is_the_glm():
    rng, data, _ = grouped(3)
    y = np.tile(rng.gamma(3, 2, 8), 30)  # every group is the same
    fit = mk.glmer("y ~ 1 + (1 | g)", data.assign(y=y), mk.Gamma("log"))
    shape, _, scale = stats.gamma.fit(y, floc=0)
    assert fit.converged and sd(fit) == 0
    assert fit.logLik() == pytest.approx(stats.gamma.logpdf(y, shape, scale=scale).sum(), abs=1e-6)


def test_negative_binomial_without_overdispersion_is_poisson():
    rng, data, b = grouped(4)
    data["y"] = rng.binomial(20, special.expit(0.5 * b))
    with pytest.warns(mk.SingularFitWarning, match="theta is unbounded"):
        fit = mk.glmer_nb("y ~ x + (1 | g)", data)
    poisson = mk.glmer("y ~ x + (1 | g)", data, "poisson")
    assert fit.converged and fit.family.theta == np.inf
    assert fit.logLik() == pytest.approx(poisson.logLik(), abs=1e-8)
    assert errors(fit) == pytest.approx(errors(poisson), rel=1e-4)


@pytest.mark.parametrize("nAGQ", [0, 1, 5])
@pytest.mark.parametrize(
    "family",
    [mk.poisson(), mk.poisson("identity"), mk.Gamma(), mk.gaussian(), mk.negative_binomial()],
    ids=repr,
)
def test_weights_of_zero_remove_rows_and_groups(family, nAGQ):
    rng, data, b = grouped(5)
    data["y"] = 1.0 + rng.negative_binomial(8, 8 / (8 + 12 + 2 * b + 2 * data["x"]))
    data["w"] = (rng.random(len(data)) > 0.2) * (data["g"] > 2) * rng.integers(1, 3, len(data))
    data.loc[data["w"] == 0, ["x", "y"]] = [-500, 0]  # outside the domain of most of these models
    whole, part = (
        mk.glmer("y ~ x + (1 | g)", d, family, weights="w", nAGQ=nAGQ) for d in (data, data[data["w"] > 0])
    )
    assert (whole.nobs(), whole.ngrps()["g"]) == (part.nobs(), 27)
    assert whole.logLik() == pytest.approx(part.logLik(), abs=1e-7)
    assert whole.fixef().to_numpy() == pytest.approx(part.fixef().to_numpy(), rel=1e-5)
    assert errors(whole) == pytest.approx(errors(part), rel=1e-4)


def test_observation_level_term_and_six_nested_factors_stay_linear_in_memory():
    rng, n = np.random.default_rng(6), 50_000
    data = pd.DataFrame({f"g{depth}": np.arange(n) // 3**depth for depth in range(7)})
    data["y"] = rng.poisson(np.exp(1 + sum(rng.normal(0, 0.3, n)[data[f"g{depth}"]] for depth in range(7))))
    tracemalloc.start()
    fit = mk.glmer("y ~ " + " + ".join(f"(1 | g{depth})" for depth in range(7)), data, "poisson")
    predicted = fit.predict(data.iloc[:200], se_fit=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged and peak < 4000 * n
    assert fit.VarCorr().to_frame()["sdcor"].to_numpy() == pytest.approx(0.3, abs=0.08)
    assert predicted["fit"].to_numpy() == pytest.approx(np.log(fit.fitted()[:200]))


def test_groups_of_one_row_and_of_one_outcome():
    rng, data, b = grouped(7, 60, 5)
    data["y"] = rng.random(len(data)) < special.expit(2 * b)
    data = data[(data["g"] < 30) | (data.index % 5 == 0)]
    assert {0, 1} < set(data.groupby("g")["y"].mean())
    arguments = "y ~ x + (1 | g)", data, mk.binomial()
    assert_no_better_nearby(mk.glmer(*arguments), *arguments)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("nAGQ", [0, 1, 7])
def test_counts_near_a_million(family, nAGQ):
    rng, data, b = grouped(8)
    noise = rng.gamma(1e4, 1e-4, len(data)) if family == "negative_binomial" else 1
    data["y"] = rng.poisson(1e6 * np.exp(0.5 * b + 0.2 * data["x"]) * noise)
    fit = mk.glmer("y ~ x + (1 | g)", data, family, nAGQ=nAGQ)
    # Each group's effect is all but known, so the estimates are those of a normal sample.
    assert fit.converged
    assert sd(fit) == pytest.approx(np.std(0.5 * b), rel=5e-3)
    assert errors(fit)[0] == pytest.approx(np.std(0.5 * b) / np.sqrt(30), rel=5e-3)


@pytest.mark.parametrize("nAGQ", [1, 25])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_random_effect_sd_of_ten(family, nAGQ):
    rng, data, b = grouped(9, 100)
    eta = 10 * np.clip(b, -2.2, 2.2) + data["x"]
    y = {
        "binomial": rng.binomial(50, special.expit(eta)) / 50,
        "poisson": rng.poisson(np.exp(eta)),
        "gaussian": rng.normal(eta, 1e-3),
    }
    weights = np.full(len(data), 50) if family == "binomial" else None
    fit = mk.glmer("y ~ x + (1 | g)", data.assign(y=y[family]), family, weights=weights, nAGQ=nAGQ)
    assert fit.converged
    assert 7 < sd(fit) < 15
    assert fit.fixef()["x"] == pytest.approx(1, abs=0.15)


def test_a_start_at_zero_variance_does_not_stay_there():
    cbpp = rdata.load("cbpp")
    start = {"theta": [0], "fixef": [-1, -1, -1, -1]}
    fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial", start=start)
    assert fit.logLik() == pytest.approx(-92.02628, abs=1e-5)  # lme4's


def test_a_singular_term_is_exactly_zero_and_is_named():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mk.lmer("Yield ~ 1 + (1 | Batch)", rdata.load("Dyestuff2"))
    assert sd(fit) == 0
    assert [w.category for w in caught] == [mk.SingularFitWarning]
    assert "(1 | Batch)" in str(caught[0].message)


def test_running_out_of_evaluations_is_reported():
    control = mk.glmerControl(optCtrl={"maxfun": 2})
    with pytest.warns(mk.ConvergenceWarning, match="limit"):
        fit = mk.glmer(
            "outcome ~ treatment * time + (1 | patientID)", rdata.load("toenail"), "binomial", control=control
        )
    assert not fit.converged


@pytest.mark.parametrize("random", ["(1 | Subject) + (1 | copy)", "(1 | Subject) + (0 + one | Subject)"])
def test_terms_that_share_a_variance_are_reported(random):
    sleep = rdata.load("sleepstudy").assign(copy=lambda data: data["Subject"], one=2.0)
    with pytest.warns(mk.SingularFitWarning, match="do not identify"):
        fit = mk.lmer(f"Reaction ~ Days + {random}", sleep)
    assert fit.logLik() == pytest.approx(-893.2325, abs=1e-4)  # lme4's, with one term


def test_a_level_with_no_trials_is_aliased():
    cbpp = rdata.load("cbpp")
    cbpp.loc[cbpp["period"] == "4", ["size", "incidence"]] = 0
    with pytest.warns(mk.RankDeficiencyWarning, match="period4"):
        fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
    assert list(fit.fixef().index) == ["(Intercept)", "period2", "period3"]


def test_an_exact_fit_is_refused_with_the_reason():
    with pytest.raises(mk.DataError, match="residual variance is zero"):
        mk.lmer("I(2 * Days) ~ Days + (1 | Subject)", rdata.load("sleepstudy"))


@pytest.mark.parametrize("seed", range(4))
def test_square_root_link_with_groups_of_zeros(seed):
    rng, data, b = grouped(seed)
    arguments = (
        "y ~ x + (1 | g)",
        data.assign(y=rng.poisson(np.maximum(1.2 + data["x"] / 2 + 0.7 * b, 0) ** 2)),
        mk.poisson("sqrt"),
    )
    assert_no_better_nearby(mk.glmer(*arguments), *arguments)


def exact_sd_with_clamped_means(data, family, start):
    """Maximize the likelihood of ``y ~ x + (1 | g)``, integrated on a fine grid."""
    z = np.linspace(-6, 6, 241)
    y, x = (data[name].to_numpy().reshape(30, -1, 1) for name in "yx")

    def deviance(par):
        eta = par[1] + par[2] * x + par[0] * z
        if family == "poisson":
            terms = y * np.log(eta.clip(1e-300)) - eta.clip(0)
        else:
            terms = y * eta.clip(max=0) + (1 - y) * np.log(-np.expm1(eta.clip(max=-1e-300)))
        return -2 * special.logsumexp(terms.sum(axis=1) - z**2 / 2, axis=1).sum()

    return abs(optimize.minimize(deviance, start, method="Nelder-Mead").x[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("family", "link", "truth"),
    [("poisson", "identity", (1, 2, 0.5)), ("binomial", "log", (0.3, -0.55, 0.2))],
)
def test_variances_do_not_shrink_where_groups_reach_the_edge_of_the_domain(family, link, truth, seed):
    rng, data, b = grouped(seed, size=16)
    eta = truth[1] + truth[2] * data["x"] + truth[0] * b
    data["y"] = rng.poisson(eta.clip(0)) if family == "poisson" else 1 * (rng.random(len(b)) < np.exp(eta))
    exact = exact_sd_with_clamped_means(data, family, truth)
    for curvature, nAGQ, error in [("expected", 1, 0.1), ("observed", 1, 0.1), ("expected", 25, 0.03)]:
        control = mk.glmerControl(curvature=curvature)
        fit = mk.glmer("y ~ x + (1 | g)", data, getattr(mk, family)(link), nAGQ=nAGQ, control=control)
        assert fit.converged
        assert sd(fit) == pytest.approx(exact, rel=error)
        assert fit.fitted().min() > 0 and (family == "poisson" or fit.fitted().max() < 1)


def test_a_coefficient_beyond_the_edge_of_the_domain_is_reported():
    rng, data, b = grouped(0, groups=10)
    data["y"] = rng.poisson(np.maximum(4 + b, 0)) * (data["x"] > 0)
    with pytest.warns(mk.ConvergenceWarning, match="edge"):
        fit = mk.glmer("y ~ I(x > 0) + (1 | g)", data, mk.poisson("identity"))
    assert 0 < fit.fitted().min() < 0.01


@pytest.mark.parametrize("curvature", ["expected", "observed"])
@pytest.mark.parametrize("size", [1e8, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_negative_binomial_with_huge_counts_is_the_gamma_model(seed, size, curvature):
    rng, data, b = grouped(seed, groups=6, size=60)
    data["y"] = np.round(size * np.exp(b) * rng.gamma(2, 0.5, len(b)))
    control = mk.glmerControl(curvature=curvature)
    counts = mk.glmer_nb("y ~ x + (x | g)", data, control=control)
    limit = mk.glmer("y ~ x + (x | g)", data, mk.Gamma("log"), control=control)
    assert counts.converged
    assert counts.logLik() == pytest.approx(limit.logLik(), abs=1e-3)


@pytest.mark.parametrize("size", [1e8, 1e10])
def test_poisson_with_huge_counts(size):
    rng, data, b = grouped(0)
    fit = mk.glmer("y ~ x + (1 | g)", data.assign(y=rng.poisson(size * np.exp(0.5 * b))), "poisson")
    assert fit.converged
    assert sd(fit) == pytest.approx(np.std(0.5 * b), rel=5e-3)


@pytest.mark.parametrize("curvature", ["expected", "observed"])
@pytest.mark.parametrize("family", [mk.Gamma(), mk.Gamma("log"), mk.inverse_gaussian("log")], ids=repr)
def test_a_response_that_is_constant_within_groups_is_given_up_soon(family, curvature):
    _, data, b = grouped(0)
    arguments = "y ~ x + (1 | g)", data.assign(y=np.exp(0.4 * b)), family
    control = mk.glmerControl(curvature=curvature)
    result = mk.optimizeGlmer(
        mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(*arguments), control=control))
    )
    assert "dispersion vanishes" in result.message and result.feval < 1000
    with pytest.raises(mk.DataError, match="does not vary within"):
        mk.glmer(*arguments, control=control)


@pytest.mark.parametrize("seed", range(12))
def test_no_start_finds_a_higher_peak_of_a_small_structured_model(seed):
    rng, data, b = grouped(seed, groups=8, size=9)
    data = data.assign(t=pd.Categorical(np.arange(72) % 3), y=rng.normal(0.3 * b))
    fit = mk.lmer("y ~ x + cs(0 + t | g)", data)
    devfun = mk.mkLmerDevfun(mk.lFormula("y ~ x + cs(0 + t | g)", data))
    for start in rng.uniform([0, 0, 0, -0.5], 1, (8, 4)):
        found = optimize.minimize(
            devfun.value_and_gradient, start, jac=True, bounds=optimize.Bounds(devfun.lower, devfun.upper)
        )
        assert found.fun > -2 * fit.logLik() - 1e-4


def test_a_confidence_interval_that_reaches_the_pole_of_the_inverse_link_is_unbounded():
    rng, data, b = grouped(0)
    fit = mk.glmer(
        "y ~ x + (1 | g)", data.assign(y=rng.gamma(5, 0.2 / (1 - 0.3 * data["x"] + 0.1 * b))), "Gamma"
    )
    intercept, slope = fit.fixef()
    row = fit.predict({"x": [-0.97 * intercept / slope]}, "response", "~0", interval="confidence").iloc[0]
    assert 0 < row["lower"] < row["fit"] < row["upper"] == np.inf


@pytest.mark.parametrize("noise", [1e-4, 1e-6])
def test_a_tiny_residual_keeps_the_digits_of_a_balanced_design(noise):
    rng, data, b = grouped(0, groups=12, size=10)
    data = data.assign(y=b + noise * rng.normal(size=120), treated=data["g"] % 2)
    fit = mk.lmer("y ~ treated + (1 | g)", data)
    # The analysis of variance: the treatment is judged against the spread of the group means.
    means = data.groupby("g")["y"].mean()
    arms = means.groupby(means.index % 2)
    within = ((data["y"] - means[data["g"]].to_numpy()) ** 2).sum() / 108
    assert fit.converged
    assert fit.sigma() == pytest.approx(np.sqrt(within), rel=1e-6)
    assert fit.fixef()["treated"] == pytest.approx(arms.mean().diff().iloc[1], rel=1e-9)
    assert errors(fit)[1] == pytest.approx(np.sqrt(arms.var().mean() / 3), rel=1e-6)


def one_way_reml(ratio, y, g):
    """Return the REML log-likelihood of ``y ~ 1 + (1 | g)`` at each ratio of the variances."""
    sizes = np.bincount(g)
    means, shrink = np.bincount(g, y) / sizes, 1 + np.outer(ratio, sizes)
    weights = sizes / shrink
    centre = (weights * means).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    squares = ((y - means[g]) ** 2).sum() + (weights * (means - centre) ** 2).sum(axis=1)
    freedom = len(y) - 1
    determinants = np.log(shrink).sum(axis=1) + np.log(weights.sum(axis=1))
    return -(determinants + freedom * (1 + np.log(2 * np.pi * squares / freedom))) / 2


def test_the_higher_of_two_peaks_is_found_among_many_rows_in_unequal_groups():
    g, with_two_peaks = np.repeat(np.arange(6), [1500, 1200, 3, 2, 2, 1]), 0
    ratios = np.r_[0, np.geomspace(1e-5, 100, 400)]
    for seed in range(60):
        rng = np.random.default_rng(seed)
        y = (rng.normal(size=6) * [0.03, 0.03, 1, 1, 1, 1])[g] + rng.normal(size=len(g))
        curve = one_way_reml(ratios, y, g)
        with_two_peaks += (np.diff(np.sign(np.diff(curve))) > 0).any()
        assert mk.lmer("y ~ 1 + (1 | g)", {"y": y, "g": g}).logLik() > curve.max() - 1e-6
    assert with_two_peaks > 10


def test_the_higher_peak_of_a_heterogeneous_ar1_with_many_rows():
    rng, n = np.random.default_rng(76), 1001
    g, t = rng.integers(8, size=n), rng.integers(4, size=n)
    data = {"y": rng.normal(0, 0.15, (8, 4))[g, t] + rng.normal(size=n), "g": g, "t": t}
    fit = mk.lmer("y ~ 1 + ar1(0 + factor(t) | g, hom = FALSE)", data)
    assert fit.logLik() == pytest.approx(-1444.0699, abs=1e-3)  # the dense REML likelihood at rho = 0.924
