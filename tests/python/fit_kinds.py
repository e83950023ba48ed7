"""One small fit of each kind of model, for the tests that every method must pass."""

import warnings
from functools import cache

import merkit as mk
import numpy as np
import pandas as pd
from scipy import special


def _simulated():
    rng, n = np.random.default_rng(11), 144
    g, time, x = np.arange(n) // 6, np.arange(n) % 3, rng.normal(size=n)
    effects = rng.normal(size=(24, 4))
    eta = 1 + 0.3 * x + 0.6 * effects[g, 0] + 0.5 * effects[g, 1 + time]
    size = rng.integers(5, 20, n)
    columns = {
        "x": x,
        "gappy": np.where(np.arange(n) % 13 == 5, np.nan, x),
        "f": np.array(["a", "b", "c"])[time],
        "g": [f"g{level}" for level in g],
        "h": g // 3,
        "crossing": np.arange(n) % 2,
        "size": size,
        "w": np.where((g == 2) | (np.arange(n) % 11 == 0), 0, rng.uniform(0.5, 2, n)),
        "exposure": rng.normal(0, 0.2, n),
        "hits": rng.binomial(size, 1 / (1 + np.exp(1 - eta))),
        "count": rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "even": rng.binomial(8, 1 / (1 + np.exp(1 - eta))) + 10 * (g % 3),
        "positive": rng.gamma(8, np.exp(eta) / 8),
        "y": rng.normal(eta, 0.4),
        "answer": np.where(rng.logistic(size=n) < 3 * (eta - 1), "yes", "no"),
    }
    return pd.DataFrame(columns, index=[f"row{number}" for number in range(n)])


DATA = _simulated()
SUCCESSES = "cbind(hits, size - hits)"
KINDS = {
    "REML": ("y ~ x + (1 | g)", None, {}),
    "ML, nested": ("y ~ x + (1 | h/g)", None, {"REML": False}),
    "LMM, zero weights": ("y ~ x + (1 | g)", None, {"weights": "w", "offset": "exposure"}),
    "LMM, ar1": ("y ~ x + ar1(0 + f | g)", None, {}),
    "no fixed effects": ("y ~ 0 + (1 | g)", None, {}),
    "singular": ("y ~ x + factor(crossing) + (1 | g) + (1 | crossing)", None, {"REML": False}),
    "cbind": (f"{SUCCESSES} ~ x + (1 | g)", mk.binomial(), {}),
    "proportion": ("hits/size ~ x + (1 | g)", mk.binomial("cloglog"), {"weights": "size"}),
    "text response": ("answer ~ x + (1 | g)", mk.binomial(), {}),
    "cs": (f"{SUCCESSES} ~ x + cs(0 + f | g)", mk.binomial(), {}),
    "diag": ("count ~ x + diag(0 + f | g, hom = TRUE)", mk.poisson(), {}),
    "crossed": ("count ~ x + (1 | g) + (1 | f)", mk.poisson(), {}),
    "nAGQ = 0": (f"{SUCCESSES} ~ x + (1 | g)", mk.binomial(), {"nAGQ": 0}),
    "quadrature": ("count ~ x + (1 | g)", mk.poisson(), {"nAGQ": 7}),
    "vector quadrature": ("count ~ x + (x | g)", mk.poisson(), {"nAGQ": 3}),
    "nested quadrature": ("count ~ x + (1 | g/f)", mk.poisson(), {"nAGQ": 3}),
    "Gamma": ("positive ~ x + (1 | g)", mk.Gamma("log"), {}),
    "inverse Gaussian": ("positive ~ x + (1 | g)", mk.inverse_gaussian("log"), {"nAGQ": 0}),
    "log Gaussian": (
        "positive ~ x + (1 | g)",
        mk.gaussian("log"),
        {"control": mk.glmerControl(curvature="observed")},
    ),
    "negative binomial": ("count ~ x + (1 | g)", mk.negative_binomial(), {}),
    "known theta": ("count ~ x + (1 | g)", mk.negative_binomial(2.5), {}),
    "unbounded theta": ("even ~ x + (1 | g)", mk.negative_binomial(), {}),
    "dropped column": ("count ~ x + I(2 * x) + f + (1 | g)", mk.poisson(), {}),
    "missing rows": ("count ~ gappy + (1 | g)", mk.poisson(), {}),
    "excluded rows": (
        f"{SUCCESSES} ~ gappy + (1 | g)",
        mk.binomial(),
        {"na_action": "exclude", "subset": DATA["h"] > 0},
    ),
    "offsets": ("count ~ x + offset(log(size)) + (1 | g)", mk.poisson(), {"offset": "exposure"}),
    "no random term": ("count ~ x + f", mk.negative_binomial(), {}),
    "linear, no random term": ("y ~ x + f", mk.gaussian(), {}),
    "zero weights": ("positive ~ x + (1 | g)", mk.Gamma("log"), {"weights": "w"}),
}


def _simulated_wider():
    rng, n = np.random.default_rng(5), 240
    g, x, z = np.arange(n) // 12, rng.normal(size=n), rng.normal(size=n)
    effects, size = rng.normal(size=(20, 2))[g], rng.integers(5, 15, n)
    eta = 0.4 * x + 0.3 * (np.arange(n) % 3 == 2) + 0.6 * effects[:, 0]
    mean, chance = np.exp(1.2 + eta), special.expit(eta)
    is_kept = rng.random(n) > special.expit(-1 + 0.7 * z + effects[:, 1])
    spread = np.exp(-0.5 + 0.3 * z + 0.4 * effects[:, 1])
    count, share = rng.negative_binomial(3, 3 / (3 + mean)), rng.beta(8 * chance, 8 - 8 * chance)
    latent = 2 * eta + rng.logistic(size=n)
    ratings = pd.cut(latent, [-np.inf, -1, 0.5, 2, np.inf], labels=["poor", "fair", "good", "best"])
    columns = {
        "x": x,
        "z": z,
        "gappy": np.where(np.arange(n) % 13 == 5, np.nan, z),
        "f": np.array(["a", "b", "c"])[np.arange(n) % 3],
        "g": [f"g{level}" for level in g],
        "h": np.arange(n) % 8,
        "size": size,
        "w": np.where((g == 0) | (np.arange(n) % 11 == 0), 0, rng.uniform(0.5, 2, n)),
        "count": count,
        "patchy": is_kept * rng.poisson(mean),
        "wild": is_kept * count,
        "even": rng.binomial(8, chance) + 1,
        "least": 1 + count,
        "hits": rng.binomial(size, share),
        "tries": is_kept * rng.binomial(size, chance),
        "share": share,
        "cover": np.where(latent < -2, 0, np.where(latent > 3, 1, share)),
        "amount": is_kept * rng.gamma(5, mean / 5),
        "positive": rng.gamma(spread**-2, mean * spread**2),
        "rain": rng.gamma(2.0 * rng.poisson(mean / 2), 1.0),
        "y": rng.normal(eta, spread),
        "heavy": eta + 0.5 * rng.standard_t(4, n),
        "rating": ratings,
        "stars": 2 * ratings.codes,
        "passed": (np.arange(n) % 3 == 2) | (latent > 0.5),
    }
    return pd.DataFrame(columns, index=[f"row{number}" for number in range(n)])


class Logistic(mk.Family):
    """A user's family that is not an exponential one, and does not say what its variance is."""

    has_dispersion, response_kind = True, "real"

    def log_density(self, y, mu, weights, dispersion):
        z = np.abs(y - mu) / np.sqrt(dispersion)
        return weights * (-z - 2 * np.log1p(np.exp(-z)) - np.log(dispersion) / 2)

    def simulate(self, rng, mu, weights, dispersion):
        return rng.logistic(mu, np.sqrt(dispersion))


def _simulated_correlated(base):
    """Further columns for the same rows. A site has 24 days and 6 subjects, and a subject has 4 visits."""
    rng, row = np.random.default_rng(8), np.arange(len(base))
    site, day, subject, visit, g = row // 24, row % 24, row // 4, row % 4, row // 12
    x, z = base["x"].to_numpy(), base["z"].to_numpy()
    when, places = day + rng.uniform(-0.4, 0.4, len(row)), rng.uniform(0, 10, (60, 2))
    apart = np.linalg.norm(places[:, None] - places, axis=2)

    def drawn(covariance, count=1):
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, count, method="cholesky")

    series = drawn(0.7 ** np.abs(np.subtract.outer(day[:24], day[:24])), 10).ravel()
    field = drawn((1 + apart) * np.exp(-apart))[0][subject // 2]
    visits = drawn(0.6 ** np.abs(np.subtract.outer(visit[:4], visit[:4])), 80) * [0.8, 1, 1.1, 1.3]
    sires, dams = rng.integers(0, 5, 60), rng.integers(5, 20, 60)
    sires[30:], dams[30:] = rng.integers(20, 25, 30), rng.integers(25, 50, 30)
    genes = rng.normal(size=(80, 2))
    for child, sire, dam in zip(range(20, 80), sires, dams, strict=True):
        genes[child] = (genes[sire] + genes[dam]) / 2 + genes[child] * 0.5**0.5
    markers, precision = rng.normal(size=(22, 9)) / 3, rng.uniform(2, 8, len(row))
    kinship = (markers @ rng.normal(size=9))[g]
    mean, intercept = 0.4 * x + 0.3 * (row % 3 == 2), 0.6 * rng.normal(size=20)[g]
    noise, wave = 0.5 * rng.normal(size=len(row)), np.sin(2 * z)
    loadings = np.array([[0.6, 0], [0.2, 0.5], [-0.3, 0.3], [0.4, -0.4]])
    columns = {
        "site": site,
        "day": day,
        "when": when,
        "subject": subject,
        "visit": np.array(["v1", "v2", "v3", "v4"])[visit],
        "animal": subject + 21,
        "east": places[subject // 2, 0],
        "north": places[subject // 2, 1],
        "precision": precision,
        "attended": 1.0 * (row % 7 != 3),
        "serial": mean + series + noise,
        "serial_count": rng.poisson(np.exp(1.2 + mean + 0.6 * series)),
        "drift": mean + series,
        "spatial": mean + field + noise,
        "repeated": mean + visits[subject, visit] + rng.normal(size=10)[site],
        "banded": mean + visits[60 + g, visit] + noise,
        "abundance": rng.poisson(np.exp(1.2 + mean + (genes[g] * loadings[visit]).sum(axis=1))),
        "weight": mean + genes[20 + subject, 0] + 0.3 * x * genes[20 + subject, 1] + noise,
        "trait": mean + kinship + noise,
        "effect": mean + intercept + rng.normal(0, precision**-0.5),
        "curved": mean + intercept + wave + noise,
        "curved_count": rng.poisson(np.exp(1 + mean + intercept + 0.6 * wave)),
        "sparse": (rng.random(len(row)) > special.expit(-1 + 1.5 * wave + 1.5 * kinship))
        * rng.poisson(np.exp(1.8 + mean + intercept)),
    }
    groups = [f"g{number}" for number in range(22)]
    return (
        base.assign(**columns),
        mk.pedigree(np.arange(21, 81), sires + 1, dams + 1),
        pd.DataFrame(markers @ markers.T, groups, groups),
    )


WIDER_DATA, PEDIGREE, KINSHIP = _simulated_correlated(_simulated_wider())
_TERMS = "~ x + f + (1 | g)"
# The models with further predictors, priors, or a family that is not an exponential one.
WIDER_KINDS = {
    "inflated": (f"patchy {_TERMS}", mk.poisson(), {"ziformula": "~ z"}),
    "inflated, by group": (f"patchy {_TERMS}", mk.poisson(), {"ziformula": "~ z + (1 | g)", "nAGQ": 3}),
    "inflated, gaps and weights": (
        "patchy ~ x + f + offset(log(size / 10)) + (1 | g)",
        mk.poisson(),
        {"ziformula": "~ gappy", "weights": "w", "na_action": "exclude"},
    ),
    "inflated binomial": (f"cbind(tries, size - tries) {_TERMS}", mk.binomial(), {"ziformula": "~ z"}),
    "inflated, at the limit": (f"I(even - 1) {_TERMS}", mk.poisson(), {"ziformula": "~ 1"}),
    "inflated, no random term": ("patchy ~ x + f", mk.poisson(), {"ziformula": "~ z"}),
    "random zeros alone": ("patchy ~ x + f", mk.poisson(), {"ziformula": "~ z + (1 | g)"}),
    "three components": (
        f"wild {_TERMS}",
        mk.nbinom2(),
        {"ziformula": "~ z + (1 | g)", "dispformula": "~ x"},
    ),
    "hurdle": (f"wild {_TERMS}", mk.truncated_nbinom2(), {"ziformula": "~ z"}),
    "Gamma hurdle": (f"amount {_TERMS}", mk.Gamma("log"), {"ziformula": "~ z"}),
    "truncated": (f"least {_TERMS}", mk.truncated_poisson(), {}),
    "unequal variances": (f"y {_TERMS}", None, {"dispformula": "~ z", "weights": "w"}),
    "location and scale": (f"y {_TERMS}", None, {"dispformula": "~ z + (1 | g)", "REML": False}),
    "Gamma shape": (f"positive {_TERMS}", mk.Gamma("log"), {"dispformula": "~ z"}),
    "nbinom1": (f"count {_TERMS}", mk.nbinom1(), {}),
    "compois": (f"even {_TERMS}", mk.compois(), {}),
    "beta": (f"share {_TERMS}", mk.beta_family(), {"dispformula": "~ z"}),
    "ordbeta": (f"cover {_TERMS}", mk.ordbeta(), {}),
    "betabinomial": (f"cbind(hits, size - hits) {_TERMS}", mk.betabinomial(), {}),
    "tweedie": (f"rain {_TERMS}", mk.tweedie(), {}),
    "t": (f"heavy {_TERMS}", mk.t_family(), {}),
    "t, no variance": (f"heavy {_TERMS}", mk.t_family(2), {}),
    "own density": (f"heavy {_TERMS}", Logistic(), {}),
    "ordinal": (f"rating {_TERMS}", mk.cumulative(), {}),
    "ordinal scale": (f"stars {_TERMS}", mk.cumulative("probit"), {"dispformula": "~ z", "nAGQ": 5}),
    "penalized": (f"passed {_TERMS}", mk.binomial(), {"priors": mk.priors(2.5, cov="wishart")}),
    "penalized, nAGQ = 0": (f"count {_TERMS}", mk.poisson(), {"priors": mk.priors(1, 5), "nAGQ": 0}),
    "penalized LMM": (f"y {_TERMS}", None, {"priors": mk.priors(0.5), "REML": False}),
    "Wishart": (f"y {_TERMS} + (1 | h)", None, {"priors": mk.priors(cov="wishart")}),
}

_FIXED, _DAYS, _VISITS = "~ x + f", "ar1(0 + factor(day) | site)", "us(0 + visit | subject)"
# The models with correlated levels, a known or no residual variance, or smooths.
CORRELATED_KINDS = {
    "long ar1": (f"serial_count {_FIXED} + {_DAYS}", mk.poisson(), {}),
    "ou": (f"serial {_FIXED} + ou(when | site)", None, {"weights": "w"}),
    "exp": (f"spatial {_FIXED} + exp(east + north | 1)", None, {"REML": False}),
    "mat": (f"spatial {_FIXED} + mat(east + north | 1)", None, {"REML": False}),
    "toep": (f"banded {_FIXED} + toep(0 + visit | g)", None, {}),
    "rr": (f"abundance {_FIXED} + rr(0 + visit | g, d = 2)", mk.poisson(), {}),
    "pedigree": (f"weight {_FIXED} + (x | animal)", None, {"relmat": {"animal": PEDIGREE}}),
    "singular relmat": (f"trait {_TERMS}", None, {"relmat": {"g": KINSHIP}}),
    "known sigma": (f"effect {_TERMS}", None, {"sigma": 1, "weights": "precision"}),
    "MMRM": (f"repeated {_FIXED} + {_VISITS}", None, {"dispformula": "~ 0", "weights": "attended"}),
    "MMRM, by site": (f"repeated {_FIXED} + {_VISITS} + (1 | site)", None, {"dispformula": "~ 0"}),
    "MMRM, long series": (f"drift {_FIXED} + {_DAYS}", None, {"dispformula": "~ 0"}),
    "smooth LMM": (f"curved {_TERMS} + s(z)", None, {}),
    "smooth GLMM": (f"curved_count {_TERMS} + s(z, bs = 'cr', k = 7)", mk.poisson(), {}),
    "smooth alone": (f"curved {_FIXED} + s(z, by = f, bs = 'cr', k = 6)", None, {}),
    "inflated, smooth and related": (
        f"sparse {_TERMS}",
        mk.poisson(),
        {"ziformula": "~ s(z, bs = 'cr', k = 6) + (1 | g)", "relmat": {"g": KINSHIP + 0.3 * np.eye(22)}},
    ),
}


def _simulated_crossed(base):
    """The same rows four times over, with two crossed factors that are large enough to be iterated on."""
    rng, rows = np.random.default_rng(21), pd.concat([base] * 4)
    user, item = (rng.permutation(len(rows)) % count for count in (120, 105))
    users, items = rng.normal(0, 0.6, 120)[user], rng.normal(0, 0.5, (2, 105))[:, item]
    eta = (0.4 * rows["x"] + 0.3 * (rows["f"] == "c")).to_numpy() + users + items[0]
    is_kept = rng.random(len(rows)) > special.expit(-1 + 0.7 * rows["z"].to_numpy() + 2 * items[1])
    return rows.set_axis([f"row{number}" for number in range(len(rows))]).assign(
        user=user,
        item=item,
        score=rng.normal(eta, 0.7),
        clicks=rng.poisson(np.exp(1 + eta)),
        orders=is_kept * rng.poisson(np.exp(1.5 + eta)),
    )


CROSSED_DATA = _simulated_crossed(WIDER_DATA)
_CROSSED, _ITERATIVE = "~ x + f + (1 | user) + (1 | item)", {"control": mk.glmerControl(solver="iterative")}
ITERATIVE_KINDS = {
    "iterative LMM": (f"score {_CROSSED}", None, _ITERATIVE),
    "iterative GLMM": (f"clicks {_CROSSED}", mk.poisson(), _ITERATIVE),
    "iterative, inflated": (
        f"orders {_CROSSED}",
        mk.poisson(),
        {"ziformula": "~ z + (1 | item)", **_ITERATIVE},
    ),
}
_ALL_KINDS = KINDS | WIDER_KINDS | CORRELATED_KINDS | ITERATIVE_KINDS


def fit_to(data, kind):
    formula, family, options = _ALL_KINDS[kind]
    if family and "|" not in formula + options.get("ziformula", ""):
        return mk.glm(formula, data, family, **options)
    return mk.glmer(formula, data, family, **options) if family else mk.lmer(formula, data, **options)


@cache
def fit_of(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        return fit_to(
            DATA if kind in KINDS else CROSSED_DATA if kind in ITERATIVE_KINDS else WIDER_DATA, kind
        )


def components_of(kind):
    options = _ALL_KINDS[kind][2]
    return ["cond", *(name for name in ("zi", "disp") if options.get(f"{name}formula", "~ 0") != "~ 0")]


def assert_identical(found, expected):
    """Two fits hold the same model and the same estimates."""
    assert str(found.summary(ddf=None)) == str(expected.summary(ddf=None))
    assert found.VarCorr() == expected.VarCorr()
    assert (found.optinfo, found.logLik()) == (expected.optinfo, expected.logLik())
    pd.testing.assert_frame_equal(found.ranef().to_frame(), expected.ranef().to_frame())
    pd.testing.assert_frame_equal(found.predict(se_fit=True), expected.predict(se_fit=True))
    pd.testing.assert_frame_equal(found.simulate(seed=1), expected.simulate(seed=1))
    pd.testing.assert_frame_equal(found.model_frame(), expected.model_frame())
    assert abs(found.refit().logLik() - expected.logLik()) < 1e-6
