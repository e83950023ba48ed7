"""Families and links as a user would write them."""

import merkit as mk
import numpy as np
from scipy import special, stats


class Logit(mk.Link):
    def linkfun(self, mu):
        return special.logit(mu)

    def linkinv(self, eta):
        return special.expit(eta)


class LogitWithSlope(Logit):
    def mu_eta(self, eta):
        return special.expit(eta) * special.expit(-eta)


class LogisticExposure(mk.Link):
    covariate = "days"

    def linkfun(self, mu, days):
        return special.logit(mu ** (1 / days))

    def linkinv(self, eta, days):
        return special.expit(eta) ** days


class Geometric(mk.Family):
    default_link = "log"

    def variance(self, mu):
        return mu + mu**2

    def log_density(self, y, mu, weights, dispersion):
        return weights * (y * np.log(mu) - (y + 1) * np.log1p(mu))

    def simulate(self, rng, mu, weights, dispersion):
        return rng.geometric(1 / (1 + mu)) - 1


class OwnGamma(mk.Family):
    default_link = "log"
    has_dispersion = True

    def variance(self, mu):
        return mu**2

    def log_density(self, y, mu, weights, dispersion):
        shape = weights / dispersion
        return stats.gamma.logpdf(y, shape, scale=mu / shape)
