"""Marginal means and effects of models with further predictors or ordinal responses."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from answer_models import EXPECTED, SALAMANDERS, WINE, jacobian, model, on_boundary
from numpy.testing import assert_allclose
from scipy import special

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def numbers(result):
    table = result if isinstance(result, pd.DataFrame) else result.to_frame()
    place = table.columns.get_loc("SE")
    return table.iloc[:, place - 1 : place + 1].to_numpy()


def by_delta_method(fit, function):
    """Each SD here is its own theta, so the record's covariance is that of the criterion's vector."""
    estimates = fit._record.estimates
    J = jacobian(function, estimates.par)
    return np.column_stack([function(estimates.par), np.sqrt(np.diag(J @ estimates.covariance @ J.T))])


def test_each_components_means_are_those_of_emmeans():
    fit, expected = model("inflated"), EXPECTED["inflated"]
    means = fit.emmeans("mined", type="response")
    assert_allclose(numbers(means), expected["cond"], rtol=2e-3)
    assert "Structural zeros are left out" in repr(means)
    zeros = fit.emmeans("DOP", at={"DOP": [-1, 1]}, component="zi", type="response")
    assert_allclose(numbers(zeros), expected["zi"], rtol=2e-3)
    assert_allclose(numbers(zeros.pairs()), expected["zi_pairs"], rtol=2e-3)
    assert "odds ratio for P(structural zero)" in repr(zeros.pairs())
    spreads = fit.emmeans("DOY", at={"DOY": [-1, 1]}, component="disp", type="response")
    assert_allclose(numbers(spreads), expected["disp"], rtol=2e-3)
    assert_allclose(numbers(fit.emtrends(var="DOP", component="zi")), [expected["zi_slope"]], rtol=2e-3)
    assert_allclose(numbers(fit.hypothesis("DOP = 0", component="zi")), [expected["zi_slope"]], rtol=2e-3)


def test_the_whole_mean_is_averaged_over_the_cells_of_all_components():
    fit, at = model("inflated"), SALAMANDERS[["DOP"]].mean()

    def means(par, DOP=at.DOP):
        species = np.exp(par[1] + np.r_[0, par[2:8]]).mean()
        return species * np.exp([0, par[8]]) * special.expit(-par[9:11] @ [1, DOP])

    found = fit.emmeans("mined", component="response")
    assert_allclose(numbers(found), by_delta_method(fit, means), rtol=1e-6)
    assert_allclose(numbers(found.pairs()), by_delta_method(fit, lambda par: -np.diff(means(par))), rtol=1e-6)
    slopes = by_delta_method(fit, lambda par: (means(par, at.DOP + 1e-3) - means(par, at.DOP - 1e-3)) / 2e-3)
    assert_allclose(numbers(fit.emtrends("mined", var="DOP", component="response")), slopes, rtol=1e-4)


@pytest.mark.parametrize(("component", "kind"), [("response", "response"), ("cmean", "conditional")])
def test_a_hurdles_means_are_its_predictions(component, kind):
    fit = model("hurdle")
    table = fit.emmeans("mined", component=component).to_frame()
    expected = fit.predict(table, kind, "~0", se_fit=True, interval="confidence")
    assert_allclose(table[["emmean", "SE", "lower.CL", "upper.CL"]], expected, rtol=1e-6)
    assert "is not its mean" in repr(fit.emmeans("mined", type="response"))


def test_a_variance_of_zero_leaves_the_adjustment_of_whole_means_defined():
    data = SALAMANDERS.query("spp in ['GP', 'DM', 'DF']")
    data = pd.concat([data.assign(half=0), data.assign(half=1)], ignore_index=True)
    plain = mk.glm("count ~ spp", data, "poisson", ziformula="~ mined")
    singular = on_boundary(plain.update, ". ~ . + (1 | half)")
    ours, expected = (
        fit.emmeans("spp", component="response").contrast("consec") for fit in (singular, plain)
    )
    assert_allclose(ours["p.value"], expected["p.value"], rtol=0.01)


def test_an_empty_cell_of_any_component_has_no_whole_mean():
    data = SALAMANDERS.query("not (spp == 'GP' and mined == 'no') and spp in ['GP', 'DES-L', 'DM']")
    with pytest.warns(mk.MerkitWarning):
        fit = mk.glm("count ~ mined", data, "truncated_poisson", ziformula="~ spp * mined")
    assert fit.emmeans("mined", component="response").to_frame()["emmean"].isna().tolist() == [False, True]
    assert fit.emmeans("mined", component="response", weights="cells").to_frame()["emmean"].notna().all()


def test_ordinal_means_are_those_of_emmeans():
    fit, expected = model("ratings"), EXPECTED["ratings"]
    found = {
        "latent": fit.emmeans("temp"),
        "latent_pairs": fit.emmeans("temp | contact").pairs(),
        "prob": fit.emmeans("rating | temp", mode="prob"),
        "prob_pairs": fit.emmeans("temp", mode="prob").pairs(),
        "cum.prob": fit.emmeans("cut | temp", mode="cum.prob"),
        "exc.prob": fit.emmeans("cut | temp", mode="exc.prob"),
        "mean.class": fit.emmeans("temp", mode="mean.class"),
    }
    for name, result in found.items():
        assert_allclose(numbers(result), expected[name], rtol=1e-3, err_msg=name)
    assert found["prob"].to_frame()["rating"].tolist() == list("12345") * 2
    assert found["prob_pairs"]["rating"].tolist() == list("12345")
    assert (found["prob"].to_frame()["lower.CL"] > 0).all()
    scaled = model("scaled").emmeans("rating | temp", mode="prob")
    assert_allclose(numbers(scaled), EXPECTED["scaled"]["prob"], rtol=1e-4)


def test_a_column_aliased_with_the_thresholds_limits_what_is_estimable():
    data = WINE.assign(cold=1.0 * (WINE.temp == "cold"))
    with pytest.warns(mk.MerkitWarning):
        fit = mk.glm("rating ~ temp + cold", data, "cumulative")
    chances = fit.predict({"temp": ["cold", "cold", "warm"], "cold": [1, 0, 0]}, "prob")
    assert chances["1"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ratings", {"type": "response"}, "mode='prob'"),
        ("ratings", {"component": "disp"}, "no dispformula"),
        ("hurdle", {"mode": "prob"}, "ordinal response"),
    ],
)
def test_means_with_no_meaning_are_refused(name, options, message):
    with pytest.raises(mk.MerkitError, match=message):
        model(name).emmeans("1", **options)


def test_the_marginal_effect_on_a_hurdles_whole_mean():
    def means(par):
        mu = np.exp(par[2:4].cumsum()[:, None] + par[0] * NODES)
        return (
            (mu / -np.expm1(-mu))
            @ WEIGHTS
            * (special.expit(-par[4:].cumsum()[:, None] - par[1] * NODES) @ WEIGHTS)
        )

    fit = model("hurdle")
    assert_allclose(
        numbers(fit.marginal_effects()), by_delta_method(fit, lambda par: np.diff(means(par))), rtol=1e-5
    )
    ratio = by_delta_method(fit, lambda par: means(par)[1:] / means(par)[0])
    assert_allclose(numbers(fit.marginal_effects(comparison="ratio")), ratio, rtol=1e-5)


def test_a_variable_of_the_ziformula_alone_has_a_marginal_effect():
    fit = model("inflated")
    X, Z = (fit.model_matrix(component=component).to_numpy() for component in ("cond", "zi"))

    def slope(par):
        zero = special.expit(Z @ par[9:11])
        return np.mean(-np.exp(X @ par[1:9] + par[0] ** 2 / 2) * zero * (1 - zero) * par[10], keepdims=True)

    assert_allclose(numbers(fit.marginal_effects("DOP")), by_delta_method(fit, slope), rtol=1e-5)
    assert set(fit.marginal_effects()["term"]) == {"spp", "mined", "DOP"}


def test_marginal_effects_on_each_category_and_on_the_mean_score():
    def changes(par):
        eta = np.add.outer([0, par[1]], [0, par[2]])[..., None] + par[0] * NODES
        below = (special.expit(par[3:, None, None, None] - eta) @ WEIGHTS).mean(axis=2)
        return np.diff(below[:, 1] - below[:, 0], prepend=0, append=0)

    fit = model("additive")
    table = fit.marginal_effects("temp", type="prob")
    assert table["rating"].tolist() == list("12345")
    assert_allclose(numbers(table), by_delta_method(fit, changes), rtol=1e-5)
    score = by_delta_method(fit, lambda par: changes(par)[None] @ np.arange(1, 6))
    assert_allclose(numbers(fit.marginal_effects("temp")), score, rtol=1e-5)
