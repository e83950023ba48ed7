"""Inference where a variance is zero, tiny or infinite, against dense calculations and closed forms."""

import tracemalloc
import warnings

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

AR1 = "y ~ arm + x + ar1(0 + factor(t) | g)"
LAGS = np.abs(np.subtract.outer(range(5), range(5)))


def serial(seed):
    """Pure AR(1) errors, with some visits missed."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(range(24), 5), "t": np.tile(range(5), 24), "x": rng.normal(size=120)})
    y = rng.multivariate_normal(np.zeros(5), 0.5**LAGS, 24).ravel()
    return data.assign(y=y, arm=data["g"] % 2)[rng.random(120) > 0.1]


def covariance_and_slopes(fit, data):
    """Return V, and its derivatives in the AR(1) variance, the correlation and the residual variance."""
    block = fit.VarCorr().terms[0].cov.to_numpy()
    variance, rho, t, g = block[0, 0], block[0, 1] / block[0, 0], data["t"].to_numpy(), data["g"].to_numpy()
    lag, same = LAGS[np.ix_(t, t)], g[:, None] == g
    slopes = [same * rho**lag, same * variance * lag * rho ** (lag - 1.0), np.eye(len(t))]
    return variance * slopes[0] + fit.sigma() ** 2 * slopes[2], slopes


def kenward_roger(V, slopes, X):
    inverse = np.linalg.inv(V)
    plain = np.linalg.inv(X.T @ inverse @ X)
    projection = inverse - inverse @ X @ plain @ X.T @ inverse
    W = np.linalg.inv([[np.trace(projection @ a @ projection @ b) / 2 for a in slopes] for b in slopes])
    moved = np.array([slope @ inverse @ X @ plain for slope in slopes])
    gradients = np.einsum("ai,kai->ki", inverse @ X @ plain, moved)
    adjusted = plain + 2 * np.einsum("jk,jai,kal->il", W, moved, projection @ moved)
    return np.sqrt(adjusted.diagonal()), 2 * plain.diagonal() ** 2 / np.einsum(
        "ji,jk,ki->i", gradients, W, gradients
    )


def satterthwaite(V, slopes, X, y):
    """The observed information of REML, in the two parameters that are not on the boundary."""

    def at(step):
        moved = (
            V
            + step[0] * slopes[0]
            + step[1] * slopes[1]
            + step[0] * step[1] * slopes[2]
            + step[1] ** 2 * slopes[3]
        )
        inverse = np.linalg.inv(moved)
        plain = np.linalg.inv(X.T @ inverse @ X)
        residuals = y - X @ plain @ X.T @ inverse @ y
        return np.linalg.slogdet(moved)[1] - np.linalg.slogdet(plain)[
            1
        ] + residuals @ inverse @ residuals, plain

    steps = 1e-4 * np.eye(2)
    hessian = [
        [(at(a + b)[0] - at(a - b)[0] - at(b - a)[0] + at(-a - b)[0]) / 4e-8 for a in steps] for b in steps
    ]
    gradients = np.array([(at(a)[1] - at(-a)[1]).diagonal() / 2e-4 for a in steps])
    return at([0, 0])[1].diagonal() ** 2 / np.einsum(
        "ji,ji->i", gradients, np.linalg.solve(hessian, gradients)
    )


def test_a_zero_residual_is_a_boundary_with_valid_tests():
    on_boundary = 0
    for seed in range(20):
        data = serial(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = mk.lmer(AR1, data)
        (V, slopes), X = covariance_and_slopes(fit, data), fit.model_matrix().to_numpy()
        table = fit.summary("Kenward-Roger").coefficients
        assert_allclose(table[["Std. Error", "df"]].T, kenward_roger(V, slopes, X), rtol=1e-3)
        if fit.sigma() > 0.01:
            assert not fit.isSingular() and not caught
            continue
        on_boundary += 1
        assert fit.isSingular() and "residual variance is zero" in str(caught[0].message)
        assert fit.confint("Wald").loc["sigma"].isna().all()
        variance, t = V[0, 0], data["t"].to_numpy()
        lag, rho = LAGS[np.ix_(t, t)], fit.getME("par").iloc[-1]
        second = [slopes[1] / variance, slopes[1] * (lag - 1) / rho / 2]
        expected = satterthwaite(V, slopes[:2] + second, X, data["y"].to_numpy())
        assert_allclose(fit.summary().coefficients["df"], expected, rtol=2e-3)
    assert on_boundary >= 5


def balanced(residual, seed=3):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(14), 6)
    return {
        "y": rng.normal(size=14)[g] + residual * rng.normal(size=84),
        "g": g,
        "arm": g % 2,
        "x": np.arange(84) % 6,
    }


@pytest.mark.parametrize("residual", [1e-2, 1e-4, 1e-5, 2e-6])
def test_degrees_of_freedom_survive_a_tiny_residual(residual):
    fit = mk.lmer("y ~ arm + x + (1 | g)", balanced(residual))
    for ddf in ("Satterthwaite", "Kenward-Roger"):
        assert_allclose(fit.summary(ddf).coefficients["df"][1:], [12, 69], rtol=5e-3)


def test_satterthwaite_outlasts_the_methods_that_lose_their_digits():
    fit = mk.lmer("y ~ arm + x + (1 | g)", balanced(1e-7))
    assert_allclose(fit.summary().coefficients["df"][1:], [12, 69], rtol=1e-3)
    for options in ({"ddf": "Kenward-Roger"}, {"vcov": "CR2"}):
        with pytest.raises(mk.FitError, match="rounding"):
            fit.summary(**options)


def test_a_group_past_the_edge_has_its_predictions_and_draws_on_it():
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    data = {"g": g, "x": rng.uniform(size=300)}
    data["y"] = rng.poisson(np.maximum(1 + data["x"] + 1.2 * rng.normal(size=30)[g], 0))
    fit = mk.glmer("y ~ x + (1 | g)", data, mk.poisson("identity"))
    eta = fit.predict(data)
    assert eta.min() < 0
    for means in (
        fit.fitted(),
        fit.predict(data, "response"),
        fit.predict(data, "response", se_fit=True)["fit"],
    ):
        assert_allclose(means, eta.clip(lower=0), atol=1e-6)
    assert not fit.simulate(re_form=None, seed=0)["sim_1"][eta < 0].any()
    assert fit.quantile_residuals(seed=0).to_frame()["residual"].between(0, 1).all()
    with pytest.raises(mk.FitError, match="edge"):
        fit.vcov(type="CR0")


def test_a_residual_beyond_double_precision_is_reported():
    with pytest.warns(mk.ConvergenceWarning, match="rounding errors"):
        assert not mk.lmer("y ~ arm + x + (1 | g)", balanced(1e-8)).converged


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
def test_a_correlation_is_free_whenever_one_of_its_sds_may_be_zero():
    found = 0
    for seed in range(25):
        rng, g = np.random.default_rng(seed), np.arange(80) % 8
        x = rng.normal(1, size=80)
        y = rng.normal(size=8)[g] * (0.7 + 0.2 * x) + 0.2 * rng.normal(size=8)[g] * x + rng.normal(size=80)
        fit = mk.lmer("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, REML=False)
        smaller = [fit.update(f". ~ x + ({effect} | g)").logLik() for effect in ("1", "0 + x")]
        if 2 * (fit.logLik() - max(smaller)) < stats.chi2.ppf(0.95, 1):
            found += 1
            assert fit.confint(parm="cor_x.(Intercept)|g").to_numpy().tolist() == [[-1, 1]]
    assert found >= 10


def test_one_separated_level_leaves_the_other_profiles_as_without_it():
    rng, g, f = np.random.default_rng(2), np.arange(180) // 9, np.tile(list("abc"), 60)
    data = pd.DataFrame(
        {"y": rng.poisson(np.exp(1 + 0.5 * rng.normal(size=20)[g])) * (f != "c"), "f": f, "g": g}
    )
    with pytest.warns(mk.SeparationWarning):
        fit = mk.glmer("y ~ f + (1 | g)", data, "poisson")
    with pytest.warns(mk.SeparationWarning, match="fc"):
        limits = fit.confint()
    assert limits.loc["fc"].isna().all()
    assert_allclose(limits[:3], fit.update(data=data[f != "c"]).confint(), atol=2e-3)


G, WITHIN = np.repeat(np.arange(15), 8), np.tile(np.arange(8), 15)
SIDE, MIXED = G % 3 > 0, WITHIN % 2


@pytest.mark.parametrize(
    ("formula", "x", "y", "name"),
    [
        ("y ~ x + (0 + x | g)", WITHIN // 4, np.where(WITHIN > 3, SIDE, MIXED), "sd_x|g"),
        ("y ~ x + (0 + x | g)", 1e-3 * (WITHIN - 3.5), (WITHIN > 3) == SIDE, "sd_x|g"),
        (
            "y ~ factor(x) + (factor(x) | g)",
            WITHIN // 4,
            np.where(WITHIN < 4, SIDE, MIXED),
            "sd_(Intercept)|g",
        ),
        ("y ~ x + (1 | g)", WITHIN, WITHIN > G % 6 + 0.5, "sd_(Intercept)|g"),
    ],
)
def test_a_variance_with_no_finite_estimate_is_separation(formula, x, y, name):
    with pytest.warns(mk.SeparationWarning, match="no finite estimate"):
        fit = mk.glmer(formula, {"y": y * 1, "x": x, "g": G}, "binomial")
    assert not fit.converged and fit.optinfo.separated == (name,)


@pytest.mark.parametrize("seed", [37, 100, 126, 144, 151])
def test_pairs_are_separated_just_when_the_exact_profile_never_turns(seed):
    rng, g = np.random.default_rng(seed), np.arange(60) // 2
    x = rng.normal(size=60)
    y = rng.random(60) < special.expit(x + 3 * rng.normal(size=30)[g])
    u, signs = np.linspace(-7, 7, 4001), np.where(y, 1, -1)[:, None]

    def loss(direction, sd):
        chances = special.expit(signs * sd * ((direction[0] + direction[1] * x)[:, None] + u))
        return -np.log((chances[::2] * chances[1::2]) @ stats.norm.pdf(u) + 1e-300).sum()

    profile = [optimize.minimize(loss, [0, 0.3], (sd,)).fun for sd in (1, 2, 4, 8, 16, 200)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        fit = mk.glmer("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "binomial")
    assert bool(fit.optinfo.separated) == (np.argmin(profile) == 5)


def test_large_but_finite_variances_are_no_separation():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = rng.logistic(size=120) < 2.5 * rng.normal(size=15)[G] + 0.4 * (WITHIN - 3.5)
        assert mk.glmer("y ~ x + (1 | g)", {"y": y, "x": WITHIN, "g": G}, "binomial").converged


@pytest.mark.parametrize(
    ("family", "draw", "density"),
    [
        (
            mk.Gamma("log"),
            lambda rng, mu: rng.gamma(2, mu / 2),
            lambda y, mu, shape: stats.gamma.logpdf(y, shape, scale=mu / shape),
        ),
        (
            mk.negative_binomial(),
            lambda rng, mu: rng.negative_binomial(2, 2 / (2 + mu)),
            lambda y, mu, theta: stats.nbinom.logpmf(y, theta, theta / (theta + mu)),
        ),
    ],
)
def test_the_default_curvature_leaves_the_intercept_unbiased(family, draw, density):
    rng, (z, w) = np.random.default_rng(5), special.roots_hermitenorm(25)
    y = draw(rng, np.exp(1 + 0.7 * rng.normal(size=(700, 1))).repeat(2, axis=1))

    def minus_log_likelihood(p):
        return -special.logsumexp(
            density(y[..., None], np.exp(p[0] + p[1] * z), p[2]).sum(axis=1), b=w, axis=1
        ).sum()

    exact = optimize.minimize(minus_log_likelihood, [1, 0.7, 2]).x[0]
    fit = mk.glmer("y ~ 1 + (1 | g)", {"y": y.ravel(), "g": np.arange(1400) // 2}, family)
    lme4s = fit.update(control=mk.glmerControl(curvature="expected"))
    errors = np.array([fit.fixef().item(), lme4s.fixef().item()]) - exact
    assert abs(errors[0]) < 0.5 * fit.vcov().iloc[0, 0] ** 0.5 < abs(errors[1]) / 2


def test_anova_brings_fits_to_one_approximation():
    rng, g = np.random.default_rng(4), np.arange(600) // 3
    data = {"y": rng.normal(size=600) < 1.5 * rng.normal(size=200)[g], "g": g, "h": np.arange(600) % 7}
    small = mk.glmer("y ~ 1 + (1 | g)", data | {"noise": rng.normal(size=600)}, mk.binomial("probit"))
    observed = mk.glmerControl(curvature="observed")
    for change, words in (({"nAGQ": 9}, "nAGQ=9"), ({"control": observed}, "curvature='observed'")):
        large = small.update(". ~ . + noise", **change)
        with pytest.warns(mk.MerkitWarning, match=words):
            table = mk.anova(small, large)
        assert table["Chisq"].iloc[1] == pytest.approx(
            2 * (large.logLik() - small.update(**change).logLik()), abs=1e-4
        )
        assert words in str(table) and large.formula in str(table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.SingularFitWarning)
        crossed = small.update(". ~ . + (1 | h)")
    with pytest.warns(mk.MerkitWarning, match="nAGQ=1"):
        assert mk.anova(small.update(nAGQ=9), crossed)["logLik"].iloc[0] == pytest.approx(small.logLik())


@pytest.mark.parametrize(
    ("structure", "is_refused"), [("", True), ("diag", True), ("cs", True), ("ar1", False)]
)
def test_a_wide_term_is_told_from_the_residual_without_its_fourth_power(structure, is_refused):
    rows = np.arange(1200)
    parsed = mk.lFormula(
        f"y ~ {structure}(0 + factor(item) | g)", {"g": rows // 100, "item": rows % 100, "y": np.sin(rows)}
    )
    tracemalloc.start()
    try:
        mk.mkLmerDevfun(parsed)
        assert not is_refused
    except mk.DataError as error:
        assert is_refused and "cannot be told from the residual" in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 20e6
