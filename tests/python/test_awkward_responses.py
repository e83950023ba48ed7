"""Ratings and counts with uncentred covariates, wide random effects and dispersions at their limits."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def ratings(sd=0.6, scale_sd=0.0):
    rng, g = np.random.default_rng(1), np.arange(300) // 15
    x, z = rng.normal(size=(2, 300))
    scale = np.exp(0.3 * z + rng.normal(0, scale_sd, 20)[g])
    latent = 0.6 * x + rng.normal(0, sd, 20)[g] + scale * rng.logistic(size=300)
    return pd.DataFrame({"y": np.digitize(latent, [-1, 0.3, 1.5]) + 1, "x": x, "z": z, "g": g})


def test_errors_of_ordinal_probabilities_with_a_year_as_covariate():
    """With two categories they are a logistic regression's, whose information is known."""
    data = ratings().assign(year=lambda d: 2020 + d.x, high=lambda d: (d.y > 2) * 1)
    found = mk.glm("high ~ year", data, "cumulative").predict(type="prob", se_fit=True)
    X, p = np.column_stack([np.ones(300), data.x]), found["fit"]["1"].to_numpy()
    covariance = np.linalg.inv(X.T @ (X * (p * (1 - p))[:, None]))
    assert_allclose(found["se"]["1"], p * (1 - p) * np.sqrt((X @ covariance * X).sum(axis=1)), rtol=1e-4)


def test_an_ordinal_model_is_the_same_wherever_a_covariate_has_its_origin():
    def answers(shift):
        data = ratings().assign(x=lambda d: d.x + shift)
        fit = mk.glmer("y ~ x + (1 | g)", data, "cumulative", dispformula="~ z")
        assert not fit.optinfo.separated
        own = fit.predict(data[:3], type="response", se_fit=True)["se"]
        return [*own, *fit.marginal_effects()["SE"]]

    assert_allclose(answers(2020), answers(0), rtol=2e-3)


def test_a_covariate_that_is_all_but_constant_is_refused_beside_thresholds():
    with pytest.raises(mk.DataError, match=r"'stamp' lies so far from 0.*Centre it"):
        mk.glmer("y ~ z + stamp + (1 | g)", ratings().assign(stamp=lambda d: 1e5 + d.x), "cumulative")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_latent_scale_far_from_one_is_no_optimum(sign):
    data = ratings().assign(year=lambda d: 2020 + sign * d.z)
    with pytest.warns(mk.MerkitWarning) as caught:
        fit = mk.glmer("y ~ x + (1 | g)", data, "cumulative", dispformula="~ year")
    assert not fit.converged and "Centre them" in str(caught[0].message)


@pytest.mark.parametrize("link", ERRORS)
@pytest.mark.parametrize("sd", [0.3, 2.9, 3.1, 40])
def test_ordinal_probabilities_over_a_normal_effect(link, sd):
    family = mk.glm("y ~ x", ratings(), mk.cumulative(link)).family

    def below(cut):
        def integrand(error):
            return ERRORS[link].pdf(error) * special.ndtr((cut - 0.7 - 0.5 * error) / (0.5 * sd))

        return integrate.quad(integrand, -40, 40, points=[-3, 0, 3], epsabs=1e-12)[0]

    expected = np.diff([0, *map(below, family.thresholds), 1])
    assert_allclose(family.probabilities(0.7, 0.5, 0.5 * sd), expected, atol=1e-9)


def test_the_population_with_random_scale_effects():
    data = ratings(2.0, 0.7)
    fit = mk.glmer("y ~ x + (1 | g)", data, "cumulative", dispformula="~ z + (1 | g)")
    sd, scale_sd = (fit.getME("theta", component=own).item() for own in ("cond", "disp"))
    nodes = np.linspace(-7, 7, 1401)
    weights = stats.norm.pdf(nodes) * 0.01
    eta = fit.fixef()["x"] + sd * nodes[:, None]
    scale = np.exp(-fit.fixef(component="disp")["z"] + scale_sd * nodes)
    below = [weights @ special.expit((cut - eta) / scale) @ weights for cut in fit.family_params()]
    found = fit.predict({"x": [1], "z": [-1]}, type="prob", population_average=True)
    assert_allclose(found.iloc[0], np.diff([0, *below, 1]), atol=1e-7)


def conway_maxwell(mean, phi, counts):
    def chances(log_rate):
        return special.softmax(counts * log_rate - special.gammaln(counts + 1) / phi)

    return chances(optimize.brentq(lambda log_rate: chances(log_rate) @ counts - mean, -20, 30))


def test_compois_draws_that_share_their_laws():
    counts, laws = np.arange(150), [(0.2, 1.5), (30, 0.3), (30, 2.0)]
    mu, phi = np.tile(np.transpose(laws), 20_000)
    draws = mk.compois().simulate(np.random.default_rng(0), mu, 1.0, phi).reshape(-1, 3)
    for own, law in zip(draws.T, laws, strict=True):
        found = np.bincount(own.astype(int), minlength=150).cumsum() / len(own)
        assert_allclose(found, conway_maxwell(*law, counts).cumsum(), atol=0.012)


def test_compois_prediction_limits_in_a_new_group():
    rng, g, counts = np.random.default_rng(0), np.arange(200) // 10, np.arange(200)
    data = {"g": g, "y": rng.binomial(40, special.expit(rng.normal(-1, 0.5, 20))[g])}
    fit = mk.glmer("y ~ 1 + (1 | g)", data, "compois")
    sd = np.sqrt(fit.getME("theta").item() ** 2 + fit.vcov().iloc[0, 0])
    means = np.exp(fit.fixef().iloc[0] + sd * stats.norm.ppf((np.arange(200) + 0.5) / 200))
    below = np.mean([conway_maxwell(mean, fit.sigma(), counts) for mean in means], axis=0).cumsum()
    found = fit.predict({"g": [0]}, type="response", re_form="~0", interval="prediction", seed=1)
    assert_allclose(found.iloc[0][["lower", "upper"]], np.searchsorted(below, [0.025, 0.975]), atol=1)


def test_counts_too_wide_for_compois_end_at_the_geometric():
    y = np.random.default_rng(0).negative_binomial(0.4, 0.15, 150)
    with pytest.warns(mk.SingularFitWarning, match="geometric distribution"):
        fit = mk.glm("y ~ 1", {"y": y}, "compois")
    assert fit.converged and fit.optinfo.separated == ("phi",)
    assert_allclose(fit.logLik(), stats.geom.logpmf(y + 1, 1 / (1 + y.mean())).sum(), atol=1e-3)


def test_a_comparison_of_unrelated_families_has_no_test():
    fits = [mk.glm("y ~ x", ratings(), family) for family in ("poisson", "cumulative")]
    assert "model2 (another family)" in repr(mk.anova(*fits))
    assert "Not tested" not in repr(mk.anova(fits[1], fits[1].update(". ~ . + z")))
