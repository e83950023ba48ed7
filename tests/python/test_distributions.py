"""Each family's density, moments, distribution function and draws, against SciPy and direct sums."""

import merkit as mk
import numpy as np
import pytest
from merkit.model.distribution import Distribution
from scipy import optimize, special, stats

COUNTS = np.arange(400.0)
RATINGS = mk.cumulative()._with_categories("abcd", [1, 2, 3, 5])
CUTS = {"a|b": -1.0, "b|c": 0.2, "c|d": 1.5}


def law(family, eta, values=(), weights=None, **further):
    etas = {name: np.atleast_1d(value) for name, value in {"cond": eta, **further}.items()}
    return Distribution(family, etas, dict(values), weights)


def negative_binomial(mu, size):
    return stats.nbinom.pmf(COUNTS, size, size / (size + mu))


def truncated(chances):
    return np.r_[0, chances[1:]] / chances[1:].sum()


def conway_maxwell(mu, nu):
    def chances(log_rate):
        return special.softmax(COUNTS * log_rate - nu * special.gammaln(COUNTS + 1))

    return chances(optimize.brentq(lambda r: chances(r) @ COUNTS - mu, -20, 20, xtol=1e-14))


def inflated(chances, zero):
    return (1 - zero) * chances + zero * (np.arange(len(chances)) == 0)


def ratings(cdf, scale):
    return np.diff(np.r_[0, cdf((np.array(list(CUTS.values())) - 0.4) / scale), 1])


L3, TENTHS, SCORES = np.log(3), np.arange(11) / 10, np.array([1.0, 2, 3, 5])
DISCRETE = {
    "poisson": (law(mk.poisson(), L3), COUNTS, stats.poisson.pmf(COUNTS, 3)),
    "nbinom2": (law(mk.nbinom2(), L3, {"nb_theta": 0.5}), COUNTS, negative_binomial(3, 2)),
    "nbinom2 by row": (law(mk.nbinom2(), L3, disp=np.log(2)), COUNTS, negative_binomial(3, 2)),
    "nbinom1": (law(mk.nbinom1(), L3, {"phi": 2.0}), COUNTS, negative_binomial(3, 1.5)),
    "nbinom1 at zero": (law(mk.nbinom1(), L3, {"phi": 0.0}), COUNTS, stats.poisson.pmf(COUNTS, 3)),
    "inflated nbinom1": (
        law(mk.nbinom1(), L3, zi=-L3, disp=np.log(2)),
        COUNTS,
        inflated(negative_binomial(3, 1.5), 0.25),
    ),
    "narrow compois": (law(mk.compois(), L3, {"phi": 0.4}), COUNTS, conway_maxwell(3, 2.5)),
    "wide compois": (law(mk.compois(), L3, disp=np.log(20)), COUNTS, conway_maxwell(3, 0.05)),
    "truncated poisson": (
        law(mk.truncated_poisson(), -L3),
        COUNTS,
        truncated(stats.poisson.pmf(COUNTS, 1 / 3)),
    ),
    "truncated nbinom1": (
        law(mk.truncated_nbinom1(), -8.0, {"phi": 2.0}),
        COUNTS,
        truncated(negative_binomial(np.exp(-8), np.exp(-8) / 2)),
    ),
    "hurdle nbinom2": (
        law(mk.truncated_nbinom2(), L3, {"nb_theta": 2.0}, zi=L3),
        COUNTS,
        inflated(truncated(negative_binomial(3, 0.5)), 0.75),
    ),
    "inflated binomial": (
        law(mk.binomial(), L3, weights=10, zi=0.0),
        TENTHS,
        inflated(stats.binom.pmf(range(11), 10, 0.75), 0.5),
    ),
    "betabinomial": (
        law(mk.betabinomial(), L3, {"precision": 0.25}, 10),
        TENTHS,
        stats.betabinom.pmf(range(11), 10, 3, 1),
    ),
    "cumulative": (law(RATINGS, 0.4, CUTS), SCORES, ratings(special.expit, 1)),
    "scaled cloglog": (
        law(mk.cumulative("cloglog")._with_categories("abcd", SCORES), 0.4, CUTS, disp=L3),
        SCORES,
        ratings(stats.gumbel_l.cdf, 3),
    ),
}


def many(one, count=40_000):
    family, values, _ = one._source
    etas = {name: eta.repeat(count) for name, eta in one._etas.items()}
    return Distribution(family, etas, values, one.weights[0]).draw(np.random.default_rng(1))


@pytest.mark.parametrize("case", DISCRETE)
def test_discrete_laws(case):
    found, values, chances = DISCRETE[case]
    mean, head = chances @ values, values[:30, None]
    assert found.mean == pytest.approx(mean, rel=1e-7)
    assert found.variance == pytest.approx(chances @ (values - mean) ** 2, rel=1e-7)
    assert np.exp(found.log_density(head)).ravel() == pytest.approx(chances[:30], abs=1e-9)
    assert found.cdf(head).ravel() == pytest.approx(chances.cumsum()[:30], abs=1e-9)
    assert found.cdf_below(head).ravel() == pytest.approx((chances.cumsum() - chances)[:30], abs=1e-9)
    draws = many(found)
    assert np.isin(draws, values[chances > 0]).all()
    assert (draws <= head).mean(axis=1) == pytest.approx(chances.cumsum()[:30], abs=0.01)


def tweedie_terms(mu, phi, power):
    rate = mu ** (2 - power) / (phi * (2 - power))
    shape, scale = (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)
    return [(stats.poisson.pmf(k, rate), stats.gamma(k * shape, scale=scale)) for k in range(1, 40)], np.exp(
        -rate
    )


ZERO, ONE = special.expit(-1 - L3), special.expit(L3 - 2)
# The continuous parts with their shares, and the chances of 0 and of 1.
CONTINUOUS = {
    "gaussian": (law(mk.gaussian(), 0.5, weights=4, disp=L3), [(1, stats.norm(0.5, 1.5))], 0, 0),
    "t": (law(mk.t_family(), 0.5, {"sigma": 2.0, "df": 0.2}), [(1, stats.t(5, 0.5, 2))], 0, 0),
    "t at infinity": (law(mk.t_family(), 0.5, {"sigma": 2.0, "df": 0.0}), [(1, stats.norm(0.5, 2))], 0, 0),
    "hurdle Gamma": (
        law(mk.Gamma("log"), 0.0, zi=-L3, disp=L3),
        [(0.75, stats.gamma(3, scale=1 / 3))],
        0.25,
        0,
    ),
    "inverse Gaussian": (
        law(mk.inverse_gaussian("log"), 0.0, disp=-L3),
        [(1, stats.invgauss(1 / 3, scale=3))],
        0,
        0,
    ),
    "beta": (law(mk.beta_family(), L3, {"precision": 8.0}), [(1, stats.beta(6, 2))], 0, 0),
    "ordbeta": (
        law(mk.ordbeta(), L3, {"precision": 8.0, "lower_cut": -1.0, "upper_cut": 2.0}),
        [(1 - ZERO - ONE, stats.beta(6, 2))],
        ZERO,
        ONE,
    ),
    "tweedie": (
        law(mk.tweedie(), -0.5, {"phi": 0.8, "power": 1.4}),
        *tweedie_terms(np.exp(-0.5), 0.8, 1.4),
        0,
    ),
}


@pytest.mark.parametrize("case", CONTINUOUS)
def test_continuous_laws(case):
    found, parts, zero, one = CONTINUOUS[case]
    at = np.array([0.1, 0.4, 0.7, 0.95])
    mean = one + sum(share * part.mean() for share, part in parts)
    square = one + sum(share * (part.var() + part.mean() ** 2) for share, part in parts)
    cdf = zero + sum(share * part.cdf(at) for share, part in parts)
    assert found.mean == pytest.approx(mean)
    assert found.variance == pytest.approx(square - mean**2)
    assert np.exp(found.log_density(at)) == pytest.approx(sum(share * part.pdf(at) for share, part in parts))
    assert found.cdf(at) == pytest.approx(cdf)
    assert found.cdf([0, 1]) - found.cdf_below([0, 1]) == pytest.approx([zero, one], abs=1e-12)
    draws = many(found)
    assert (draws <= at[:, None]).mean(axis=1) == pytest.approx(cdf, abs=0.01)
    assert [(draws == 0).mean(), (draws == 1).mean()] == pytest.approx([zero, one], abs=0.01)


@pytest.mark.parametrize(
    ("family", "shown"),
    [
        (mk.gaussian(), 4),
        (mk.t_family(3), 4),
        (mk.Gamma(), 0.5),
        (mk.inverse_gaussian(), 2),
        (mk.negative_binomial(), 4),
        (mk.truncated_nbinom2(), 4),
        (mk.nbinom1(), 4),
        (mk.betabinomial(), 4),
        (mk.beta_family(), 4),
        (mk.tweedie(1.5), 4),
        (mk.compois(), 4),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_what_a_dispformula_is_the_logarithm_of(family, shown):
    assert law(family, 1.0, disp=np.log(4)).dispersion == pytest.approx(shown)


def test_rows_with_no_mean_or_no_weight_get_no_draw():
    found = law(mk.nbinom1("identity"), [2.0, -1.0, np.nan, 2.0], {"phi": 1.0}, [1, 1, 1, 0], zi=5.0)
    assert np.isnan(found.draw(np.random.default_rng(1))).tolist() == [False, True, True, True]


def test_ordinal_probabilities_keep_their_digits_in_both_tails():
    chances = law(RATINGS, [-40.0, 40.0], CUTS).probabilities
    assert chances[0, 1] == pytest.approx(np.exp(-39) - np.exp(-40.2), rel=1e-9, abs=0)
    assert chances[1, 1] == pytest.approx(np.exp(-39.8) - np.exp(-41), rel=1e-9, abs=0)
