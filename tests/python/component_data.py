"""One simulated table with a response for each kind of model that has further components."""

import numpy as np
import pandas as pd
from scipy.special import expit


def make(seed=3, n=360):
    rng = np.random.default_rng(seed)
    g, f = np.arange(n) % 24, np.array(list("abc"))[np.arange(n) // 24 % 3]
    x, z = rng.normal(size=(2, n))
    eta = 0.5 * x + 0.6 * rng.normal(size=24)[g]
    is_kept = rng.random(n) > expit(-0.8 + 0.8 * z + rng.normal(size=24)[g])
    mu, share = np.exp(1.2 + eta), expit(eta)
    latent = 1.5 * eta + rng.logistic(size=n)
    columns = {
        "plain": rng.poisson(mu),
        "count": is_kept * rng.poisson(mu),
        "wide": rng.poisson(mu * rng.gamma(2, 0.5, n)),
        "cost": is_kept * rng.gamma(3, mu / 3),
        "share": rng.beta(8 * share, 8 * (1 - share)),
        "hits": rng.binomial(12, share),
        "y": 10 + 3 * (eta + np.exp(0.4 * z + g % 2) * rng.normal(size=n)),
        "heavy": eta + 0.5 * rng.standard_t(4, n),
        "rating": 1 + np.digitize(latent, [-1.5, 0, 1.5]),
    }
    return pd.DataFrame({"g": g, "f": f, "x": x, "z": z, **columns})


DATA = make()
