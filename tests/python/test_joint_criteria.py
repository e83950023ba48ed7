"""Each family with each further predictor: criteria against dense ones, gradients against differences."""

import zlib
from dataclasses import dataclass, replace
from types import MappingProxyType

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from dense_densities import WITH_SCALE, row_log_likelihoods
from dense_joint import JointModel, Predictor, linear_criterion
from dense_model import INVERSE_LINKS, DenseModel, Term, template
from own_families import OwnGamma
from scipy import stats
from test_criteria import check


@dataclass(frozen=True)
class Setting:
    """Where a family's criterion is evaluated."""

    links: tuple
    intercept: float
    d: float | None = None
    log_dispersion: float | None = None  # the intercept of a dispformula
    others: tuple = ()


SETTINGS = {
    "binomial": Setting(("logit", "probit", "cloglog"), -0.3),
    "poisson": Setting(("log", "sqrt"), 1.6),
    "nbinom2": Setting(("log",), 1.2, 0.3, 1),
    "nbinom1": Setting(("log",), 1.2, 0.6, -0.5),
    "compois": Setting(("log",), 1, 0.7, -0.3),
    "truncated_poisson": Setting(("log",), 1),
    "truncated_nbinom2": Setting(("log",), 1, 0.3, 1),
    "truncated_nbinom1": Setting(("log",), 1, 0.6, -0.5),
    "gaussian": Setting(("identity", "log"), 1, 0.8, -0.1),
    "t_family": Setting(("identity",), 1, 0.8, -0.1, (0.2,)),
    "Gamma": Setting(("log",), 1, 0.3, 1.2),
    "inverse_gaussian": Setting(("log",), 0.3, 0.3, -1.2),
    "beta_family": Setting(("logit", "probit", "cloglog"), -0.3, 6, 1.8),
    "ordbeta": Setting(("logit",), -0.3, 6, 1.8, (-1.5, 1.1)),
    "betabinomial": Setting(("logit", "probit", "cloglog"), -0.3, 0.2, 1.5),
    "tweedie": Setting(("log",), 0.7, 1.2, 0.2, (1.4,)),
    "cumulative": Setting(("logit", "probit", "cloglog"), 0, None, 0, (-1.1, -0.2, 0.7)),
}
NEVER_INFLATED = ("gaussian", "t_family", "cumulative", "inverse_gaussian")

# Each component's terms, as a group and its columns, by decreasing number of levels.
A, SLOPE, B, OUTER = ("a", "1"), ("a", "1 + x"), ("b", "1"), ("outer", "1")
LAYOUTS = {
    "alone": {"cond": [A]},
    "alone, crossed": {"cond": [SLOPE, B]},
    "fixed zi": {"cond": [A], "zi": []},
    "random zi": {"cond": [SLOPE], "zi": [A]},
    "crossed zi": {"cond": [A, OUTER], "zi": [B]},
    "only zi is random": {"cond": [], "zi": [A]},
    "fixed disp": {"cond": [A, B], "disp": []},
    "random disp": {"cond": [A], "disp": [SLOPE]},
    "crossed disp": {"cond": [A], "disp": [B]},
    "both fixed": {"cond": [SLOPE], "zi": [], "disp": []},
    "both random": {"cond": [A], "zi": [A], "disp": [A]},
    "both crossed": {"cond": [A, B], "zi": [SLOPE], "disp": [OUTER]},
}
QUADRATURE_LAYOUTS = {
    "alone": {"cond": [A]},
    "nested": {"cond": [A, OUTER]},
    "fixed zi": {"cond": [A], "zi": []},
    "random zi": {"cond": [A], "zi": [A]},
    "nested with fixed zi": {"cond": [A, OUTER], "zi": []},
    "nested across components": {"cond": [OUTER], "zi": [A]},
    "fixed disp": {"cond": [A], "disp": []},
    "random disp": {"cond": [A], "disp": [A]},
    "both fixed": {"cond": [A], "zi": [], "disp": []},
}


def cases(layouts, names=None, families=SETTINGS):
    """Every family with every layout that it allows."""
    return [
        (family, name)
        for family in families
        for name in names or layouts
        if not ("zi" in layouts[name] and family in NEVER_INFLATED)
        and not ("disp" in layouts[name] and SETTINGS[family].log_dispersion is None)
    ]


def draw_response(rng, family, mu, trials):
    """Anything in the family's support and near the mean will do."""
    n = len(mu)
    if family in ("binomial", "betabinomial"):
        return rng.binomial(trials, mu) / trials
    if family == "cumulative":
        return rng.permutation(np.arange(n) % 4)
    if family in ("beta_family", "ordbeta"):
        y = rng.beta(6 * mu, 6 * (1 - mu)).clip(1e-3, 1 - 1e-3)
        return np.where((family == "ordbeta") & (rng.random(n) < 0.3), rng.integers(2, size=n), y)
    if family in ("gaussian", "t_family"):
        return mu + 0.7 * rng.standard_t(4 if family == "t_family" else 100, n)
    if family in ("Gamma", "inverse_gaussian", "tweedie"):
        return mu * rng.gamma(4, 1 / 4, n) * (rng.random(n) < (0.8 if family == "tweedie" else 1))
    return np.maximum(rng.poisson(mu * rng.gamma(8, 1 / 8, n)), family.startswith("truncated"))


class RandomModel:
    """A model with its data, and a point at which to evaluate it. A seed picks link, weights and offsets."""

    def __init__(self, family, layout, setting=None, *, n=54, levels=(6, 4), weighted=None):
        rng = np.random.default_rng(zlib.crc32(repr((family, layout)).encode()))
        self.name, self.setting = family, setting or SETTINGS[family]
        self.link = str(rng.choice(self.setting.links))
        self.weighted = rng.random() < 0.5 or "binomial" in family if weighted is None else weighted
        data = pd.DataFrame(
            {g: rng.permutation(np.arange(n) % count) for g, count in zip("ab", levels, strict=True)}
        )
        self.data = data.assign(outer=data["a"] // 2, x=rng.uniform(-1, 1, n), z=rng.uniform(-0.5, 1.5, n))
        self.data["w"] = rng.integers(1, 7 if "binomial" in family else 4, n) if self.weighted else 1
        self.formulas, self.predictors = {}, {}
        for component, terms in layout.items():
            self.add_component(rng, component, terms)
        cond = self.predictors["cond"]
        mu = INVERSE_LINKS[self.link](cond.fixed + cond.U @ rng.normal(size=cond.U.shape[1]))
        y = draw_response(rng, family, np.where(mu < 1e-4, 0.9, mu), self.data["w"].to_numpy())
        self.data["y"] = np.where(("zi" in layout) & (rng.random(n) < 0.3), 0, y)

    def add_component(self, rng, component, terms):
        data, slope = self.data.assign(**{"1": 1.0}), "x" if component == "cond" else "z"
        intercept = {"cond": self.setting.intercept, "zi": -0.8, "disp": self.setting.log_dispersion}[
            component
        ]
        kept = slice(int(self.name == "cumulative"), None)
        has_offset = rng.random() < 0.5
        offset = self.data[f"o_{component}"] = has_offset * rng.uniform(-0.2, 0.2, len(data))
        parts = (
            [slope] + [f"offset(o_{component})"] * has_offset + [f"({columns} | {g})" for g, columns in terms]
        )
        self.formulas[component] = "~ " + " + ".join(parts)
        dense = [Term(data[g].to_numpy(), data[columns.split(" + ")].to_numpy()) for g, columns in terms]
        size = 0.6 if component == "zi" else 0.25
        self.predictors[component] = Predictor(
            data[["1", slope]].to_numpy()[:, kept],
            np.array([intercept, rng.uniform(0.1, 0.3)])[kept],
            offset,
            [(term, size * rng.uniform(0.5, 1, term.n_theta)) for term in dense],
        )

    @property
    def dense(self):
        y, w, setting = self.data["y"].to_numpy(), self.data["w"].to_numpy(), self.setting
        d = 1 if setting.d is None else setting.d
        return JointModel(
            self.predictors,
            lambda etas: row_log_likelihoods(self.name, self.link, y, w, etas, d, setting.others),
        )

    @property
    def theta(self):
        return np.concatenate([theta for part in self.predictors.values() for _, theta in part.terms])

    def par(self, nAGQ):
        betas = [part.beta for name, part in self.predictors.items() if nAGQ or name != "cond"]
        d = self.setting.d
        dispersion = (
            [] if d is None or "disp" in self.predictors else [d**0.5 if self.name in WITH_SCALE else d]
        )
        return np.concatenate([self.theta, *betas, dispersion, self.setting.others])

    def parse(self, parser, *family, **options):
        further = {f"{name}formula": text for name, text in self.formulas.items() if name != "cond"}
        weights = "w" if self.weighted else None
        return parser("y " + self.formulas["cond"], self.data, *family, weights=weights, **further, **options)

    def devfun(self, nAGQ, family=None, **options):
        parsed = self.parse(mk.glFormula, family or getattr(mk, self.name)(link=self.link), **options)
        return mk.updateGlmerDevfun(
            mk.mkGlmerDevfun(parsed, control=mk.glmerControl(curvature="observed")), nAGQ
        )


@pytest.mark.parametrize(("family", "layout"), cases(LAYOUTS))
def test_laplace(family, layout):
    model = RandomModel(family, LAYOUTS[layout])
    check(model.devfun(1), model.par(1), model.dense.laplace())


@pytest.mark.parametrize(
    ("family", "layout"), cases(LAYOUTS, ["alone", "random zi", "fixed disp", "both crossed"])
)
def test_beta_profiled_out(family, layout):
    model = RandomModel(family, LAYOUTS[layout])
    check(model.devfun(0), model.par(0), model.dense.laplace(profiled=True))


# The dense integral would need a rate for each point of a two-dimensional grid.
TOO_SLOW = [("compois", layout) for layout in ("nested", "nested with fixed zi", "random disp")]


@pytest.mark.parametrize(
    ("family", "layout"), [case for case in cases(QUADRATURE_LAYOUTS) if case not in TOO_SLOW]
)
def test_quadrature(family, layout):
    model = RandomModel(family, QUADRATURE_LAYOUTS[layout], n=24)
    par = model.par(1)
    assert model.devfun(21)(par) == pytest.approx(model.dense.integral(), abs=1e-6)
    # With few nodes the value depends on where they stand, and the gradient must follow that.
    coarse = model.devfun(3)
    check(coarse, par, coarse(par))


@pytest.mark.parametrize(
    ("layout", "n", "levels"),
    [("both random", 700, (100, 2)), ("both crossed", 500, (70, 30)), ("crossed zi", 700, (150, 40))],
)
def test_each_way_of_factorizing(layout, n, levels):
    model = RandomModel("nbinom2", LAYOUTS[layout], n=n, levels=levels)
    check(model.devfun(1), model.par(1), model.dense.laplace())


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("terms", [[A], [SLOPE], [A, OUTER], [SLOPE, B]], ids=str)
def test_linear_model_with_a_dispformula(terms, weighted, reml):
    model = RandomModel("gaussian", {"cond": terms, "disp": []}, weighted=weighted)
    variances = np.exp(2 * model.predictors["disp"].fixed) / model.data["w"]
    expected = linear_criterion(model.data["y"].to_numpy(), model.predictors["cond"], variances, reml)
    check(mk.mkLmerDevfun(model.parse(mk.lFormula, REML=reml)), model.par(0), expected)


AWKWARD = {
    "large counts": [
        (family, {"intercept": 7, "links": ("log",)})
        for family in ("nbinom2", "nbinom1", "truncated_nbinom2", "truncated_poisson")
    ]
    + [("compois", {"intercept": 4}), ("tweedie", {"intercept": 7})],
    "tiny means": [
        (family, {"intercept": -14, "links": SETTINGS[family].links[:1]})
        for family in (
            *("poisson", "nbinom2", "nbinom1", "compois", "betabinomial", "tweedie"),
            *("truncated_poisson", "truncated_nbinom2", "truncated_nbinom1"),
        )
    ],
    "almost no overdispersion": [
        (family, {"d": d, "log_dispersion": np.log(d) * (1 if "nbinom1" in family else -1)})
        for family in ("nbinom2", "nbinom1", "truncated_nbinom2", "truncated_nbinom1", "betabinomial")
        for d in (1e-3, 1e-6, 1e-11)
    ],
    "much overdispersion": [
        (family, {"d": 300, "log_dispersion": 5.7 * (1 if "nbinom1" in family else -1)})
        for family in ("nbinom2", "nbinom1", "truncated_nbinom2", "truncated_nbinom1", "betabinomial")
    ],
    "degrees of freedom": [("t_family", {"others": (1 / df,)}) for df in (0.7, 60, 1e3, 1e7)],
    "precision": [
        (family, {"d": d, "log_dispersion": np.log(d)})
        for family in ("beta_family", "ordbeta")
        for d in (0.05, 2000)
    ],
    "power": [("tweedie", {"others": (power,)}) for power in (1.03, 1.99)]
    + [("tweedie", {"d": d, "log_dispersion": np.log(d)}) for d in (0.02, 50)],
    "nu": [("compois", {"d": d, "log_dispersion": np.log(d)}) for d in (0.08, 20)],
    "far thresholds": [
        ("cumulative", {"links": (link,), "others": thresholds})
        for link, thresholds in [
            ("logit", (-40, 40, 45)),
            ("probit", (-12, 10, 11)),
            ("cloglog", (-40, 3, 4)),
            ("probit", (-1, 0.01, 0.0102)),
        ]
    ],
}


@pytest.mark.parametrize(
    ("topic", "family", "changes"), [(topic, *case) for topic in AWKWARD for case in AWKWARD[topic]], ids=str
)
def test_awkward_values(topic, family, changes):
    is_sharp = topic in ("power", "nu", "far thresholds")  # so that differences need shorter steps
    for _, layout in cases(LAYOUTS, ["alone", "fixed zi", "fixed disp"], [family]):
        model = RandomModel(family, LAYOUTS[layout], replace(SETTINGS[family], **changes), n=24)
        dense = replace(model.dense, step=0.005) if topic == "nu" else model.dense
        check(model.devfun(1), model.par(1), dense.laplace(), 5e-5 if is_sharp else 1e-3)


@pytest.mark.parametrize("layout", ["alone", "random zi"])
@pytest.mark.parametrize(
    "family", ["nbinom2", "nbinom1", "truncated_nbinom2", "truncated_nbinom1", "betabinomial", "t_family"]
)
def test_the_limit_of_a_family_and_the_slope_there(family, layout):
    is_t = family == "t_family"
    setting = replace(SETTINGS[family], **({"others": (0,)} if is_t else {"d": 0}))
    model = RandomModel(family, LAYOUTS["random disp" if is_t and layout != "alone" else layout], setting)
    devfun, par = model.devfun(1), model.par(1)
    h = 1e-6 * (np.arange(len(par)) == len(par) - 1)
    assert devfun(par) == pytest.approx(model.dense.laplace(), abs=1e-6)
    slope = (4 * devfun(par + h) - devfun(par + 2 * h) - 3 * devfun(par)) / 2e-6
    assert devfun.gradient(par)[-1] == pytest.approx(slope, rel=1e-5)


class OwnStudent(mk.Family):
    has_dispersion = True
    extra_parameters = MappingProxyType({"inverse_df": (0.1, 0.01, 2)})

    def log_density(self, y, mu, weights, dispersion, inverse_df):
        return weights * stats.t.logpdf(y, 1 / inverse_df, mu, np.sqrt(dispersion))


class OwnNegativeBinomial(mk.Family):
    default_link = "log"
    response_kind = "counts"
    extra_parameters = MappingProxyType({"excess": (1, 0.001, np.inf)})

    def log_density(self, y, mu, weights, dispersion, excess):
        return weights * stats.nbinom.logpmf(y, 1 / excess, 1 / (1 + excess * mu))


class PositiveGamma(OwnGamma):
    response_kind = "positive"


@pytest.mark.parametrize("nAGQ", [0, 1, 5])
@pytest.mark.parametrize(
    ("family", "own", "layout"),
    [
        *(("Gamma", PositiveGamma, layout) for layout in ("fixed zi", "random zi")),
        *(("t_family", OwnStudent, layout) for layout in ("alone", "random disp")),
        *(("nbinom2", OwnNegativeBinomial, layout) for layout in ("nested", "random zi")),
    ],
)
def test_a_family_of_ones_own(family, own, layout, nAGQ):
    model = RandomModel(family, QUADRATURE_LAYOUTS[layout], weighted=False)
    devfun, par = model.devfun(nAGQ, own), model.par(nAGQ)
    built_in, gradient = model.devfun(nAGQ).value_and_gradient(par)
    assert devfun(par) == pytest.approx(built_in if nAGQ > 1 else model.dense.laplace(not nAGQ), abs=1e-6)
    assert devfun.gradient(par) == pytest.approx(gradient, abs=1e-4)


PRIORS = {
    "coefficients": {"fixef_sd": 0.3, "intercept_sd": 2},
    "slopes": {"fixef_sd": 0.3},
    "covariances": {"cov": "wishart"},
    "all": {"fixef_sd": 0.3, "intercept_sd": 2, "cov": "wishart"},
}


def prior_precisions(model, prior):
    sds = np.array([prior.get("intercept_sd", np.inf), prior.get("fixef_sd", np.inf)])
    return sds[-len(model.predictors["cond"].beta) :] ** -2


def wishart_penalty(model, prior, scale=1):
    terms = [pair for part in model.predictors.values() for pair in part.terms if "cov" in prior]
    factors = [template("us", False, term.values.shape[1], theta / scale) for term, theta in terms]
    return -1.5 * sum(np.linalg.slogdet(factor @ factor.T)[1] for factor in factors)


@pytest.mark.parametrize("nAGQ", [0, 1])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    ("family", "layout"),
    [
        ("binomial", "alone, crossed"),
        ("poisson", "random zi"),
        ("nbinom1", "both crossed"),
        ("cumulative", "fixed disp"),
    ],
)
def test_priors(family, layout, prior, nAGQ):
    model, prior = RandomModel(family, LAYOUTS[layout]), PRIORS[prior]
    precisions = prior_precisions(model, prior)
    searched = [part for name, part in model.predictors.items() if name == "zi" or (name == "cond" and nAGQ)]
    penalty = wishart_penalty(model, prior) + sum(precisions @ part.beta**2 for part in searched)
    expected = model.dense.laplace(not nAGQ, precisions) + penalty
    check(model.devfun(nAGQ, priors=mk.priors(**prior)), model.par(nAGQ), expected)


def test_priors_with_quadrature():
    model, prior = RandomModel("poisson", QUADRATURE_LAYOUTS["random zi"], n=24), PRIORS["all"]
    penalty = sum(prior_precisions(model, prior) @ part.beta**2 for part in model.predictors.values())
    expected = model.dense.integral() + penalty + wishart_penalty(model, prior)
    check(model.devfun(21, priors=mk.priors(**prior)), model.par(1), expected)


@pytest.mark.parametrize("prior", ["coefficients", "slopes", "all"])
def test_linear_model_with_priors_on_coefficients(prior):
    model, prior = RandomModel("gaussian", LAYOUTS["alone, crossed"], weighted=True), PRIORS[prior]
    y, cond, variance = model.data["y"].to_numpy(), model.predictors["cond"], model.setting.d
    expected = linear_criterion(y, cond, variance / model.data["w"], False, prior_precisions(model, prior))
    devfun = mk.mkLmerDevfun(model.parse(mk.lFormula, REML=False, priors=mk.priors(**prior)))
    check(devfun, model.par(0), expected + wishart_penalty(model, prior, variance**0.5))


@pytest.mark.parametrize("reml", [False, True])
def test_linear_model_with_a_prior_on_covariances(reml):
    model, prior = RandomModel("gaussian", LAYOUTS["alone, crossed"], weighted=True), PRIORS["covariances"]
    cond, y, w = model.predictors["cond"], model.data["y"].to_numpy(), model.data["w"].to_numpy()
    dense = DenseModel(y, cond.X, [term for term, _ in cond.terms], "gaussian", "identity", w, cond.offset)
    devfun = mk.mkLmerDevfun(model.parse(mk.lFormula, REML=reml, priors=mk.priors(**prior)))
    check(devfun, model.theta, dense.linear(model.theta, reml) + wishart_penalty(model, prior))
