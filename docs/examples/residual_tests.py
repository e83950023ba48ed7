"""How often each test of the quantile residuals rejects, at the 5% level, a true model and a false one."""

import warnings

import merkit as mk
import numpy as np
import pandas as pd
from reporting import arguments, save_table

# The response, the family fitted to it, the number of groups, and the rows in each.
SCENARIOS = {
    "Poisson": ("poisson", "poisson", 30, 10),
    "Poisson, small groups": ("poisson", "poisson", 150, 2),
    "binomial": ("binomial", "binomial", 30, 10),
    "binary": ("binary", "binomial", 60, 5),
    "negative binomial": ("overdispersed", "negative_binomial", 30, 10),
    "normal": ("normal", "gaussian", 30, 10),
    "false: overdispersed": ("overdispersed", "poisson", 30, 10),
    "false: extra zeros": ("inflated", "poisson", 30, 10),
}


def fit_to_new_data(scenario, rng):
    response, family, groups, size = SCENARIOS[scenario]
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(g))
    eta = 0.5 + 0.4 * x + rng.normal(0, 0.7, groups)[g]
    mean, chance = np.exp(eta), 1 / (1 + np.exp(-eta))
    y = {
        "poisson": lambda: rng.poisson(mean),
        "binomial": lambda: rng.binomial(10, chance) / 10,
        "binary": lambda: rng.binomial(1, chance),
        "normal": lambda: rng.normal(eta),
        "overdispersed": lambda: rng.poisson(rng.gamma(3, mean / 3)),
        "inflated": lambda: rng.poisson(mean) * (rng.random(len(g)) > 0.2),
    }[response]()
    data = {"y": y, "x": x, "g": g}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.SingularFitWarning)
        if family == "gaussian":
            return mk.lmer("y ~ x + (1 | g)", data)
        weights = np.full(len(g), 10) if response == "binomial" else None
        return mk.glmer("y ~ x + (1 | g)", data, family, weights=weights)


def rejection_rates(scenario, replicates, effects="drawn", nsim=199):
    rng = np.random.default_rng(1)
    p_values = [
        fit_to_new_data(scenario, rng).quantile_residuals(nsim, rng, effects=effects).tests["p_value"]
        for _ in range(replicates)
    ]
    return (pd.DataFrame(p_values) <= 0.05).mean()


if __name__ == "__main__":
    options = arguments(__doc__, nsim=200)
    cases = [(scenario, "drawn") for scenario in SCENARIOS]
    for effects in ("modes", "new"):
        cases += [(name, effects) for name in SCENARIOS if name.startswith(("Poisson", "false"))]
    rates = pd.DataFrame({case: rejection_rates(case[0], options.nsim, case[1]) for case in cases}).T
    save_table(options, "residual_tests_rates", 100 * rates.rename_axis(["data", "effects"]), digits=1)
