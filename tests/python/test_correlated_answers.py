"""Predictions, draws, small-sample tests and robust errors of correlated effects, against dense algebra."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from correlated_cases import CASES, columns, fitted, new_rows, pedigree
from merkit.inference import prediction
from numpy.testing import assert_allclose
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore:With only 12 clusters")
each_case = pytest.mark.parametrize("name", CASES)
EACH = np.eye(3)


def rows_to_predict(name):
    new = new_rows()
    if name == "short ar1":
        new.loc[2:, "visit"] = [-2, 4, 6, 2, 5, 1, 7, 3]
    return new


@each_case
def test_predictions_are_universal_kriging(name):
    (data, fit, book), case, new = fitted(name), CASES[name], rows_to_predict(name)
    p = book.parameters
    for rows, given in ((data, None), (new, new), (new, pd.concat([new] * 11))):
        own = np.diag(case.signal(p, rows, rows))
        mean, error = book.krige(columns(rows), case.signal(p, rows, data), own)
        got = fit.predict(given, se_fit=True, allow_new_levels=True)[: len(rows)]
        assert_allclose(got.fit, mean, atol=1e-5)
        assert_allclose(got.se, error, rtol=1e-5)


@each_case
def test_prediction_intervals_add_all_that_is_not_known(name):
    (data, fit, book), case, new = fitted(name), CASES[name], rows_to_predict(name)
    p, X = book.parameters, columns(new)
    own = np.diag(case.signal(p, new, new) + case.noise(p, new))
    for re_form, shared in ((None, case.signal(p, new, data)), ("~0", np.zeros((len(new), len(data))))):
        mean, error = book.krige(X, shared, own)
        got = fit.predict(new, interval="prediction", re_form=re_form, allow_new_levels=True, ddf=None)
        assert_allclose(got.upper, mean + stats.norm.ppf(0.975) * error, atol=1e-4)


@each_case
def test_draws_for_new_data_have_the_models_covariance(name):
    (_, fit, book), case, new = fitted(name), CASES[name], rows_to_predict(name)
    draws = fit.simulate(1500, seed=1, newdata=new, allow_new_levels=True).to_numpy()
    expected = case.signal(book.parameters, new, new) + case.noise(book.parameters, new)
    assert_standard_normal(
        np.linalg.solve(np.linalg.cholesky(expected), draws - (columns(new) @ book.beta)[:, None])
    )


@pytest.mark.parametrize("name", ["short ar1", "ou", "exp"])
def test_conditional_draws_leave_open_only_what_the_fitted_points_do(name):
    (data, fit, book), case, new = fitted(name), CASES[name], rows_to_predict(name)
    p, shared = book.parameters, case.signal(book.parameters, new, data)
    left = case.signal(p, new, new) - shared @ np.linalg.pinv(case.signal(p, data, data), 1e-10) @ shared.T
    mean = book.krige(columns(new), shared, np.diag(case.signal(p, new, new)))[0]
    draws = fit.simulate(1500, seed=2, newdata=new, re_form=None, allow_new_levels=True).to_numpy()
    assert_standard_normal(
        np.linalg.solve(np.linalg.cholesky(left + case.noise(p, new)), draws - mean[:, None])
    )


def assert_standard_normal(draws):
    """To within 4.5 standard errors."""
    error = 1 / np.sqrt(draws.shape[1])
    assert np.abs(draws.mean(axis=1)).max() < 4.5 * error
    assert (np.abs(np.cov(draws) - np.eye(len(draws))) < 4.5 * error * np.sqrt(1 + np.eye(len(draws)))).all()


@each_case
def test_satterthwaite_and_wald_limits_come_from_the_observed_information(name):
    _, fit, book = fitted(name)
    assert_allclose(fit.summary().coefficients["df"], book.satterthwaite(EACH), rtol=2e-3)
    limits = fit.confint("Wald", level=0.01, parm="theta_").to_numpy()
    errors = np.sqrt(book.parameter_covariance.diagonal())
    assert_allclose(np.ptp(limits, axis=1), 2 * stats.norm.ppf(0.505) * errors, rtol=2e-3)


@each_case
def test_kenward_roger_follows_its_definition(name):
    _, fit, book = fitted(name)
    table = fit.summary(ddf="Kenward-Roger").coefficients
    assert_allclose(table[["Std. Error", "df"]].T, book.kenward_roger(EACH), rtol=1e-5)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.cluster])
def test_robust_errors_follow_their_definition(name):
    (data, fit, book), cluster = fitted(name), CASES[name].cluster
    # Prior weights are absorbed into the rows first, unless they are known precisions.
    for kind in ["CR0"] if name == "long ar1" else ["CR0", "CR2"]:
        table = fit.summary(vcov=kind, cluster=cluster).coefficients
        assert_allclose(
            table[["Std. Error", "df"]].T, book.sandwich(data[cluster], kind == "CR2", EACH), rtol=1e-6
        )


def test_a_cluster_must_hold_whatever_is_correlated():
    with pytest.raises(mk.DataError, match=r"cut the random effects of \(time \| g\)"):
        fitted("ou")[1].vcov(type="CR1", cluster="id")
    with pytest.raises(mk.DataError, match="levels of animal that its relmat relates"):
        fitted("pedigree")[1].vcov(type="CR1")
    with pytest.raises(mk.DataError, match="a single series or field is one"):
        fitted("mat")[1].vcov(type="CR1")
    with pytest.raises(mk.DataError, match="cut the random effects"):
        fitted("mmrm us")[1].vcov(type="CR1", cluster="visit")


def test_many_new_places_are_taken_in_turns(monkeypatch):
    fit, new = fitted("exp")[1], pd.concat([new_rows()] * 5).set_axis(range(100, 0, -2))
    new.loc[50, "east"] = np.nan
    arguments = {
        "interval": "prediction",
        "allow_new_levels": True,
        "weights": np.arange(1, 51),
        "offset": "x",
    }
    whole = fit.predict(new, **arguments)
    monkeypatch.setattr(prediction, "_VALUES_AT_ONCE", 1)
    pd.testing.assert_frame_equal(fit.predict(new, **arguments), whole)
    assert whole.index[whole.fit.isna()].tolist() == [50]


def test_a_residual_term_has_no_modes_to_choose():
    with pytest.raises(mk.FormulaError, match="this model's residual"):
        fitted("ou residual")[1].predict(re_form="~ ou(time | g)")
    with pytest.raises(mk.DataError, match="no residual for weights"):
        fitted("ou residual")[1].simulate(newdata=new_rows(), weights=2)


def test_only_a_lone_variance_has_a_mixture_p_value():
    assert fitted("long ar1")[1].ranova()["Pr(mixture)"].isna().tolist() == [True, True, False]
    data, fit, _ = fitted("related slopes")
    intercepts = mk.lmer("y ~ x + arm + (1 | animal)", data, relmat=pedigree())
    test = fit.ranova().iloc[1]
    assert_allclose(test["LRT"], 2 * (fit.logLik() - intercepts.logLik()), rtol=1e-6)
    assert_allclose(test["Pr(mixture)"], stats.chi2.sf(test["LRT"], [1, 2]).mean())


@pytest.mark.parametrize("ddf", ["Kenward-Roger", "Satterthwaite"])
@pytest.mark.parametrize(("subjects", "change"), [(2500, 1.0), (30, 1e-3)])
def test_a_complete_trial_has_the_t_test_of_two_samples_at_each_visit(subjects, change, ddf):
    y = (np.random.default_rng(1).normal(size=(subjects, 3)) * [1, change, change]).cumsum(axis=1)
    data = pd.DataFrame(
        {"y": y.ravel(), "id": np.repeat(range(subjects), 3), "visit": list("abc") * subjects}
    )
    fit = mk.lmer("y ~ arm * visit + (0 + visit | id)", data.assign(arm=data.id < 12), dispformula="~ 0")
    table = fit.emmeans("arm | visit", ddf=ddf).pairs()
    assert_allclose(table["t.ratio"], stats.ttest_ind(y[12:], y[:12]).statistic, rtol=1e-4)
    assert_allclose(table["df"], subjects - 2, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
def test_a_known_sigma_with_no_other_variance_leaves_normal_tests_and_any_rate():
    data = fitted("ou")[0]
    fit = mk.lmer("y ~ x + arm + ou(time | g)", data.assign(y=np.cos(np.arange(len(data))) / 2), sigma=1)
    assert np.isinf(fit.summary().coefficients["df"]).all()
    assert np.isinf(fit.anova()["DenDF"]).all()
    assert fit.confint(parm="rate|g").iloc[0].tolist() == [0, np.inf]


def test_a_formula_simulates_relatives_and_a_residual_term():
    data = fitted("pedigree")[0][:12]
    spreads = {"sd": {"animal": 1.5, "g": 0.7}, "rate": 0.2, "fixef": [0]}
    draws = mk.simulate(
        "~ (1 | animal) + ou(time | g)",
        data,
        newparams=spreads,
        nsim=1500,
        seed=1,
        relmat=pedigree(),
        dispformula="~ 0",
    )
    expected = CASES["pedigree"].signal([1.5], data, data) + CASES["ou"].signal([0.7, 0.2], data, data)
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(expected), draws))


def test_power_makes_new_subjects_but_not_new_relatives():
    curve = mk.power(
        fitted("mmrm cs")[1], coef="arm", newparams={"fixef": {"arm": 3}}, along="id", n=[40], nsim=5, seed=1
    )
    assert curve.to_frame()[["power", "failed"]].iloc[0].tolist() == [1, 0]
    with pytest.raises(mk.DataError, match="its relmat would not say"):
        mk.power(fitted("pedigree")[1], coef="arm", along="animal", n=[200], nsim=2)
    plan = {"newparams": {"fixef": [0, 5], "sd": 0.5}, "relmat": pedigree(), "sigma": 1, "nsim": 3, "seed": 1}
    assert (
        mk.power("~ x + (1 | animal)", fitted("pedigree")[0], coef="x", **plan).to_frame().power.item() == 1
    )
