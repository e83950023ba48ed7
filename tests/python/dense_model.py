"""A mixed model's criteria written a second time, densely, from SciPy's distributions and no merkit code."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "cauchit": stats.cauchy.cdf,
    "log": np.exp,
    "identity": lambda eta: eta,
    "sqrt": np.square,
    "inverse": lambda eta: 1 / eta,
    "1/mu^2": lambda eta: eta**-0.5,
}


def log_density(family, y, mu, w, dispersion):
    """The dispersion is sigma, or the negative binomial's 1 / theta."""
    phi = dispersion**2
    if family == "binomial":
        return stats.binom.logpmf(np.rint(y * w), w, mu)
    if family == "poisson":
        return w * stats.poisson.logpmf(y, mu)
    if family == "negative_binomial":
        return w * stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mu))
    if family == "gaussian":
        return stats.norm.logpdf(y, mu, np.sqrt(phi / w))
    if family == "Gamma":
        return stats.gamma.logpdf(y, w / phi, scale=mu * phi / w)
    return stats.invgauss.logpdf(y, mu * phi / w, scale=w / phi)


def variance(family, mu, dispersion):
    if family == "binomial":
        return mu * (1 - mu)
    if family in ("poisson", "negative_binomial"):
        return mu if family == "poisson" else mu + dispersion * mu**2
    return dispersion**2 * mu ** {"gaussian": 0, "Gamma": 2, "inverse_gaussian": 3}[family]


def root(covariance):
    """Some R with RR' = covariance, which may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(sizes.clip(0))


def autocorrelations(partial):
    """Each lag's correlation is what the values between explain, and the partial one's share of the rest."""
    found = [1.0]
    for share in partial:
        known = np.array(found[1:])
        weights = np.linalg.lstsq(linalg.toeplitz(found)[1:, 1:], known, rcond=1e-12)[0]
        found.append(weights @ known[::-1] + share * (1 - weights @ known))
    return np.array(found)


def template(structure, hom, k, theta):
    if structure in ("us", "rr") and not hom:
        upper = np.zeros((k, k))
        upper[np.triu_indices(k)] = np.r_[theta, np.zeros(k * (k + 1) // 2 - len(theta))]
        return upper.T
    sd = np.full(k, theta[0]) if hom else theta[:k]
    lags = np.abs(np.subtract.outer(np.arange(k), np.arange(k)))
    if structure == "diag":
        return np.diag(sd)
    if structure == "toep":
        return sd[:, None] * root(autocorrelations(theta[1 if hom else k :])[lags])
    return sd[:, None] * root(theta[-1] ** (lags if structure == "ar1" else lags > 0))


@dataclass
class Term:
    codes: np.ndarray
    values: np.ndarray
    structure: str = "us"
    hom: bool = False
    rank: int = 0
    relation: object = None  # among the levels, from dense_relations

    @property
    def levels(self):
        return self.relation.levels if self.relation else self.codes.max() + 1

    @property
    def n_template(self):
        k = self.values.shape[1]
        if self.structure in ("us", "rr") and not self.hom:
            return sum(k - column for column in range(self.rank or k))
        return (1 if self.hom else k) + {"diag": 0, "toep": k - 1}.get(self.structure, 1)

    @property
    def n_theta(self):
        return self.n_template + (self.relation.n_theta if self.relation else 0)

    @property
    def Z(self):
        return linalg.khatri_rao(np.eye(self.levels)[:, self.codes], self.values.T).T

    def template(self, theta):
        return template(self.structure, self.hom, self.values.shape[1], theta[: self.n_template])

    def among_levels(self, theta):
        return self.relation.covariance(theta[self.n_template :]) if self.relation else np.eye(self.levels)

    def Lambda(self, theta):
        return np.kron(root(self.among_levels(theta)), self.template(theta))

    def scaled_columns(self, theta):
        levels = root(self.among_levels(theta))[self.codes]
        return linalg.khatri_rao(levels.T, (self.values @ self.template(theta)).T).T

    def among_rows(self, theta):
        """The covariance that the term gives the linear predictor."""
        values = self.values @ self.template(theta)
        return self.among_levels(theta)[np.ix_(self.codes, self.codes)] * (values @ values.T)


@dataclass
class DenseModel:
    y: np.ndarray
    X: np.ndarray
    terms: list
    family: str
    link: str
    weights: np.ndarray
    offset: np.ndarray
    observed: bool = False

    def U(self, theta):
        parts = np.split(theta, np.cumsum([term.n_theta for term in self.terms])[:-1])
        return np.hstack([term.scaled_columns(part) for term, part in zip(self.terms, parts, strict=True)])

    def row_densities(self, eta, dispersion):
        return log_density(self.family, self.y, INVERSE_LINKS[self.link](eta), self.weights, dispersion)

    def score_and_weights(self, eta, dispersion):
        """Return the score with its observed and expected information, by differences of the inverse link."""
        h, inverse = 1e-3 * np.minimum(1, np.abs(eta) + 0.1), INVERSE_LINKS[self.link]

        def slope(f, at):
            return (8 * (f(at + h) - f(at - h)) - (f(at + 2 * h) - f(at - 2 * h))) / (12 * h)

        def score(at):
            return (
                self.weights
                * (self.y - inverse(at))
                * slope(inverse, at)
                / variance(self.family, inverse(at), dispersion)
            )

        expected = self.weights * slope(inverse, eta) ** 2 / variance(self.family, inverse(eta), dispersion)
        return score(eta), -slope(score, eta), expected

    def mode(self, base, columns, penalty, start, dispersion):
        """Maximize the penalized likelihood, by Fisher scoring and then Newton."""
        coefficients = start
        for iteration in range(30):
            score, observed, expected = self.score_and_weights(base + columns @ coefficients, dispersion)
            information = columns.T @ (
                (expected if iteration < 4 else observed)[:, None] * columns
            ) + np.diag(penalty)
            step = np.linalg.solve(information, columns.T @ score - penalty * coefficients)
            coefficients = coefficients + step
            if np.abs(step).max() < 1e-11:
                return coefficients
        raise AssertionError("the dense mode search did not converge")

    def laplace_parts(self, theta, beta, dispersion):
        U, base = self.U(theta), self.offset + self.X @ beta
        q = U.shape[1]
        u = self.mode(base, U, np.ones(q), np.zeros(q), dispersion)
        _, observed, expected = self.score_and_weights(base + U @ u, dispersion)
        return U, base, u, U.T @ ((observed if self.observed else expected)[:, None] * U) + np.eye(q)

    def laplace(self, theta, beta, dispersion):
        U, base, u, H = self.laplace_parts(theta, beta, dispersion)
        return -2 * self.row_densities(base + U @ u, dispersion).sum() + u @ u + np.linalg.slogdet(H)[1]

    def profiled(self, theta, beta, dispersion):
        """The nAGQ = 0 criterion, with `beta` as a start."""
        U = self.U(theta)
        penalty = np.r_[np.zeros(len(beta)), np.ones(U.shape[1])]
        joint = self.mode(
            self.offset, np.hstack([self.X, U]), penalty, np.r_[beta, np.zeros(U.shape[1])], dispersion
        )
        return self.laplace(theta, joint[: len(beta)], dispersion)

    def quadrature(self, theta, beta, dispersion, nodes):
        """A full product grid over each set of effects that H connects."""
        from scipy.sparse.csgraph import connected_components

        U, base, u, H = self.laplace_parts(theta, beta, dispersion)
        z, w = np.polynomial.hermite_e.hermegauss(nodes)
        count, labels = connected_components(np.abs(U.T) @ np.abs(U) > 0)
        total = 0.0
        for effects in (np.flatnonzero(labels == label) for label in range(count)):
            grid = np.array(list(itertools.product(range(nodes), repeat=len(effects))))
            root = np.linalg.cholesky(H[np.ix_(effects, effects)])
            points = u[effects] + linalg.solve_triangular(root.T, z[grid].T).T
            rows = np.abs(U[:, effects]).sum(axis=1) > 0
            with np.errstate(all="ignore"):
                densities = np.nan_to_num(
                    self.row_densities(base + points @ U[:, effects].T, dispersion), nan=-1e300
                )
            logs = densities[:, rows].sum(axis=1) + 0.5 * (z[grid] ** 2 - points**2).sum(axis=1)
            total += (
                special.logsumexp(logs + np.log(w[grid] / w.sum()).sum(axis=1)) - np.log(np.diag(root)).sum()
            )
        return -2 * total

    def linear(self, theta, reml):
        """The profiled deviance or REML criterion, from the marginal covariance of y."""
        U, y = self.U(theta), self.y - self.offset
        V = U @ U.T + np.diag(1 / self.weights)
        information = self.X.T @ np.linalg.solve(V, self.X)
        residual = y - self.X @ np.linalg.solve(information, self.X.T @ np.linalg.solve(V, y))
        df = len(y) - reml * self.X.shape[1]
        value = np.linalg.slogdet(V)[1] + df * (
            1 + np.log(2 * np.pi * residual @ np.linalg.solve(V, residual) / df)
        )
        return value + reml * np.linalg.slogdet(information)[1]
