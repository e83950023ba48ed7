"""How often the tests of residuals reject true models with further components, or of the other families."""

import warnings

import merkit as mk
import numpy as np
import pandas as pd
from reporting import arguments, save_table
from scipy import special, stats

GROUPS, SIZE = 30, 10
# The response, the family fitted to it, and the other arguments.
SCENARIOS = {
    "zero-inflated Poisson": ("inflated", "poisson", {"ziformula": "~ z"}),
    "the same, with random zeros": ("grouped zeros", "poisson", {"ziformula": "~ z + (1 | g)"}),
    "negative binomial hurdle": ("hurdle", "truncated_nbinom2", {"ziformula": "~ z"}),
    "Gamma hurdle": ("amount", mk.Gamma("log"), {"ziformula": "~ z"}),
    "unequal variances": ("unequal", "gaussian", {"dispformula": "~ z"}),
    "location and scale": ("grouped scale", "gaussian", {"dispformula": "~ z + (1 | g)"}),
    "nbinom1": ("nbinom1", "nbinom1", {}),
    "compois": ("compois", "compois", {}),
    "beta": ("share", "beta_family", {"dispformula": "~ z"}),
    "ordered beta": ("cover", "ordbeta", {}),
    "beta-binomial": ("hits", "betabinomial", {"weights": "trials"}),
    "Tweedie": ("rain", "tweedie", {}),
    "t": ("heavy", "t_family", {}),
    "ordinal": ("rating", "cumulative", {}),
    "penalized binary": ("binary", "binomial", {"priors": mk.priors(2.5, cov="wishart")}),
    "false: normal for t": ("heavy", "gaussian", {}),
    "false: inflated Poisson for a hurdle": ("hurdle", "poisson", {"ziformula": "~ z"}),
}


def conway_maxwell(rng, mean, nu):
    """Draw counts with these means, finding each rate by bisection."""
    counts, low, high = np.arange(80), np.full(len(mean), -10.0), np.full(len(mean), 10.0)
    for _ in range(40):
        middle = (low + high) / 2
        chances = special.softmax(np.outer(middle, counts) - nu * special.gammaln(counts + 1), axis=1)
        low, high = np.where(chances @ counts < mean, [middle, high], [low, middle])
    return (chances.cumsum(axis=1) < rng.random((len(mean), 1))).sum(axis=1)


def new_data(response, rng):
    g = np.repeat(np.arange(GROUPS), SIZE)
    n = len(g)
    x, z, other = rng.normal(size=n), rng.normal(size=n), rng.normal(size=GROUPS)[g]
    eta = 0.5 + 0.4 * x + rng.normal(0, 0.7, GROUPS)[g]
    mean, chance, latent = np.exp(eta), special.expit(eta), eta + rng.logistic(size=n)
    is_kept = rng.random(n) > special.expit(-1 + 0.7 * z + other * (response == "grouped zeros"))
    counts = stats.nbinom(2, 2 / (2 + mean))

    def share(precision):
        return rng.beta(precision * chance, precision * (1 - chance)).clip(1e-12, 1 - 1e-12)

    y = {
        "inflated": lambda: is_kept * rng.poisson(mean),
        "grouped zeros": lambda: is_kept * rng.poisson(mean),
        "hurdle": lambda: is_kept * counts.ppf(rng.uniform(counts.cdf(0), 1)),
        "amount": lambda: is_kept * rng.gamma(3, mean / 3),
        "unequal": lambda: rng.normal(eta, np.exp(0.5 * z)),
        "grouped scale": lambda: rng.normal(eta, np.exp(0.3 * z + 0.4 * other)),
        "nbinom1": lambda: rng.poisson(rng.gamma(mean / 1.5, 1.5)),
        "compois": lambda: conway_maxwell(rng, mean, 2.0),
        "share": lambda: share(np.exp(2.5 + 0.4 * z)),
        "cover": lambda: np.where(latent < -1.5, 0, np.where(latent > 2.5, 1, share(10))),
        "hits": lambda: rng.binomial(10, share(6)) / 10,
        "rain": lambda: rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2),
        "heavy": lambda: eta + 0.5 * rng.standard_t(3, n),
        "rating": lambda: np.searchsorted([-1, 0.3, 1.2, 2.5], latent),
        "binary": lambda: latent > 0,
    }[response]()
    return {"y": y, "x": x, "z": z, "g": g, "trials": np.full(n, 10)}


def p_values(scenario, rng):
    response, family, options = SCENARIOS[scenario]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.SingularFitWarning)
        fit = mk.glmer("y ~ x + (1 | g)", new_data(response, rng), family, **options)
    return fit.quantile_residuals(199, rng).tests["p_value"]


def rejection_rates(scenario, replicates):
    rng = np.random.default_rng(1)
    return (pd.DataFrame([p_values(scenario, rng) for _ in range(replicates)]) <= 0.05).mean()


if __name__ == "__main__":
    options = arguments(__doc__, nsim=100)
    rates = pd.DataFrame({scenario: rejection_rates(scenario, options.nsim) for scenario in SCENARIOS}).T
    save_table(options, "wider_residual_tests_rates", 100 * rates.rename_axis("data"), digits=1)
