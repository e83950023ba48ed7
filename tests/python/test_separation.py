import merkit as mk
import numpy as np
import pytest
from fit_kinds import DATA, SUCCESSES


def separated(formula, data, family, message, **options):
    with pytest.warns(mk.SeparationWarning, match=message):
        fit = mk.glmer(formula, data, family, **options)
    assert not fit.converged and "Separation" in str(fit.summary())
    return fit


@pytest.mark.parametrize(
    ("response", "family"),
    [
        (SUCCESSES, mk.binomial()),
        (SUCCESSES, mk.binomial("probit")),
        (SUCCESSES, mk.binomial("cloglog")),
        (SUCCESSES, mk.binomial("cauchit")),
        ("hits", mk.poisson()),
        ("hits", mk.negative_binomial(5)),
    ],
)
@pytest.mark.parametrize("nAGQ", [0, 1, 5])
def test_a_level_of_zeros_is_named(response, family, nAGQ):
    data = DATA.assign(hits=DATA["hits"].mask(DATA["f"] == "b", 0))
    fit = separated(f"{response} ~ x + f + (1 | g)", data, family, "f = 'b'", nAGQ=nAGQ)
    assert fit.optinfo.separated == ("fb",)
    if nAGQ == 1:  # the other estimates tend to those of the other rows
        rest = fit.update(subset=data["f"] != "b").fixef()
        np.testing.assert_allclose(fit.fixef()[rest.index], rest, atol=2e-3)


@pytest.mark.parametrize("optimizer", ["quasi_newton", "bobyqa", "L-BFGS-B"])
def test_a_reference_level_of_successes_takes_every_contrast_with_it(optimizer):
    data = DATA.assign(answer=DATA["answer"].mask(DATA["f"] == "a", "yes"))
    fit = separated(
        "answer ~ x + f + (1 | g)", data, "binomial", "f = 'a'", control=mk.glmerControl(optimizer)
    )
    assert fit.optinfo.separated == ("(Intercept)", "fb", "fc")


def test_a_cell_of_an_interaction():
    data = DATA.assign(count=DATA["count"].mask((DATA["f"] == "c") & (DATA["crossing"] == 1), 0))
    separated("count ~ f * crossing + (1 | g)", data, "poisson", "f = 'c' and crossing = '1'")


def test_a_threshold_in_a_covariate():
    separated("I(x > 0.2) ~ x + (1 | g)", DATA, "binomial", "no finite estimate of .Intercept., x")


def test_rows_of_weight_zero_do_not_hide_it():
    data = DATA.assign(count=np.where(DATA["f"] == "b", DATA["w"] == 0, DATA["count"]))
    separated("count ~ f + (1 | g)", data, "poisson", "f = 'b'", weights="w")


def test_no_false_alarms():
    one_event = DATA.assign(count=np.where(DATA["f"] == "b", DATA.index == "row1", 1000 * DATA["count"]))
    empty_group = DATA.assign(count=DATA["count"].mask(DATA["h"] == 0, 0))
    outlier = DATA.assign(
        x=DATA["x"].mask(DATA["answer"].eq("yes").cumsum().eq(1) & DATA["answer"].eq("yes"), 90)
    )
    assert mk.glmer("count ~ f + (1 | g)", one_event, "poisson").converged
    assert mk.glmer("count ~ f + (1 | g)", empty_group, "poisson").converged
    assert mk.glmer("answer ~ x + (1 | g)", outlier, "binomial").converged


@pytest.mark.parametrize("link", ["log", "inverse"])
def test_a_gaussian_mean_that_the_link_cannot_reach(link):
    data = DATA.assign(y=(DATA["y"] + 5).mask(DATA["f"] == "b", -1.0))
    assert separated("y ~ f + (1 | h)", data, mk.gaussian(link), "f = 'b'").optinfo.separated == ("fb",)


def test_a_small_gaussian_mean_is_finite():
    data = DATA.assign(y=DATA["positive"] * np.where(DATA["f"] == "b", 1e-4, 1))
    assert mk.glmer("y ~ f + (1 | h)", data, mk.gaussian("log")).converged


@pytest.mark.parametrize("nAGQ", [0, 1, 15])
def test_groups_that_are_all_unanimous(nAGQ):
    fit = separated("I(h %% 2) ~ x + (1 | g)", DATA, "binomial", "each level of g", nAGQ=nAGQ)
    assert fit.optinfo.separated == ("sd_(Intercept)|g",)
    assert fit.confint("Wald", parm="theta_").isna().all(axis=None)


def test_one_divided_group_makes_the_variance_finite():
    data = DATA.assign(odd=(DATA["h"] % 2).mask(DATA.index == "row1", 1))
    assert mk.glmer("odd ~ 1 + (1 | g)", data, "binomial").converged


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("h ~ x + (1 | g)", "does not vary within any level of g"),
        ("I(h + x) ~ x + (1 | g)", "fit the response .* exactly"),
        ("I(h * x) ~ x + (x | g)", "fit the response .* exactly"),
    ],
)
def test_a_response_that_the_random_effects_fit_exactly(formula, message):
    with pytest.raises(mk.DataError, match=message):
        mk.lmer(formula, DATA)
