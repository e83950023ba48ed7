"""Marginal means and their contrasts, against R's emmeans."""

import merkit as mk
import numpy as np
import pytest
from inference_cases import CALLS, EXPECTED, HERDS, unbalanced
from numpy.testing import assert_allclose
from rdata import load
from scipy import stats


@pytest.fixture(scope="module")
def cakes():
    return mk.lmer("angle ~ recipe * heat + x + (1 | recipe:replicate)", unbalanced("uneven"))


@pytest.fixture(scope="module")
def owls():
    return mk.glmer(CALLS, load("Owls"), "poisson")


def assert_matches(means, name, adjust="tukey", rtol=1e-4):
    expected, pairs = EXPECTED["means"][name], means.pairs(adjust)
    assert_allclose(means.to_frame().iloc[:, -5:], expected["means"], rtol=rtol)
    wanted = np.array(expected["pairs"], ndmin=2)
    assert_allclose(pairs[["estimate", "SE", "df"]], wanted[:, :3], rtol=rtol)
    assert_allclose(np.log(pairs["p.value"]), np.log(wanted[:, 3]), rtol=2 * rtol, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "specs", "at", "adjust"),
    [
        ("recipe", "recipe", None, "tukey"),
        ("within", "~ heat | recipe", {"x": 4}, "holm"),
        ("cells", ["recipe", "heat"], None, "fdr"),
        ("slope", "x", {"x": [4, 5, 7]}, "sidak"),
    ],
)
def test_lmm_means_match_emmeans(cakes, name, specs, at, adjust):
    assert_matches(cakes.emmeans(specs, at=at), name, adjust)


def test_means_over_an_empty_cell_are_missing():
    with pytest.warns(mk.RankDeficiencyWarning):
        fit = mk.lmer("angle ~ recipe * heat + (1 | recipe:replicate)", unbalanced("holed"))
    assert fit.emmeans("recipe").to_frame()["emmean"].isna().tolist() == [False, True, False]
    assert_matches(fit.emmeans("recipe"), "gaps", "none")


def test_response_scale_gives_probabilities_and_odds_ratios():
    means = mk.glmer(HERDS, load("cbpp"), "binomial").emmeans("period", type="response")
    assert_matches(means, "herds", "bonferroni", rtol=1e-3)
    assert means.pairs()["contrast"][0] == "period1 / period2"
    assert "response's scale" in repr(means)


def test_offsets_are_averaged_unless_chosen(owls):
    means = owls.emmeans("FoodTreatment", by="SexParent", type="response")
    assert_matches(means, "owls", rtol=3e-3)  # the error of lme4's finite-difference Hessian
    assert list(means.pairs())[:2] == ["contrast", "SexParent"]
    cells = "FoodTreatment * SexParent"
    assert owls.emmeans(cells, offset=0).to_frame()["emmean"][0] == pytest.approx(owls.fixef().iloc[0])
    five = owls.emmeans(cells, at={"BroodSize": 5}).to_frame()["emmean"][0]
    assert five == pytest.approx(owls.fixef().iloc[0] + np.log(5))
    argument = owls.update(". ~ FoodTreatment * SexParent + (1 | Nest)", offset="logBroodSize")
    assert_allclose(
        argument.emmeans(cells).to_frame()["emmean"], owls.emmeans(cells).to_frame()["emmean"], 1e-4
    )


def test_other_links_give_differences_by_the_delta_method():
    fit = mk.glmer(HERDS, load("cbpp"), mk.binomial("probit"))
    eta = fit.fixef().iloc[:2].cumsum().to_numpy()
    first, second = stats.norm.pdf(eta)
    gradient = np.array([first - second, -second, 0, 0])
    pair = fit.emmeans("period", type="response").pairs().iloc[0]
    assert pair["estimate"] == pytest.approx(-np.diff(stats.norm.cdf(eta)).item())
    assert pair["SE"] == pytest.approx(np.sqrt(gradient @ fit.vcov() @ gradient), rel=1e-6)


def test_recoded_and_logical_factors_give_the_cell_means_of_a_balanced_design():
    data = load("cake").assign(early=lambda d: d.recipe == "A")
    fit = mk.lmer("angle ~ factor(temp) * early + (1 | replicate)", data)
    table = fit.emmeans("temp * early").to_frame()
    assert_allclose(table["emmean"], data.groupby(["early", "temp"]).angle.mean())
    assert len(fit.emmeans("1").to_frame()) == 1


def test_labels_are_escaped_in_html():
    data = load("cake").assign(recipe=lambda d: d.recipe.cat.rename_categories({"A": "<b>"}))
    assert "<b>" not in mk.lmer("angle ~ recipe + (1 | replicate)", data).emmeans("recipe")._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.emmeans("recipy"), "'recipy'.*recipe"),
        (lambda fit: fit.emmeans("replicate"), "among the fixed effects"),
        (lambda fit: fit.emmeans("recipe", by="recipe"), "twice"),
        (lambda fit: fit.emmeans("recipe", at={"z": 1}), "key of at"),
        (lambda fit: fit.emmeans("recipe", at={"heat": "300"}), "300"),
        (lambda fit: fit.emmeans("recipe", at={"recipe": ["A", "A"]}), "twice"),
        (lambda fit: fit.emmeans("recipe", at={"x": np.nan}), "undefined"),
        (lambda fit: fit.emmeans("recipe").pairs("duncan"), "adjust"),
        (lambda fit: fit.emmeans("x").pairs(), "one mean"),
    ],
)
def test_bad_requests_are_refused(cakes, call, message):
    with pytest.raises(mk.DataError, match=message):
        call(cakes)
