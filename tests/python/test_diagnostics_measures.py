"""Leverage, influence, dispersion, R2 and collinearity.

Unless a test computes them, the expected values are from R: lme4 1.1-31 with tolPwrss = 1e-13,
performance 0.10.2 and car.
"""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from diagnostic_models import CBPP, cbpp, of_kind, simulated_data, sleep
from numpy.testing import assert_allclose


def test_hat_values_and_cooks_distances_of_an_lmm():
    assert_allclose(sleep().hatvalues()[:3], [0.22930299, 0.16972925, 0.12682322], rtol=1e-4)
    distances = sleep().cooks_distance()[[0, 7, 56, 59]]
    assert_allclose(distances, [0.0049631325, 1.8076836980, 2.1198890746, 4.3321637035], rtol=5e-4)


@pytest.mark.parametrize("kind", ["probit", "observed", "zero_weights", "lmm", "ar1", "crossed", "no_fixed"])
def test_hat_values_are_those_of_the_dense_penalized_regression(kind):
    fit = of_kind(kind)
    U, X = fit.getME("A").toarray().T, fit.model_matrix().to_numpy()
    A = np.sqrt(fit.weights("working").to_numpy())[:, None] * np.hstack([U, X])
    penalty = (1 if fit.isLMM() else fit.sigma() ** 2) * np.diag(np.arange(A.shape[1]) < U.shape[1])
    assert_allclose(fit.hatvalues(), np.diag(A @ np.linalg.solve(A.T @ A + penalty, A.T)), atol=1e-9)


def test_influence_of_groups():
    # From glmer on the other herds, since lme4's own influence() refits at its default tolPwrss.
    herds = cbpp().influence("herd")
    assert_allclose(herds.cooks_distance()[["1", "2", "11"]], [0.25100473, 0.00520063, 0.3183110], rtol=1e-3)
    assert_allclose(herds.dfbeta().loc["1"], [0.0235394, -0.1702079, -0.3455940, -0.0029818], atol=5e-5)
    subjects = sleep().influence("Subject")
    assert_allclose(subjects.cooks_distance()[:3], [0.082148405, 0.132020798, 0.098240744], rtol=1e-3)
    assert_allclose(subjects.dfbetas().loc["309"], [0.410874922, 0.30989690], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@pytest.mark.parametrize(
    "kind", ["lmm", "negative_binomial", "gamma", "quadrature", "probit", "omitted_rows"]
)
def test_a_deletion_is_the_fit_to_the_other_rows(kind):
    fit, data = of_kind(kind), simulated_data()
    deleted, direct = fit.influence("h"), fit.update(data=data[data.h != 3])
    assert_allclose(deleted.fixef.loc[3], direct.fixef(), atol=1e-4)
    assert_allclose(deleted.sdcor.loc[3].iloc[0], direct.VarCorr().to_frame()["sdcor"].iloc[0], atol=1e-3)


def test_influence_of_rows_is_the_same_among_workers():
    alone, shared = cbpp().influence(), cbpp().influence(n_jobs=2)
    assert alone.fixef.index.equals(pd.RangeIndex(56))
    pd.testing.assert_frame_equal(alone.to_frame(), shared.to_frame())


@pytest.mark.parametrize(("level", "lost"), [("4", ["period4"]), ("1", slice(None))])
def test_a_coefficient_that_the_other_rows_do_not_determine_is_missing(level, lost):
    data, periods = rdata.load("cbpp"), cbpp().influence("period")
    assert list(periods.fixef.loc[level].isna()) == list(
        cbpp().fixef().index.isin(cbpp().fixef()[lost].index)
    )
    assert "do not determine" in periods.messages[level]
    assert np.isnan(periods.cooks_distance()[level])
    direct = mk.glmer(CBPP, data[data.period != level], "binomial")
    assert periods.sdcor.loc[level].iloc[0] == pytest.approx(direct.getME("theta").iloc[0], abs=1e-3)


def test_a_deletion_that_leaves_nothing_to_fit_is_reported():
    data = pd.DataFrame({"g": np.repeat(list("abcd"), 4), "y": [1, 0, 3, 2] + [0] * 12})
    with pytest.warns(mk.ConvergenceWarning, match="Without a: The remaining responses are all the same"):
        groups = mk.glmer("y ~ (1 | g)", data, "poisson").influence("g")
    assert list(groups.converged) == [False, True, True, True]


@pytest.mark.parametrize(
    ("groups", "message"),
    [("gg", "must name"), ([1], "must name"), ("gappy", "missing"), ("trials", "single level")],
)
def test_influence_refuses_bad_groups(groups, message):
    with pytest.raises(mk.DataError, match=message):
        of_kind("poisson").influence(groups)


def test_overdispersion():
    test = cbpp().overdispersion()
    assert_allclose(
        [test.chisq, test.df, test.ratio, test.p_value], [63.078286, 51, 1.2368291, 0.1194784], rtol=1e-4
    )


def test_r2_and_icc():
    assert_allclose([cbpp().r2().marginal, cbpp().r2().conditional], [0.085416061, 0.187314539], rtol=1e-4)
    assert_allclose([cbpp().icc().adjusted, cbpp().icc().unadjusted], [0.11141512, 0.10189848], rtol=1e-4)
    assert_allclose([sleep().r2().marginal, sleep().icc().adjusted], [0.27865204, 0.72166026], rtol=1e-4)
    pastes = mk.lmer("strength ~ (1 | batch/cask)", rdata.load("Pastes")).icc()
    assert_allclose(pastes.by_group[["cask:batch", "batch"]], [0.78314459, 0.15389679], rtol=1e-3)


def test_an_effect_for_each_row_counts_as_residual():
    fit = mk.glmer(CBPP + " + (1 | obs)", rdata.load("cbpp").assign(obs=range(56)), "binomial")
    assert_allclose([fit.r2().marginal, fit.r2().conditional], [0.10544889, 0.11279968], rtol=1e-3)
    assert list(fit.icc().by_group.index) == ["herd"]


def test_the_residual_variance_of_counts_is_lognormal():
    # From lme4's fits: log1p(1 / exp(b0 + v / 2)), with b0 and v from the model without YEAR.
    fit = mk.glmer("TICKS ~ YEAR + (1 | BROOD)", rdata.load("grouseticks"), "poisson")
    assert_allclose(fit.r2().variances, [0.91383222, 1.60400634, 0.15778695], rtol=1e-3)


def test_residual_variances_in_closed_form():
    gamma = of_kind("gamma")
    assert gamma.r2().variances["residual"] == pytest.approx(np.log1p(gamma.sigma() ** 2))
    assert of_kind("sqrt").r2().variances["residual"] == pytest.approx(0.25)
    assert of_kind("probit").r2().variances["residual"] == 1
    with pytest.raises(mk.FitError, match="cauchit"):
        cbpp().update(family=mk.binomial("cauchit")).r2()


def test_r2_does_not_depend_on_the_units_of_the_weights():
    scaled = sleep().update(weights=np.full(180, 7.0))
    assert scaled.r2().marginal == pytest.approx(0.27865204, rel=1e-4)


def test_variance_inflation():
    fit = mk.glmer("use ~ age + urban + livch + (1 | district)", rdata.load("Contraception"), "binomial")
    expected = [[1.9525670, 1, 1.3973429], [1.0108732, 1, 1.0054219], [1.9688826, 3, 1.1195323]]
    assert_allclose(fit.vif().loc[["age", "urban", "livch"]], expected, rtol=1e-4)
    assert list(of_kind("dropped_column").vif().index) == ["x", "f"]
