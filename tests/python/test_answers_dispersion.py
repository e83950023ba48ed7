"""Small-sample tests in an LMM with a dispformula or with priors, beside nlme and dense calculations."""

import merkit as mk
import numpy as np
import pytest
from answer_models import EXPECTED, REACTION, SLEEP, hessian, jacobian, model
from numpy.testing import assert_allclose


class Dense:
    """The model with its n by n covariance, in the parameters (variances, covariance, dispersion)."""

    def __init__(self, fit):
        self.X, self.S = (fit.model_matrix(component=name).to_numpy() for name in ("cond", "disp"))
        self.y, self.weights, self.is_REML = SLEEP.Reaction.to_numpy(), fit.weights().to_numpy(), fit.isREML()
        self.same = np.equal.outer(*[SLEEP.Subject.to_numpy()] * 2)
        G = fit.VarCorr()["Subject"].to_numpy()
        self.units = np.r_[G[0, 0], G[1, 1], np.sqrt(G[0, 0] * G[1, 1]), 1 / np.abs(self.S).max(axis=0)]
        self.at = np.r_[G[0, 0], G[1, 1], G[0, 1], fit.fixef(component="disp")] / self.units

    def V(self, par):
        (a, b, c), Z = (par * self.units)[:3], self.X[:, :2]
        residual = np.exp(2 * self.S @ (par * self.units)[3:]) / self.weights
        return self.same * (Z @ [[a, c], [c, b]] @ Z.T) + np.diag(residual)

    def vcov(self, par):
        return np.linalg.inv(self.X.T @ np.linalg.solve(self.V(par), self.X))

    def log_likelihood(self, par):
        V, vcov = self.V(par), self.vcov(par)
        r = self.y - self.X @ vcov @ self.X.T @ np.linalg.solve(V, self.y)
        return (
            self.is_REML * np.linalg.slogdet(vcov)[1] - np.linalg.slogdet(V)[1] - r @ np.linalg.solve(V, r)
        ) / 2

    def df(self, covariance):
        J = jacobian(lambda par: self.vcov(par).diagonal(), self.at)
        return 2 * self.vcov(self.at).diagonal() ** 2 / np.diag(J @ covariance @ J.T)

    def satterthwaite(self):
        return self.df(np.linalg.inv(-hessian(self.log_likelihood, self.at)))

    def kenward_roger(self):
        inverse, vcov, n = np.linalg.inv(self.V(self.at)), self.vcov(self.at), len(self.y)
        slopes = jacobian(lambda par: self.V(par).ravel(), self.at).T.reshape(-1, n, n)
        A = inverse @ self.X
        P = inverse - A @ vcov @ A.T
        W = np.linalg.inv(np.einsum("jab,kba->jk", P @ slopes, P @ slopes) / 2)
        middle = np.einsum("jk,jap,kaq->pq", W, slopes @ A, P @ slopes @ A, optimize=True)
        return np.sqrt(np.diag(vcov + 2 * vcov @ middle @ vcov)), self.df(W)


@pytest.mark.parametrize("name", ["varIdent", "varExp"])
def test_reml_fits_are_nlmes(name):
    fit, expected = model(name), EXPECTED[name]
    assert_allclose(fit.logLik(), expected["logLik"], atol=1e-5)
    assert_allclose(fit.summary().coefficients.iloc[:, :2], expected["coefficients"], rtol=5e-4)
    assert_allclose(fit.fitted()[:5], expected["fitted"], rtol=1e-5)
    assert np.isnan(fit.sigma())


@pytest.mark.parametrize(
    "options",
    [
        {"dispformula": "~ phase"},
        {"dispformula": "~ Days"},
        {"dispformula": "~ I(Days + 1000) + phase", "weights": 1 + np.arange(len(SLEEP)) % 3},
        {"dispformula": "~ 0 + I(10 + Days / 4)"},
    ],
    ids=lambda options: options["dispformula"],
)
def test_both_kinds_of_df_count_the_dispersion_coefficients(options):
    fit = mk.lmer(REACTION, SLEEP, **options)
    twin = fit.update(dispformula=options["dispformula"].replace(" + 1000", ""))  # for the dense differences
    errors, df = Dense(twin).kenward_roger()
    adjusted = fit.summary("Kenward-Roger").coefficients
    assert_allclose(adjusted["Std. Error"], errors, rtol=1e-5)
    assert_allclose(adjusted["df"], df, rtol=1e-4)
    assert_allclose(fit.summary().coefficients["df"], Dense(twin).satterthwaite(), rtol=1e-3)
    by_ML = fit.refitML().summary().coefficients["df"]
    assert_allclose(by_ML, Dense(twin.refitML()).satterthwaite(), rtol=1e-3)


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
def test_two_groups_with_their_own_variances_have_welchs_df(ddf):
    data = SLEEP.query("Days in [0, 9]")
    parts = data.groupby("Days")["Reaction"].agg(["var", "size"])
    shares = parts["var"] / parts["size"]
    fit = mk.glm("Reaction ~ factor(Days)", data, "gaussian", dispformula="~ factor(Days)").update(REML=True)
    row = fit.summary(ddf).coefficients.iloc[1]
    assert_allclose(row["Std. Error"], np.sqrt(shares.sum()), rtol=1e-5)
    assert_allclose(row["df"], shares.sum() ** 2 / (shares**2 / (parts["size"] - 1)).sum(), rtol=1e-4)


def test_robust_errors_take_the_dispersion_as_working_weights():
    fit = model("varExp")
    weighted = mk.lmer(REACTION, SLEEP, weights=fit.predict(type="disp") ** -2)
    assert_allclose(fit.vcov(type="CR2"), weighted.vcov(type="CR2"), rtol=1e-4)
    with pytest.raises(mk.FitError, match="no robust errors"):
        fit.vcov(type="CR2", component="disp")


def test_an_effect_on_the_residual_sd_has_a_wald_test():
    fit = model("varIdent")
    ratios = fit.marginal_effects("phase", type="disp", comparison="ratio")
    zeta, errors = fit.fixef(component="disp")[1:], np.sqrt(np.diag(fit.vcov(component="disp")))[1:]
    assert_allclose(ratios[["estimate", "t.ratio"]].T, [np.exp(zeta), zeta / errors], rtol=1e-3)
    assert np.isinf(ratios["df"]).all() and ratios["p.value"].notna().all()


def test_a_vague_prior_leaves_the_df_as_they_are():
    plain = mk.lmer(REACTION, SLEEP, REML=False)
    vague = plain.update(priors=mk.priors(fixef_sd=1e6))
    assert_allclose(vague.summary().coefficients["df"], plain.summary().coefficients["df"], rtol=1e-3)
    assert "penalized" in repr(vague.anova()) and "penalized" in repr(vague.emmeans("phase"))


def test_a_wishart_prior_costs_the_df_that_it_takes_from_the_information():
    # With many rows in each of m groups, the criterion in their SD is (m - 2.5) log(sd**2) + squares / sd**2.
    group = np.arange(4000) // 400
    y = np.linspace(-9, 9, 10)[group] + np.random.default_rng(1).normal(size=4000)
    fit = mk.lmer("y ~ (1 | group)", {"y": y, "group": group}, priors=mk.priors(cov="wishart"))
    assert_allclose(fit.summary().coefficients["df"], 10 - 1 - 1.5, rtol=1e-3)


def test_a_penalized_fit_has_no_kenward_roger_or_robust_errors():
    fit = mk.lmer(REACTION, SLEEP, priors=mk.priors(cov="wishart"))
    with pytest.raises(mk.FitError, match=r"update\(priors=None\)"):
        fit.anova(ddf="Kenward-Roger")
    with pytest.raises(mk.FitError, match=r"update\(priors=None\)"):
        fit.vcov(type="CR2")
