"""Seeded random models for the campaign: many of them small, unbalanced or near the boundary."""

from dataclasses import dataclass

import merkit as mk
import numpy as np
import pandas as pd

# Family, link, intercept, the size of a large effect, and how often it is drawn.
FAMILIES = [
    ("gaussian", "identity", 10, 2, 8),
    ("binomial", "logit", -0.5, 1.5, 8),
    ("binomial", "probit", -0.3, 0.8, 2),
    ("binomial", "cloglog", -0.8, 0.8, 2),
    ("binomial", "cauchit", -0.3, 0.8, 0.5),
    ("binomial", "log", -1.2, 0.2, 0.5),
    ("poisson", "log", 0.8, 0.8, 6),
    ("poisson", "sqrt", 3, 0.5, 1),
    ("poisson", "identity", 8, 1.2, 0.5),
    ("negative_binomial", "log", 1.2, 0.7, 2),
    ("Gamma", "log", 1, 0.6, 2),
    ("Gamma", "inverse", 1, 0.12, 0.5),
    ("inverse_gaussian", "log", 0, 0.4, 0.5),
    ("gaussian", "log", 2, 0.3, 0.5),
]
RANDOM_PARTS = {
    "(1 | g)": 6,
    "(1 + x | g)": 4,
    "(1 + x || g)": 2,
    "(1 + x + z | g)": 1.5,
    "(1 | g) + (1 | h)": 3,
    "(1 | g/h)": 2,
    "(1 + x | g) + (1 | h)": 1.5,
    "diag(1 + x + z | g)": 0.5,
    "cs(0 + t | g)": 0.7,
    "cs(0 + t | g, hom = TRUE)": 0.5,
    "ar1(0 + t | g)": 0.8,
    "ar1(0 + t | g, hom = FALSE)": 0.5,
}


@dataclass
class Model:
    seed: int
    formula: str
    family: str
    link: str
    nAGQ: int
    REML: bool
    data: pd.DataFrame

    @property
    def is_linear(self):
        return (self.family, self.link) == ("gaussian", "identity")

    @property
    def is_in_lme4(self):
        """Debian's lme4 has no structured terms, and its quadrature is for one scalar term."""
        is_structured = any(name in self.formula for name in ("diag(", "cs(", "ar1("))
        return not is_structured and (self.nAGQ < 2 or self.formula.endswith("f + (1 | g)"))

    def arguments(self):
        return self.formula, self.data, getattr(mk, self.family)(link=self.link)

    def fit(self, **options):
        if self.is_linear:
            return mk.lmer(self.formula, self.data, REML=self.REML, weights="w", **options)
        return mk.glmer(*self.arguments(), weights="w", nAGQ=self.nAGQ, **options)

    def devfun(self):
        if self.is_linear:
            return mk.mkLmerDevfun(mk.lFormula(self.formula, self.data, REML=self.REML, weights="w"))
        return mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(*self.arguments(), weights="w")), self.nAGQ)


def choose(rng, options, weights):
    return options[rng.choice(len(options), p=np.divide(weights, sum(weights)))]


def random_model(seed):
    rng = np.random.default_rng(seed)
    family, link, intercept, size, _ = choose(rng, FAMILIES, [row[-1] for row in FAMILIES])
    random = choose(rng, list(RANDOM_PARTS), list(RANDOM_PARTS.values()))
    groups = int(rng.choice([4, 6, 10, 20, 40]))
    typical = max(rng.choice([3, 6, 12]), 40 / groups, 6 if "t |" in random or "z |" in random else 0)
    sizes = 1 + rng.poisson(typical * (rng.gamma(1, 1, groups) if rng.random() < 0.5 else np.ones(groups)))
    g = np.repeat(np.arange(groups), sizes + (sizes.sum() < 30) * 4)
    n = len(g)
    h, t = rng.integers(rng.choice([3, 5, 12]), size=n), rng.integers(4, size=n)
    x, z, f = rng.normal(size=n), rng.uniform(-1, 2, n), rng.integers(2, size=n)

    def effect(codes):
        return size * rng.choice([0, 0.1, 0.5, 1]) * rng.normal(size=codes.max() + 1)[codes]

    eta = intercept + size * (0.3 * x - 0.3 * f) + effect(g)
    eta += sum(0.5 * effect(g) * column for name, column in (("x", x), ("z", z)) if f"+ {name}" in random)
    eta += effect(12 * g + h) if "g/h" in random else effect(h) if "h)" in random else 0
    eta += 0.7 * effect(4 * g + t) if "t |" in random else 0

    chosen = getattr(mk, family)(link=link)
    if family == "negative_binomial":
        chosen.theta = float(rng.choice([0.7, 3, 30]))
    is_bounded_below = link in ("identity", "sqrt", "inverse") and family != "gaussian"
    mu = chosen.link.linkinv(np.maximum(eta, 0.1 * intercept) if is_bounded_below else eta)
    w = rng.integers(1, 12, n) if family == "binomial" and rng.random() < 0.5 else np.ones(n)
    y = chosen.simulate(rng, np.minimum(mu, 0.98) if family == "binomial" else mu, w, rng.choice([0.1, 0.5]))

    allows_quadrature = random in ("(1 | g)", "(1 + x | g)", "(1 + x || g)")
    nAGQ = choose(rng, [0, 1, 7], [1, 7, 2 * allows_quadrature])
    data = pd.DataFrame({"y": y, "x": x, "z": z, "f": f, "g": g, "h": h, "t": pd.Categorical(t), "w": w})
    return Model(seed, f"y ~ x + f + {random}", family, link, nAGQ, bool(rng.random() < 0.6), data)
