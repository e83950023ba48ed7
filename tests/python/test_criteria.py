"""Each criterion against the dense one, and each gradient against differences, on seeded random models."""

import itertools
import zlib

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from dense_model import INVERSE_LINKS, DenseModel, Term

# For each family and link, an intercept and a size of effects that keep the mean inside its domain.
FAMILIES = {
    **{("binomial", link): (-0.3, 0.5) for link in ("logit", "probit", "cloglog", "cauchit")},
    ("binomial", "log"): (-1.2, 0.08),
    **{
        (family, "log"): (1.2, 0.3)
        for family in ("poisson", "negative_binomial", "gaussian", "Gamma", "inverse_gaussian")
    },
    **{(family, "sqrt"): (3, 0.2) for family in ("poisson", "negative_binomial")},
    **{
        (family, "identity"): (8, 0.4)
        for family in ("poisson", "negative_binomial", "gaussian", "Gamma", "inverse_gaussian")
    },
    **{(family, "inverse"): (0.6, 0.03) for family in ("gaussian", "Gamma", "inverse_gaussian")},
    ("inverse_gaussian", "1/mu^2"): (0.6, 0.03),
}

# Each term: its group, columns, structure and hom, by decreasing number of levels.
LAYOUTS = {
    "scalar": [("a", "1", "us", False)],
    "vector": [("a", "1 + x", "us", False)],
    "one factor twice": [("a", "1", "us", False), ("a", "0 + z", "us", False)],
    "nested": [("a", "1", "us", False), ("outer", "1", "us", False)],
    "nested slopes": [("a", "0 + x", "us", False), ("outer", "0 + z", "us", False)],
    "crossed": [("a", "1", "us", False), ("b", "1 + x + z", "us", False), ("c", "1 + z", "diag", False)],
    "cs": [("a", "1 + x + z", "cs", False), ("b", "1 + x", "diag", True)],
    "ar1": [("a", "1 + x + z", "ar1", True), ("b", "1 + x + z", "cs", True)],
    "het ar1": [("a", "1 + x + z", "ar1", False)],
    "toep": [("a", "1 + x + z", "toep", False)],
}
QUADRATURE_LAYOUTS = ["scalar", "vector", "one factor twice", "nested", "nested slopes", "het ar1", "toep"]


class RandomModel:
    def __init__(self, family, link, layout, weighted, offset, observed=False, n=72, levels=(9, 6, 4)):
        rng = np.random.default_rng(zlib.crc32(repr((family, link, layout, weighted, offset)).encode()))
        intercept, size = FAMILIES[family, link]
        data = pd.DataFrame(
            {name: rng.permutation(np.arange(n) % count) for name, count in zip("abc", levels, strict=True)}
        )
        data = data.assign(outer=data["a"] // 3, x=rng.uniform(-1, 1, n), z=rng.uniform(-0.5, 1.5, n))
        data["o"] = offset * rng.uniform(-size, size, n)
        data["w"] = rng.integers(2, 7, n) if weighted else 1
        self.beta = np.array([intercept, size / 2])
        self.dispersion = {
            "gaussian": 0.3,
            "Gamma": 0.25,
            "inverse_gaussian": 0.1,
            "negative_binomial": 0.1,
        }.get(family)

        terms, theta, bars = [], [], []
        for group, columns, structure, hom in layout:
            values = data.assign(**{"1": 1.0})[
                [name for name in columns.split(" + ") if name != "0"]
            ].to_numpy()
            terms.append(Term(data[group].to_numpy(), values, structure, hom))
            theta.append(size * rng.uniform(0.3, 0.7, terms[-1].n_theta))
            if structure in ("cs", "ar1", "toep"):
                theta[-1][-1] = rng.uniform(-0.4, 0.7)
            bars.append(f"{structure}({columns} | {group}, hom = {str(hom).upper()})")
        self.theta = np.concatenate(theta)
        X = np.column_stack([np.ones(n), data["x"]])
        self.dense = DenseModel(
            None, X, terms, family, link, data["w"].to_numpy(), data["o"].to_numpy(), observed
        )
        U = self.dense.U(self.theta)
        mu = INVERSE_LINKS[link](X @ self.beta + data["o"].to_numpy() + U @ rng.normal(size=U.shape[1]))
        data["y"] = self.dense.y = self.respond(rng, mu)
        self.family = getattr(mk, family)(link=link)
        self.arguments = ("y ~ x + " + " + ".join(bars), data)
        self.options = {"weights": "w" if weighted else None, "offset": "o" if offset else None}

    def respond(self, rng, mu):
        family, w = self.dense.family, self.dense.weights
        if family == "binomial":
            return rng.binomial(w, mu) / w
        if family in ("poisson", "negative_binomial"):
            return rng.poisson(mu).astype(float)
        return mu * rng.gamma(40, 1 / 40, len(mu))

    def devfun(self, nAGQ):
        parsed = mk.glFormula(*self.arguments, self.family, **self.options)
        control = mk.glmerControl(curvature="observed" if self.dense.observed else "expected")
        return mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed, control=control), nAGQ)

    def par(self, nAGQ):
        return np.r_[self.theta, self.beta if nAGQ else [], [self.dispersion] if self.dispersion else []]

    def expected(self, nAGQ):
        point = self.theta, self.beta, self.dispersion or 1.0
        if nAGQ > 1:
            return self.dense.quadrature(*point, nAGQ)
        return self.dense.laplace(*point) if nAGQ else self.dense.profiled(*point)


def check(devfun, par, expected, step=1e-3):
    assert devfun(par) == pytest.approx(expected, abs=1e-6)
    value, gradient = devfun.value_and_gradient(par)
    assert value == pytest.approx(expected, abs=1e-6)
    steps = np.diag(step * np.abs(par))
    differences = [
        (8 * (devfun(par + h) - devfun(par - h)) - (devfun(par + 2 * h) - devfun(par - 2 * h)))
        / (12 * h.sum())
        for h in steps
    ]
    assert gradient * np.abs(par) == pytest.approx(differences * np.abs(par), abs=2e-6, rel=1e-6)


def name(case):
    return "-".join(case)


def settings(*key):
    """Weights, offset and curvature take all eight combinations across the cases."""
    bits = zlib.crc32(repr(key).encode())
    return bool(bits & 1), bool(bits & 2), bool(bits & 4)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("family", FAMILIES, ids=name)
def test_laplace(family, layout):
    for weighted, offset in itertools.product([False, True], repeat=2):
        model = RandomModel(
            *family, LAYOUTS[layout], weighted, offset, settings(family, layout, weighted, offset)[2]
        )
        check(model.devfun(1), model.par(1), model.expected(1))


@pytest.mark.parametrize("layout", ["scalar", "nested", "crossed", "ar1"])
@pytest.mark.parametrize("family", FAMILIES, ids=name)
def test_beta_profiled_out(family, layout):
    model = RandomModel(*family, LAYOUTS[layout], *settings(family, layout))
    check(model.devfun(0), model.par(0), model.expected(0))


@pytest.mark.parametrize("layout", QUADRATURE_LAYOUTS)
@pytest.mark.parametrize("family", FAMILIES, ids=name)
def test_quadrature(family, layout):
    model = RandomModel(*family, LAYOUTS[layout], *settings(family, layout))
    nodes = 2 + settings(layout, family)[0]
    check(model.devfun(nodes), model.par(nodes), model.expected(nodes))


@pytest.mark.parametrize(("weighted", "offset", "reml"), list(itertools.product([False, True], repeat=3)))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_linear_model(layout, weighted, offset, reml):
    model = RandomModel("gaussian", "identity", LAYOUTS[layout], weighted, offset)
    devfun = mk.mkLmerDevfun(mk.lFormula(*model.arguments, REML=reml, **model.options))
    check(devfun, model.theta, model.dense.linear(model.theta, reml))


@pytest.mark.parametrize(
    ("layout", "n", "levels"),
    [
        ("nested", 5000, (300, 2, 2)),  # several blocks, each with a sparse remainder
        ("vector", 5000, (150, 2, 2)),
        ("crossed", 1200, (400, 60, 40)),  # a remainder that fills in
        ("crossed", 600, (300, 90, 2)),
    ],
)
@pytest.mark.parametrize("family", [("poisson", "log"), ("binomial", "probit")], ids=name)
def test_each_way_of_factorizing(family, layout, n, levels):
    model = RandomModel(*family, LAYOUTS[layout], True, True, n=n, levels=levels)
    check(model.devfun(1), model.par(1), model.expected(1))


def test_value_depends_on_the_parameters_alone():
    model = RandomModel("binomial", "probit", LAYOUTS["crossed"], True, True)
    devfun, par, values = model.devfun(1), model.par(1), []
    for detour in (1, 30, 1e-3, -2):
        devfun(np.abs(detour) * par + detour * (devfun.lower < 0))
        values.append(devfun(par))
    assert np.ptp(values) < 1e-9


@pytest.mark.parametrize(
    ("theta", "inward"), [([0.3, 0.2, 0.4, 1], [0, 0, 0, -1]), ([0.3, 0, 0.4, 0.5], [0, 1, 0, 0])]
)
def test_gradient_on_a_bound_is_the_one_sided_slope(theta, inward):
    model = RandomModel("poisson", "log", LAYOUTS["het ar1"], False, False)
    devfun, par, h = model.devfun(1), np.r_[theta, model.beta], 1e-5 * np.r_[inward, 0, 0]
    slope = (4 * devfun(par + h) - devfun(par + 2 * h) - 3 * devfun(par)) / 2
    assert devfun.gradient(par) @ h == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "nAGQ", "reason"),
    [
        ("y ~ (1 | a) + (1 | b)", 2, "crossed"),
        ("y ~ (1 + x | a) + (1 | outer)", 2, "two scalar terms"),
        ("y ~ (1 + x + z | a)", 28, "limit is 20000; use nAGQ = 27"),
    ],
)
def test_impossible_quadrature_is_refused(formula, nAGQ, reason):
    data = RandomModel("poisson", "log", LAYOUTS["scalar"], False, False).arguments[1]
    with pytest.raises(mk.DataError, match=reason):
        mk.glmer(formula, data, "poisson", nAGQ=nAGQ)
