"""Boundaries and separation in zero probabilities, dispersions and the families' own parameters."""

import merkit as mk
import numpy as np
import pytest
from component_data import DATA
from scipy import stats

RNG = np.random.default_rng(5)
IN_B, IN_C = (DATA["f"] == "b").to_numpy(), (DATA["f"] == "c").to_numpy()
EFFECT = RNG.normal(size=24)[DATA["g"]]
LIMITS = DATA.assign(
    narrow=RNG.binomial(6, 0.45 + 0.13 * EFFECT.clip(-2, 2)),  # fewer zeros than a Poisson has
    even=EFFECT + RNG.uniform(-1, 1, len(DATA)),
    steady=np.rint(6 + 2 * EFFECT.clip(-2, 2) + RNG.uniform(-1, 1, len(DATA))),
)


def bounded(formula, family, message, data=LIMITS, **options):
    with pytest.warns(mk.SingularFitWarning, match=message):
        fit = mk.glmer(formula, data, family, **options)
    assert fit.converged
    return fit


def separated(formula, family, message, data, **options):
    with pytest.warns(mk.SeparationWarning, match=message):
        fit = mk.glmer(formula, data, family, **options)
    assert not fit.converged
    return fit.optinfo.separated


@pytest.mark.parametrize(
    ("ziformula", "names"),
    [("~ 1", ["(Intercept)"]), ("~ (1 | g)", ["(Intercept)", "sd_(Intercept)|g"])],
)
def test_no_excess_zeros(ziformula, names):
    fit = bounded("narrow ~ (1 | g)", "poisson", "no excess zeros", ziformula=ziformula)
    plain = fit.update(ziformula=None)
    assert list(fit._record.part("zi").unbounded) == names and fit._record.unbounded == ()
    assert fit.logLik() == pytest.approx(plain.logLik(), abs=1e-4)
    assert fit.vcov().to_numpy() == pytest.approx(plain.vcov().to_numpy(), rel=1e-2)


@pytest.mark.parametrize("family", ["poisson", "truncated_poisson"])
@pytest.mark.parametrize(("value", "limit"), [(3, 0), (0, 1)])
def test_a_zero_probability_at_its_limit_in_one_level(family, value, limit):
    data = DATA.assign(count=DATA["count"].mask(IN_B, value))
    message = f"runs to {limit} in every row with f = 'b'"
    fit = bounded("count ~ x + (1 | g)", family, message, data, ziformula="~ f")
    assert fit.optinfo.separated == ("zi~fb",)
    assert not fit.update(priors=mk.priors(fixef_sd=3)).optinfo.separated


def test_a_level_of_zeros_that_either_component_explains():
    data = DATA.assign(count=DATA["count"] * ~IN_B)
    with pytest.warns((mk.SeparationWarning, mk.SingularFitWarning), match="f = 'b'"):
        fit = mk.glmer("count ~ f + (1 | g)", data, "poisson", ziformula="~ f")
    assert set(fit.optinfo.separated) == {"fb", "zi~fb"}


def test_a_level_of_all_successes_but_for_its_structural_zeros():
    data = DATA.assign(hits=DATA["hits"].mask(IN_C, 12) * (DATA["count"] > 0))
    names = separated("cbind(hits, 12 - hits) ~ f + (1 | g)", "binomial", "f = 'c'", data, ziformula="~ z")
    assert names == ("fc",)


def test_a_predictor_that_divides_the_zeros_from_the_rest():
    data = DATA.assign(count=(DATA["plain"] + 1) * (DATA["z"] < 0.5))
    names = separated("count ~ x + (1 | g)", "truncated_poisson", "structural zero", data, ziformula="~ z")
    assert names == ("zi~(Intercept)", "zi~z")


def test_groups_that_are_all_zeros_or_have_none():
    data = DATA.assign(count=(DATA["plain"] + 1) * (DATA["g"] % 3 > 0))
    names = separated(
        "count ~ x", "truncated_poisson", "only zeros or only other", data, ziformula="~ (1 | g)"
    )
    assert "zi~sd_(Intercept)|g" in names


@pytest.mark.parametrize(
    ("response", "family", "value", "options"),
    [
        ("count", "poisson", 0, {"ziformula": "~ z"}),
        ("wide", "nbinom1", 0, {}),
        ("plain", "compois", 0, {}),
        ("cost", "tweedie", 0, {}),
        ("count", "truncated_poisson", 1, {"ziformula": "~ z"}),
        ("rating", "cumulative", 4, {}),
        ("rating", mk.cumulative("cloglog"), 1, {"dispformula": "~ z"}),
    ],
)
def test_a_level_whose_response_is_at_its_limit(response, family, value, options):
    data = DATA.assign(**{response: DATA[response].mask(IN_C, value)})
    names = separated(f"{response} ~ x + f + (1 | g)", family, "every row with f = 'c'", data, **options)
    assert names == ("fc",)


def test_a_predictor_that_divides_the_categories():
    data = DATA.assign(rating=np.where(IN_C, DATA["rating"].clip(lower=3), DATA["rating"].clip(upper=2)))
    names = separated("rating ~ x + f + (1 | g)", "cumulative", "divide lower categories", data)
    assert set(names) == {"fc", "2|3", "3|4"}


def test_a_level_in_one_middle_category_is_not_separated():
    data = DATA.assign(rating=DATA["rating"].mask(IN_C, 2))
    assert mk.glmer("rating ~ x + f + (1 | g)", data, "cumulative").converged


def test_groups_with_one_category_each():
    data = DATA.assign(rating=DATA["g"] % 4)
    assert separated("rating ~ x + (1 | g)", "cumulative", "only one category", data) == ("sd_(Intercept)|g",)


@pytest.mark.parametrize(
    ("response", "family", "limit", "message"),
    [
        ("narrow", "nbinom1", "poisson", "phi is zero"),
        ("I(narrow + 1)", "truncated_nbinom1", "truncated_poisson", "truncated Poisson fit"),
        ("I(narrow + 1)", "truncated_nbinom2", "truncated_poisson", "truncated Poisson fit"),
        ("cbind(steady, 12 - steady)", "betabinomial", "binomial", "binomial fit"),
        ("even", "t_family", "gaussian", "df is unbounded"),
    ],
)
def test_a_family_that_becomes_a_simpler_one(response, family, limit, message):
    fit = bounded(f"{response} ~ (1 | g)", family, message)
    assert fit.logLik() == pytest.approx(fit.update(family=limit).logLik(), abs=1e-5)


def test_tweedie_s_power_at_a_limit():
    data = DATA.assign(amount=np.exp(EFFECT + RNG.normal(size=len(DATA))))
    assert bounded("amount ~ (1 | g)", "tweedie", "upper limit", data).family.power == 1.999


def test_an_ordered_beta_response_that_is_never_one():
    data = DATA.assign(share=DATA["share"] * (DATA["share"] > 0.2))
    assert bounded("share ~ x + (1 | g)", "ordbeta", "never 1", data).optinfo.separated == ("upper_cut",)


def test_theta_at_infinity_in_one_level():
    data = DATA.assign(wide=DATA["wide"].mask(IN_B, 4))
    with pytest.warns(mk.SingularFitWarning, match="theta runs to a limit.*f = 'b'"):
        fit = mk.glm("wide ~ f", data, "nbinom2", dispformula="~ f")
    rest = mk.glm("wide ~ f", data, "nbinom2", dispformula="~ f", subset=~IN_B)
    assert fit.converged and fit.optinfo.separated == ("disp~fb",)
    assert fit.logLik() == pytest.approx(rest.logLik() + 120 * stats.poisson.logpmf(4, 4), abs=1e-4)


@pytest.mark.parametrize("REML", [False, True])
def test_a_residual_variance_of_zero_on_one_occasion(REML):
    # The second and third occasions' errors cancel, so the first's would need a negative variance.
    rng, n = np.random.default_rng(2), 40
    level, error = 2 * rng.normal(size=n), rng.normal(size=(3, n))
    y = np.r_[level, level + error[0], level - error[0] + error[1] / 2]
    data = {"y": y, "time": np.repeat(list("abc"), n), "id": np.tile(np.arange(n), 3)}
    with pytest.warns(mk.SingularFitWarning, match="sigma runs to a limit.*time = 'a'"):
        fit = mk.lmer("y ~ time + (1 | id)", data, dispformula="~ 0 + time", REML=REML)
    assert fit.converged and fit.optinfo.separated == ("disp~timea",)


def test_a_level_that_is_fitted_exactly():
    data = DATA.assign(y=DATA["y"].mask(IN_B, 7.0))
    with pytest.warns(mk.ConvergenceWarning, match="fits the response exactly in every row with f = 'b'"):
        assert not mk.glm("y ~ f", data, dispformula="~ f").converged


@pytest.mark.parametrize(("family", "options"), [("beta_family", {}), ("gaussian", {"dispformula": "~ z"})])
def test_a_response_that_never_varies_in_a_group(family, options):
    data = DATA.assign(share=(1 + DATA["g"]) / 30)
    with pytest.raises(mk.DataError, match="does not vary within any level of g"):
        mk.glmer("share ~ 1 + (1 | g)", data, family, **options)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", "gaussian", {"dispformula": "~ z"}),
        ("heavy", "t_family", {}),
        ("cost", "tweedie", {}),
        ("cost", mk.Gamma("log"), {"ziformula": "~ z", "dispformula": "~ f"}),
    ],
)
def test_the_response_s_units_raise_no_alarm(response, family, options, unit):
    fit = mk.glmer(f"I({unit} * {response}) ~ x + (1 | g)", DATA, family, **options)
    assert fit.converged and not fit.isSingular() and not fit.optinfo.separated
