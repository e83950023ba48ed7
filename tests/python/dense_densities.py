"""Each family's log-density written a second time, from its definition and no merkit code.

`d` is the dispersion as the core has it: the variance for a Gaussian, 1 / theta for nbinom2, and so on.
"""

import numpy as np
from dense_model import INVERSE_LINKS
from scipy import special, stats

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
# d is exp(slope * the dispersion's linear predictor).
DISPERSION_SLOPES = {
    "gaussian": 2,
    "t_family": 2,
    "Gamma": -1,
    "nbinom2": -1,
    "truncated_nbinom2": -1,
    "betabinomial": -1,
}
WITH_SCALE = ("gaussian", "t_family", "Gamma", "inverse_gaussian")  # the criterion takes the root of their d
WITH_OWN_WEIGHTS = ("gaussian", "Gamma", "inverse_gaussian", "binomial", "betabinomial")


def log_rising(first, step, count):
    """The logarithm of first * (first + step) * ..., with `count` factors: exact as the step goes to 0."""
    first, step, count = (np.asarray(value)[..., None] for value in (first, step, count))
    index = np.arange(count.max())
    return np.where(index < count, np.log(first + step * index), 0).sum(axis=-1)


def negative_binomial(y, mu, excess):
    """With variance mu * (1 + excess)."""
    log_zero = -mu * np.divide(np.log1p(excess), excess, out=np.ones(np.shape(excess)), where=excess > 0)
    return log_zero + log_rising(mu, excess, y) - y * np.log1p(excess) - special.gammaln(y + 1)


def betabinomial(successes, trials, mu, d):
    failures = trials - successes
    ways = np.log(special.comb(trials, successes))
    return ways + log_rising(mu, d, successes) + log_rising(1 - mu, d, failures) - log_rising(1, d, trials)


def compois(y, mu, nu):
    """The rate that gives the mean mu is found by Newton's method, within a bracket."""
    mu, nu = np.broadcast_arrays(mu, nu)
    counts = np.arange(np.max(mu + 10 + 15 * np.sqrt(mu / nu) + 15 * np.minimum(1 / nu, 2 * mu + 1)))
    log_factorials = nu[..., None] * special.gammaln(counts + 1)
    low, high = np.log(mu / (1 + mu)) - 1, np.maximum(nu, 1) * np.log(mu + 2) + 1
    log_rate = np.clip(nu * np.log(mu + 0.5) + np.log(mu / (mu + 0.5)), low, high)
    for _ in range(200):
        logs = log_rate[..., None] * counts - log_factorials
        masses = special.softmax(logs, axis=-1)
        mean = masses @ counts
        step = (mu - mean) / (masses * (counts - mean[..., None]) ** 2).sum(axis=-1)
        if np.abs(step / np.maximum(nu, 1)).max() < 1e-13:
            return y * log_rate - nu * special.gammaln(y + 1) - special.logsumexp(logs, axis=-1)
        low, high = np.where(step > 0, (log_rate, high), (low, log_rate))
        log_rate = np.where(
            (low <= log_rate + step) & (log_rate + step <= high), log_rate + step, (low + high) / 2
        )
    raise AssertionError("no rate gives that mean")


def tweedie(y, mu, phi, power):
    """A Poisson number of Gamma jumps, summed over that number. What does not involve it is taken out."""
    shape = (2 - power) / (power - 1)
    rate, scale = mu ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * mu ** (power - 1)
    size = np.where(y > 0, y, 1)
    usual = np.max(size ** (2 - power) / (phi * (2 - power)))
    jumps = np.arange(1, usual + 30 + 12 * np.sqrt(usual))
    each = shape * np.log(size / (phi * (power - 1))) - np.log(phi * (2 - power))
    terms = each[..., None] * jumps - special.gammaln(jumps + 1) - special.gammaln(shape * jumps)
    return np.where(y > 0, special.logsumexp(terms, axis=-1) - y / scale - np.log(size), 0) - rate


def beta(y, mu, precision):
    return stats.beta.logpdf(y, mu * precision, (1 - mu) * precision)


def log_between(law, lower, upper):
    """The log-probability of an interval, from the nearer tail."""
    near, far = np.where(
        law.cdf(lower) > 0.5, (law.logsf(lower), law.logsf(upper)), (law.logcdf(upper), law.logcdf(lower))
    )
    return near + np.log(-np.expm1(far - near))


def ordbeta(y, eta, precision, lower, upper):
    cuts, kind = np.array([-np.inf, lower, upper, np.inf]), (y > 0).astype(int) + (y == 1)
    inside = beta(np.where(kind == 1, y, 0.5), special.expit(eta), precision)
    return log_between(stats.logistic, cuts[kind] - eta, cuts[kind + 1] - eta) + np.where(
        kind == 1, inside, 0
    )


def log_density(family, link, y, eta, w, d, others):
    """Without zero inflation. `w` is used only where it is a precision or a number of trials."""
    if family == "cumulative":
        cuts, code = np.r_[-np.inf, others, np.inf], y.astype(int)
        return log_between(LATENT[link], (cuts[code] - eta) / d, (cuts[code + 1] - eta) / d)
    if family.startswith("truncated_"):
        whole, zero = (log_density(family[10:], link, at, eta, w, d, others) for at in (y, 0 * y))
        return np.where(y > 0, whole - np.log(-np.expm1(zero)), -np.inf)
    mu = INVERSE_LINKS[link](eta)
    return {
        "binomial": lambda: stats.binom.logpmf(np.rint(y * w), w, mu),
        "poisson": lambda: stats.poisson.logpmf(y, mu),
        "nbinom2": lambda: negative_binomial(y, mu, d * mu),
        "nbinom1": lambda: negative_binomial(y, mu, d + 0 * mu),
        "compois": lambda: compois(y, mu, 1 / d),
        "gaussian": lambda: stats.norm.logpdf(y, mu, np.sqrt(d / w)),
        "t_family": lambda: stats.t.logpdf(y, 1 / others[0] if others[0] else np.inf, mu, np.sqrt(d)),
        "Gamma": lambda: np.where(y > 0, stats.gamma.logpdf(y, w / d, scale=mu * d / w), -np.inf),
        "inverse_gaussian": lambda: stats.invgauss.logpdf(y, mu * d / w, scale=w / d),
        "beta_family": lambda: np.where(y > 0, beta(y, mu, d), -np.inf),
        "ordbeta": lambda: ordbeta(y, eta, d, *others),
        "betabinomial": lambda: betabinomial(np.rint(y * w), w, mu, d),
        "tweedie": lambda: tweedie(y, mu, d, *others),
    }[family]()


def row_log_likelihoods(family, link, y, w, etas, d, others):
    """`etas` has the linear predictors by component."""
    if "disp" in etas:
        d = np.exp(DISPERSION_SLOPES.get(family, 1) * etas["disp"])
    logs = log_density(family, link, y, etas["cond"], w, d, others)
    if "zi" in etas:
        structural = np.where(y == 0, special.log_expit(etas["zi"]), -np.inf)
        logs = np.logaddexp(structural, special.log_expit(-etas["zi"]) + logs)
    return logs if family in WITH_OWN_WEIGHTS else w * logs
