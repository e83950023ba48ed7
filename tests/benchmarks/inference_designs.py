"""Random awkward designs for the inference campaign."""

import merkit as mk
import numpy as np
import pandas as pd

FIXED = [
    "a * b + x",
    "a + b * x",
    "a * o + x",
    "a * z + x",
    "a * b + z + date",
    "a + span + x",
    "a * poly(x, 2) + b",
    "a * scale(x) + b",
    "a + log(n) + I(x^2) + x + o",
    "a/site + x",
    "a + site + z",
    "a/b + x",
    "0 + a:b + x",
    "factor(k) * a + x",
]
RANDOM = ["(1 | g)", "(1 | g)", "(x | g)", "(1 | g) + (1 | h)", "(1 | g/h)"]
RESPONSES = ["y", "y", "y", "log(y)", "sqrt(y)", "log(y + 1)", "log10(y)"]
# Each family and link, with an intercept and a size for the effects that keep the means valid.
FAMILIES = [
    *(("binomial", link, 0, 0.5) for link in ("logit", "probit", "cloglog", "cauchit")),
    ("binomial", "log", -1.3, 0.12),
    *(
        (name, *rest)
        for name in ("poisson", "negative_binomial")
        for rest in [("log", 1, 0.3), ("sqrt", 3, 0.25)]
    ),
    ("poisson", "identity", 12, 1),
    *((name, *rest) for name in ("Gamma", "gaussian") for rest in [("log", 1, 0.2), ("inverse", 1, 0.07)]),
    ("Gamma", "identity", 10, 0.7),
    ("inverse_gaussian", "1/mu^2", 1, 0.07),
    ("inverse_gaussian", "log", 0, 0.2),
]
CONTRASTS = [
    ("revpairwise", "tukey"),
    ("trt.vs.ctrl", "dunnettx"),
    ("consec", "mvt"),
    ("poly", "none"),
    ("eff", "fdr"),
    ("eff", "scheffe"),
    ("consec", "sidak"),
    ("pairwise", "holm"),
    ("trt.vs.ctrl", "bonferroni"),
]


def draw(seed):
    """Return a case, as `inference_questions` takes it."""
    rng = np.random.default_rng([11, seed])

    def one(choices):
        return choices[rng.integers(len(choices))]

    fixed, data = one(FIXED), _predictors(rng)
    if rng.random() < 0.3:  # an empty cell
        data = data[~((data.a == "a2") & (data.b == "q")) & ~((data.a == "a1") & (data.o == "high"))]
    data = data.reset_index(drop=True)
    family, link, intercept, size = (None, "identity", 10, 0.8) if seed % 2 else one(FAMILIES)
    spread = one([0, 0.5, 1, 1])  # none gives singular fits
    effects = spread * (rng.normal(size=99)[data.g] + 0.5 * rng.normal(size=99)[data.g] * data.x)
    effects += 0.6 * (data.a == "a2") + 0.4 * data.x + 0.5 * data.z * (data.b == "q")
    has_offset = link in ("log", "identity") and family != "binomial" and rng.random() < 0.3
    eta = intercept + size * np.clip(effects, -4, 4) + has_offset * np.log(data.n)
    source = (
        mk.negative_binomial(4, link)
        if family == "negative_binomial"
        else getattr(mk, family or "gaussian")(link)
    )
    weighted = family == "binomial" or (source.has_dispersion and rng.random() < 0.25)
    weights = data.w.to_numpy(float) if weighted else np.ones(len(data))
    data["y"] = source.simulate(rng, source.link.linkinv(eta.to_numpy()), weights, 0.05 if family else 1)
    response = "y" if family or has_offset else one(RESPONSES)
    fixed += " + offset(log(n))" * has_offset

    factors = [
        name
        for name in ("b", "o", "z", "k")
        if name in fixed.replace("(", " ").replace(")", " ").replace(":", " ").replace("/", " ").split()
    ]
    specs = "site" if "site" in fixed and rng.random() < 0.5 else "a"
    by = one([None, *factors]) if specs == "a" and "/b" not in fixed else None
    method, adjust = one(CONTRASTS)
    new = data.sample(6, random_state=seed).assign(x=rng.normal(size=6).round(2), z=rng.integers(2, size=6))
    return {
        "seed": seed,
        "formula": f"{response} ~ {fixed} + {one(RANDOM)}",
        "fixed": f"{response} ~ {fixed}",
        "family": family,
        "link": link,
        "REML": bool(rng.random() < 0.75),
        "weighted": bool(weighted),
        "specs": specs,
        "by": by,
        "method": method,
        "adjust": adjust,
        "robust": one(["CR0", "CR1", "CR2", "CR2"]),
        "data": data.round(12).to_dict("list"),
        "new": new.round(12).to_dict("list"),
    }


def _predictors(rng):
    n, groups = int(rng.integers(90, 200)), int(rng.integers(8, 22))
    g = rng.choice(groups, n, p=rng.dirichlet(np.full(groups, 4)))
    levels = int(rng.integers(3, 5))
    a = g % levels if rng.random() < 0.4 else rng.choice(levels, n, p=rng.dirichlet(np.full(levels, 8)))
    columns = {
        "g": g,
        "h": rng.integers(5, size=n),
        "a": [f"a{level + 1}" for level in a],
        "site": [f"s{level}{rng.integers(2 + level % 2)}" for level in a],
        "b": rng.choice(["p", "q"], n, p=[0.6, 0.4]),
        "o": rng.choice(["low", "mid", "high"], n),
        "k": rng.choice([1, 2, 5], n),
        "z": (rng.random(n) < 0.35).astype(int),
        "x": rng.normal(0.3, 1, n).round(2),
        "n": rng.integers(1, 6, n),
        "w": rng.integers(2, 9, n),
        "date": (np.datetime64("2023-03-01") + rng.integers(400, size=n)).astype(str),
        "span": rng.integers(1, 60, n) / 4,
    }
    return pd.DataFrame(columns)
