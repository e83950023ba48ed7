"""Quantile residuals: their values, and the size and power of their tests."""

import importlib
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from diagnostic_models import cbpp, of_kind, sleep
from merkit.diagnostics.conditional_draw import draw_predictors
from numpy.testing import assert_allclose
from scipy import integrate, special, stats


@pytest.fixture
def rejection_rates(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "examples")
    return importlib.import_module("residual_tests").rejection_rates


@pytest.mark.parametrize("scenario", ["Poisson, small groups", "binomial"])
def test_the_tests_hold_their_size(rejection_rates, scenario):
    replicates = 60
    limit = stats.binom.ppf(0.995, replicates, 0.05) / replicates
    assert (rejection_rates(scenario, replicates, nsim=39) <= limit).all()


def test_the_tests_catch_overdispersion_and_extra_zeros(rejection_rates):
    assert rejection_rates("false: overdispersed", 15, nsim=99)["dispersion"] >= 0.8
    assert rejection_rates("false: extra zeros", 15, nsim=99)["zero_inflation"] >= 0.8


def test_the_draw_follows_a_skewed_conditional_distribution():
    # Groups with the same responses share one conditional distribution, so a draw is a sample from it.
    patterns = np.repeat([[0, 0, 0, 0], [1, 1, 1, 1], [1, 1, 0, 0]], [1000, 1000, 300], axis=0)
    fit = mk.glmer("y ~ 0 + (1 | g)", {"y": patterns.ravel(), "g": np.arange(9200) // 4}, "binomial")
    sd, grid = fit.getME("theta").iloc[0], np.linspace(-80, 20, 5001)
    cumulative = integrate.cumulative_trapezoid(
        special.expit(-grid) ** 4 * stats.norm.pdf(grid / sd), initial=0
    )
    drawn = draw_predictors(fit._record, np.random.default_rng(0))["cond"][:4000:4]
    assert sd > 3
    assert stats.kstest(drawn, lambda b: np.interp(b, grid, cumulative / cumulative[-1])).pvalue > 0.01


@pytest.mark.parametrize("make", [sleep, lambda: of_kind("gamma")])
def test_draws_have_the_variance_of_the_linear_predictor(make):
    fit, rng = make(), np.random.default_rng(0)
    draws = np.array([draw_predictors(fit._record, rng)["cond"] for _ in range(60)])
    prediction = fit.predict(se_fit=True)
    scores = (draws - prediction["fit"].to_numpy()) / prediction["se"].to_numpy()
    assert abs(scores.mean()) < 0.15
    assert scores.std() == pytest.approx(1, abs=0.1)


def test_at_the_modes_they_are_the_distribution_functions_values():
    fit = sleep()
    assert_allclose(
        fit.quantile_residuals(4000, effects="modes").residuals,
        stats.norm.cdf(fit.residuals(scaled=True)),
        atol=0.03,
    )
    fit = cbpp()
    residuals, trials = fit.quantile_residuals(4000, effects="modes").residuals, fit.weights()
    law, y = stats.binom(trials.astype(int), fit.fitted()), np.rint(fit.getME("y") * trials)
    assert ((law.cdf(y - 1) - 0.03 < residuals) & (residuals < law.cdf(y) + 0.03)).all()


def test_with_new_effects_they_follow_the_marginal_distribution():
    fit = sleep()
    variance = np.asarray(fit.getME("A").power(2).sum(axis=0)).ravel() + 1
    scores = (fit.getME("y") - fit.predict(re_form="~0")) / (fit.sigma() * np.sqrt(variance))
    result = fit.quantile_residuals(3000, effects="new")
    assert_allclose(result.residuals, stats.norm.cdf(scores), atol=0.035)
    assert result.tests.loc["dispersion", "observed"] == pytest.approx(np.mean(scores**2), rel=0.05)


def test_the_statistics():
    fit = cbpp()
    result = fit.quantile_residuals(1000, effects="modes")
    tests, uniformity = result.tests, stats.kstest(result.residuals, "uniform")
    assert tests.loc["uniformity", "observed"] == pytest.approx(uniformity.statistic)
    assert tests.loc["uniformity", "p_value"] == pytest.approx(uniformity.pvalue, abs=0.02)
    assert tests.loc["dispersion", "observed"] == pytest.approx(
        63.078286 / 56, rel=1e-4
    )  # lme4's Pearson sum
    assert tests.loc["zero_inflation", "observed"] == 22
    zeros = ((1 - fit.fitted()) ** fit.weights()).sum()
    assert tests.loc["zero_inflation", "expected"] == pytest.approx(zeros, abs=0.3)


def test_outliers_are_found():
    result = sleep().quantile_residuals(2000, effects="modes")
    far = sleep().residuals(scaled=True).abs()
    assert result.to_frame()["outlier"][far > 3.9].all()
    assert not result.to_frame()["outlier"][far < 2.5].any()
    assert result.tests.loc["outliers", "expected"] == pytest.approx(2 * 180 / 2001, abs=0.01)
    assert result.tests.loc["outliers", "p_value"] < 0.01
    assert "zero_inflation" not in result.tests.index


def test_a_binary_response_has_no_tests_of_dispersion_or_zeros():
    assert list(of_kind("binary").quantile_residuals(20).tests.index) == ["uniformity", "outliers"]


def test_the_seed_decides_the_result():
    first = cbpp().quantile_residuals(20)
    pd.testing.assert_frame_equal(
        first.to_frame(), cbpp().check_model(20, as_frame=True)["quantile_residuals"]
    )
    assert not first.residuals.equals(cbpp().quantile_residuals(20, seed=1).residuals)


@pytest.mark.parametrize("options", [{"nsim": 5}, {"nsim": 2.5}, {"effects": "old"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(mk.DataError, match=next(iter(options))):
        cbpp().quantile_residuals(**options)
