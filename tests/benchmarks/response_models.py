"""Seeded random models with zero inflation, a dispersion model, or a family that lme4 lacks.

The responses are drawn with NumPy alone, so that a change to merkit cannot change them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

# Each family's intercepts, its dispersions (as dispformula has them), and how often it is drawn.
FAMILIES = {
    "poisson": ((0, 1, 3), None, 3),
    "binomial": ((-1, 0.5), None, 1.5),
    "nbinom2": ((0, 1, 3), (0.5, 3, 1e4), 3),
    "nbinom1": ((0, 1, 3), (1e-4, 0.5, 4), 2),
    "compois": ((0.3, 1.2), (0.3, 1, 2.5), 0.7),
    "truncated_poisson": ((-0.5, 1, 3), None, 1.5),
    "truncated_nbinom2": ((0, 1, 3), (0.8, 3, 1e4), 1.5),
    "truncated_nbinom1": ((0, 1, 3), (1e-4, 0.5, 4), 1.5),
    "beta_family": ((-1.5, 0.3), (3, 15, 300), 2),
    "ordbeta": ((-0.7, 0.3), (3, 15), 1.5),
    "betabinomial": ((-1, 0.5), (2, 15, 1e4), 2),
    "tweedie": ((-0.5, 1.5), (0.4, 1.5), 1.5),
    "t_family": ((0, 50), (0.3, 1), 2),
    "Gamma": ((0, 4), (0.8, 4, 50), 1.5),
    "gaussian": ((0, 50), (0.3, 1), 2.5),
    "cumulative": ((0,), (1,), 5),
}
PLAIN = ("poisson", "binomial", "nbinom2", "Gamma", "gaussian")  # these always get a further formula
NEVER_INFLATED = ("gaussian", "t_family", "cumulative")
PROPORTIONS = ("binomial", "betabinomial", "beta_family", "ordbeta")
WITH_TRIALS = ("binomial", "betabinomial")
PRECISION_WEIGHTED = ("gaussian", "Gamma")  # glmmTMB's weights mean something else for these

RANDOM_PARTS = {
    "(1 | g)": 5,
    "(1 + x | g)": 2,
    "(1 + x || g)": 1,
    "(1 | g) + (1 | h)": 2,
    "(1 | g/h)": 1.5,
    "(1 + x | g) + (1 | h)": 0.7,
}
ZERO_PARTS = {
    "~ 1": 3,
    "~ z": 2,
    "~ x + f": 1.5,
    "~ 1 + (1 | g)": 1.5,
    "~ z + (1 | g)": 1,
    "~ f + (1 | h)": 0.7,
}
DISPERSION_PARTS = {"~ f": 2, "~ z": 2, "~ x + f": 1.5, "~ z + offset(o)": 0.5, "~ z + (1 | g)": 1.5}
LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
INVERSE_LINKS = {name: law.cdf for name, law in LATENT.items()} | {"log": np.exp, "identity": np.positive}


@dataclass
class Model:
    seed: int
    family: str
    link: str
    formula: str
    ziformula: str | None
    dispformula: str | None
    nAGQ: int
    REML: bool
    weighted: bool
    data: pd.DataFrame
    x_origin: float
    x_unit: float

    @property
    def awkward_data(self):
        """The same model, with x in other units. Only merkit gets these: the peers get the easy ones."""
        return self.data.assign(x=self.x_unit * (self.data["x"] + self.x_origin))

    @property
    def has_random_dispersion(self):
        return "|" in (self.dispformula or "")

    @property
    def settings(self):
        return {name: value for name, value in vars(self).items() if name not in ("data", "term")}

    @property
    def options(self):
        """Further arguments for merkit."""
        return {}

    @property
    def for_peer(self):
        """No peer has random effects in the dispersion, so it fits the nested model without them."""
        dispformula = self.dispformula and self.dispformula.removesuffix(" + (1 | g)")
        return self.settings | {"dispformula": dispformula, "data": self.data.to_dict("list")}

    def log_jacobian(self, rank):
        """What the awkward units take from the log-likelihood, with that many fixed effects."""
        return self.REML * np.log(self.x_unit)


def choose(rng, weights):
    return list(weights)[rng.choice(len(weights), p=np.divide(list(weights.values()), sum(weights.values())))]


def draw_design(rng, most_rows):
    groups = int(rng.choice([4, 6, 10, 20, 40]))
    typical = np.clip(rng.choice([5, 10, 25]), 80 / groups, most_rows / groups)
    shares = rng.gamma(1, 1, groups) if rng.random() < 0.5 else np.ones(groups)
    g = np.repeat(np.arange(groups), 1 + rng.poisson(typical * shares / shares.mean()))
    n = len(g)
    x = rng.normal(size=n) if rng.random() < 0.75 else rng.standard_t(3, n).clip(-8, 8) / 1.5
    columns = {"g": g, "h": rng.permutation(np.arange(n) % rng.choice([3, 5, 12])), "x": x}
    columns |= {"z": rng.uniform(-1, 2, n), "f": rng.integers(2, size=n), "o": rng.uniform(-0.5, 0.5, n)}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, n), "size": rng.integers(2, 16, n)})


def draw_predictor(rng, formula, data, size):
    """Draw effects for the terms that a formula names. A random term's SD is 0 one time in five."""

    def effect(codes):
        return size * rng.choice([0, 0.3, 0.6, 1, 1]) * rng.normal(size=codes.max() + 1)[codes]

    fixed = formula.split("(1")[0].split()
    g, h = data["g"].to_numpy(), data["h"].to_numpy()
    eta = np.zeros(len(data))
    for name in "xzf":
        eta += size * rng.normal(0, 0.5) * data[name].to_numpy() if name in fixed else 0
    eta += effect(g) if "| g" in formula else 0
    eta += 0.5 * effect(g) * data["x"].to_numpy() if "x |" in formula else 0
    eta += effect(12 * g + h) if "g/h" in formula else effect(h) if "| h" in formula else 0
    return eta.clip(-4 * size, 4 * size) + (data["o"].to_numpy() if "offset" in formula else 0)


def draw_compois(rng, mu, nu):
    counts = np.arange(400)
    low, high = np.full(len(mu), -30.0), np.full(len(mu), 60.0)
    for _ in range(50):
        log_rate = (low + high) / 2
        masses = special.softmax(
            np.outer(log_rate, counts) - np.outer(nu, special.gammaln(counts + 1)), axis=1
        )
        low, high = np.where(masses @ counts < mu, (log_rate, high), (low, log_rate))
    return (masses.cumsum(axis=1) < rng.random((len(mu), 1))).sum(axis=1)


def draw_counts(rng, family, mu, phi):
    if family.endswith("poisson"):
        law = stats.poisson(mu)
    else:
        shape = phi if family.endswith("2") else mu / phi
        law = stats.nbinom(shape, shape / (shape + mu))
    least = int(family.startswith("truncated"))
    return np.maximum(law.ppf(rng.uniform(law.cdf(least - 1), 1)), least)


def draw_response(rng, family, link, eta, phi, trials):
    n = len(eta)
    if family == "cumulative":
        latent = eta + phi * LATENT[link].rvs(size=n, random_state=rng)
        shares = rng.dirichlet(np.full(rng.choice([3, 4, 5, 8]), 3)).cumsum()[:-1]
        return np.unique(np.digitize(latent, np.quantile(latent, shares)), return_inverse=True)[1]
    mu = INVERSE_LINKS[link](eta)
    if family == "gaussian":
        return rng.normal(mu, phi)
    if family == "t_family":
        return mu + phi * rng.standard_t(rng.choice([2, 4, 10, 1e4]), n)
    if family == "Gamma":
        return np.maximum(rng.gamma(phi, mu / phi), 1e-12)
    if family == "compois":
        return draw_compois(rng, mu, 1 / phi)
    if family == "tweedie":
        power = rng.choice([1.15, 1.5, 1.85])
        jumps = rng.poisson(mu ** (2 - power) / (phi * (2 - power)))
        return rng.gamma(jumps * (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1))
    if family not in PROPORTIONS:
        return draw_counts(rng, family, mu, phi)
    mu = mu.clip(1e-4, 1 - 1e-4)
    share = mu if family == "binomial" else rng.beta(mu * phi, (1 - mu) * phi).clip(1e-9, 1 - 1e-9)
    if family in WITH_TRIALS:
        return rng.binomial(trials, share)
    if family == "ordbeta":
        latent = eta + rng.logistic(size=n)
        return np.select([latent < -2, latent > 1.5], [0, 1], share)
    return share


def choose_link(rng, family):
    if family in ("cumulative", "binomial", "betabinomial", "beta_family"):
        return choose(rng, {"logit": 2, "probit": 1, "cloglog": 1})
    return {"ordbeta": "logit", "gaussian": "identity", "t_family": "identity"}.get(family, "log")


def random_model(seed):
    rng = np.random.default_rng([14, seed])
    family = choose(rng, {name: row[-1] for name, row in FAMILIES.items()})
    intercepts, dispersions, _ = FAMILIES[family]
    link, is_ordinal = choose_link(rng, family), family == "cumulative"

    while True:
        has_zi = family not in NEVER_INFLATED and rng.random() < 0.55
        has_disp = dispersions is not None and rng.random() < (0.3 if is_ordinal else 0.45)
        if has_zi or has_disp or family not in PLAIN:
            break
    ziformula = choose(rng, ZERO_PARTS) if has_zi else None
    dispformula = choose(rng, DISPERSION_PARTS) if has_disp else None
    random = choose(rng, RANDOM_PARTS)
    if is_ordinal:  # clmm has no ||, and clmm2, which has the scale, one scalar term
        random = "(1 | g)" if has_disp else random.replace("||", "|")
    response = "cbind(y, size - y)" if family in WITH_TRIALS else "y"
    formula = f"{response} ~ x + f + {'offset(o) + ' * (rng.random() < 0.25)}{random}"

    data = draw_design(rng, {"compois": 90, "tweedie": 150}.get(family, 500))
    size = 1.2 if is_ordinal else rng.choice([0.3, 0.5] if family == "compois" else [0.4, 0.8])
    eta = rng.choice(intercepts) + draw_predictor(rng, formula, data, size)
    phi = rng.choice(dispersions or [1]) * np.exp(draw_predictor(rng, dispformula or "", data, 0.4))
    y = draw_response(rng, family, link, eta, phi, data["size"].to_numpy())
    if has_zi:
        is_hurdle = family.startswith("truncated") or family in ("Gamma", "beta_family")
        logit = rng.choice([-2, -1, 0.3] + [-np.inf] * (not is_hurdle)) + draw_predictor(
            rng, ziformula, data, 1
        )
        y = np.where(rng.random(len(y)) < special.expit(logit), 0, y)
    data["y"] = y

    weighted = family not in WITH_TRIALS + PRECISION_WEIGHTED and rng.random() < 0.2
    is_fixed_scale = "|" not in (dispformula or "")
    nAGQ = 7 if is_ordinal and random == "(1 | g)" and is_fixed_scale and rng.random() < 0.4 else 1
    REML = family == "gaussian" and is_fixed_scale and rng.random() < 0.5
    # A shift of x changes a model with ||, and an ordinal scale, which has no intercept to absorb it.
    may_shift = "||" not in random and not (is_ordinal and "x" in (dispformula or ""))
    origin, unit = rng.choice([0, 0, 10, 2000]) * may_shift, rng.choice([1, 1, 1e-4, 1e4])
    options = nAGQ, bool(REML), bool(weighted), data, float(origin), float(unit)
    return Model(seed, family, link, formula, ziformula, dispformula, *options)
