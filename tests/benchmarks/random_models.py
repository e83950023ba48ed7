"""Seeded random models for the campaign, most of which say little about their covariance parameters.

Half are small. The rest have 1,001 to 5,000 rows, in few or very unequal groups.
"""

from dataclasses import dataclass, replace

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
# Each random part, with one that is nested in it and how often it is drawn.
RANDOM_PARTS = {
    "(1 | g)": (None, 4),
    "(1 + x | g)": ("(1 + x || g)", 3),
    "(1 + x || g)": ("(1 | g)", 1.5),
    "(1 + x + z | g)": ("(1 + x | g)", 1.5),
    "(0 + t | g)": ("cs(0 + t | g)", 1.5),
    "(1 | g) + (1 | h)": ("(1 | h)", 2),
    "(1 | g/h)": ("(1 | g)", 1.5),
    "(1 + x | g) + (1 | h)": ("(1 | g) + (1 | h)", 1),
    "(1 + x | g) + (1 + z | h)": ("(1 + x | g) + (1 | h)", 1.5),
    "diag(1 + x + z | g)": ("(1 + x || g)", 0.5),
    "cs(0 + t | g)": ("cs(0 + t | g, hom = TRUE)", 1.5),
    "cs(0 + t | g, hom = TRUE)": ("(1 | g)", 0.5),
    "ar1(0 + t | g)": ("(1 | g)", 0.8),
    "ar1(0 + t | g, hom = FALSE)": ("ar1(0 + t | g)", 1.5),
}


@dataclass
class Model:
    seed: int
    random: str
    family: str
    link: str
    nAGQ: int
    REML: bool
    curvature: str
    data: pd.DataFrame

    @property
    def formula(self):
        return f"y ~ x + f + {self.random}"

    @property
    def is_linear(self):
        return (self.family, self.link) == ("gaussian", "identity")

    @property
    def is_in_lme4(self):
        """Debian's lme4 has no structured terms, and its quadrature is for one scalar term."""
        is_structured = any(name in self.formula for name in ("diag(", "cs(", "ar1(", "t |"))
        return not is_structured and (self.nAGQ < 2 or self.formula.endswith("f + (1 | g)"))

    def arguments(self):
        return self.formula, self.data, getattr(mk, self.family)(link=self.link)

    def control(self, *optimizer, **options):
        if self.is_linear:
            return mk.lmerControl(*optimizer, **options)
        return mk.glmerControl(*optimizer, curvature=self.curvature, **options)

    def fit(self, control=None, start=None):
        options = {"weights": "w", "control": control or self.control(), "start": start}
        if self.is_linear:
            return mk.lmer(self.formula, self.data, REML=self.REML, **options)
        return mk.glmer(*self.arguments(), nAGQ=self.nAGQ, **options)

    def devfun(self):
        if self.is_linear:
            return mk.mkLmerDevfun(mk.lFormula(self.formula, self.data, REML=self.REML, weights="w"))
        parsed = mk.glFormula(*self.arguments(), weights="w")
        return mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed, control=self.control()), self.nAGQ)

    def nested(self):
        """Return a model whose likelihood cannot be higher, or None."""
        random = RANDOM_PARTS[self.random][0]
        return random and replace(self, random=random)


def choose(rng, options, weights):
    return options[rng.choice(len(options), p=np.divide(weights, sum(weights)))]


def few_rows(rng, random):
    """Return the sizes of the groups of a small model."""
    groups = int(rng.choice([4, 6, 10, 20, 40]))
    typical = max(rng.choice([3, 6, 12]), 40 / groups, 6 if "t |" in random or "z |" in random else 0)
    sizes = 1 + rng.poisson(typical * (rng.gamma(1, 1, groups) if rng.random() < 0.5 else np.ones(groups)))
    return sizes + (sizes.sum() < 30) * 4


def many_rows(rng):
    """Return the sizes of groups that share 1,001 to 5,000 rows, evenly or very unevenly."""
    groups, rows = int(rng.choice([4, 6, 8, 12, 30])), int(1001 * 4.99 ** rng.random() ** 2)
    shares = rng.dirichlet(np.full(groups, rng.choice([0.2, 0.5, 20])))
    return 1 + rng.multinomial(rows - groups, shares)


def random_model(seed):
    rng = np.random.default_rng(seed)
    family, link, intercept, size, _ = choose(rng, FAMILIES, [row[-1] for row in FAMILIES])
    random = choose(rng, list(RANDOM_PARTS), [weight for _, weight in RANDOM_PARTS.values()])
    is_small = rng.random() < 0.5
    sizes = few_rows(rng, random) if is_small else many_rows(rng)
    g = np.repeat(np.arange(len(sizes)), sizes)
    n = len(g)
    h, t = rng.integers(rng.choice([3, 5, 12]), size=n), rng.integers(4, size=n)
    x = rng.normal(size=n) if rng.random() < 0.7 else rng.standard_t(2, n).clip(-25, 25) / 2
    z, f = rng.uniform(-1, 2, n), rng.integers(2, size=n)

    def effect(codes):
        shares = [0, 0.1, 0.5, 1] if is_small else [0, 0.05, 0.1, 0.3, 1]
        return size * rng.choice(shares) * rng.normal(size=codes.max() + 1)[codes]

    eta = intercept + size * (0.3 * x - 0.3 * f) + effect(g)
    eta += 0.5 * effect(g) * x if "+ x" in random else 0
    eta += 0.5 * effect(h if "z | h" in random else g) * z if "+ z" in random else 0
    eta += effect(12 * g + h) if "g/h" in random else effect(h) if "h)" in random else 0
    eta += 0.7 * effect(4 * g + t) + effect(g) * rng.normal(0, 0.5, 4)[t] if "t |" in random else 0
    eta = eta.clip(intercept - 8 * size, intercept + 8 * size)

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
    curvature = str(rng.choice(["expected", "observed"]))
    return Model(seed, random, family, link, nAGQ, bool(rng.random() < 0.6), curvature, data)
