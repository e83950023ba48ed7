import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from lme4_fits import LME4, fitted
from numpy.testing import assert_allclose

N = 40_000
ROWS = pd.DataFrame({"g": np.arange(N) // 2, "x": np.arange(N) % 2})


def assert_mean(values, expected):
    """Within 4.5 standard errors, along the last axis."""
    values = np.asarray(values)
    error = values.std(axis=-1) / np.sqrt(values.shape[-1])
    assert (np.abs(values.mean(axis=-1) - expected) <= 4.5 * error).all()


@pytest.mark.parametrize(
    ("family", "eta", "extra", "mean", "variance"),
    [
        (mk.binomial(), np.log(3), {}, 0.75, 0.75 * 0.25 / 4),
        (mk.poisson(), np.log(3), {}, 3, 3),
        (mk.negative_binomial(2), np.log(3), {}, 3, 3 + 9 / 2),
        (mk.negative_binomial(), np.log(3), {"nb_theta": 0.5}, 3, 3 + 9 / 0.5),
        (mk.negative_binomial(), np.log(3), {"nb_theta": np.inf}, 3, 3),
        (mk.gaussian(), 3, {"sigma": 0.5}, 3, 0.25 / 4),
        (mk.gaussian("log"), np.log(3), {"sigma": 0.5}, 3, 0.25 / 4),
        (mk.Gamma(), 1 / 3, {"sigma": 0.5}, 3, 0.25 * 9 / 4),
        (mk.inverse_gaussian(), 1 / 9, {"sigma": 0.5}, 3, 0.25 * 27 / 4),
    ],
)
def test_moments_of_each_family_with_weights(family, eta, extra, mean, variance):
    parameters = {"fixef": [eta], "theta": [0], **extra}
    y = mk.simulate("~ 1 + (1 | g)", ROWS, family, newparams=parameters, weights=4, seed=1)["sim_1"]
    assert_mean(y, mean)
    assert_mean((y - mean) ** 2, variance)


@pytest.mark.parametrize(
    ("term", "given", "relative"),
    [
        ("(x | g)", {"theta": [1, 0.5, 2]}, [[1, 1.5], [1.5, 6.25]]),
        ("ar1(0 + factor(x) | g)", {"par": [2, -0.5]}, [[4, -2], [-2, 4]]),
        ("cs(0 + factor(x) | g)", {"par": [1, 2, 0.5]}, [[1, 1], [1, 4]]),
        ("cs(0 + factor(x) | g)", {"theta": [1, 1, np.sqrt(3)]}, [[1, 1], [1, 4]]),
    ],
)
def test_covariance_within_groups_from_a_formula(term, given, relative):
    parameters = {"fixef": {"x": 2, "(Intercept)": 1}, "sigma": 3, **given}
    y = mk.simulate(f"absent ~ x + {term}", ROWS, newparams=parameters, seed=2).to_numpy()
    errors = y.reshape(-1, 2).T - [[1], [3]]
    assert_mean(errors, 0)
    assert_mean(errors[:, None] * errors, 9 * (np.array(relative) + np.eye(2)))


def test_new_effects_are_drawn_unless_held():
    lme4, fit = LME4["Penicillin"], fitted("Penicillin")
    plate, sample, residual = (row["vcov"] for row in lme4["varcorr"])
    intercept, sample_mode = lme4["fixef"]["(Intercept)"], lme4["vectors"]["b"][24]
    for re_form, mean, variance in (
        ("~0", intercept, plate + sample + residual),
        ("~(1 | sample)", intercept + sample_mode, plate + residual),
        (None, lme4["fitted"][0], residual),
    ):
        y = fit.simulate(1500, seed=3, re_form=re_form).iloc[0]
        assert_mean(y, mean)
        assert_mean((y - mean) ** 2, variance)


def test_a_cbind_response_gives_successes_out_of_its_trials():
    size, draws = rdata.load("cbpp")["size"], fitted("cbpp").simulate(1000, seed=4, re_form=None)
    assert draws.le(size, axis=0).all(axis=None) and (draws % 1 == 0).all(axis=None)
    assert_mean(draws, size * LME4["cbpp"]["fitted"])


def test_new_data_and_new_parameters():
    new = pd.DataFrame({"period": ["2", None], "herd": "new", "size": 50, "incidence": 0}, index=["a", "b"])
    draws = fitted("cbpp").simulate(
        500, 5, newdata=new, newparams={"fixef": [0, np.log(4), 0, 0], "theta": 0}
    )
    assert_mean(draws.loc["a"], 40)
    assert_mean((draws.loc["a"] - 40) ** 2, 8)
    assert draws.loc["b"].isna().all()


def test_rows_of_one_new_level_share_an_effect():
    new = {"batch": ["X", "X", "Y"], "cask": ["a", "b", "a"]}
    draws = fitted("Pastes").simulate(
        3000, 6, None, new, {"theta": [0, 2], "sigma": 1, "fixef": 0}, allow_new_levels=True
    )
    y = draws.to_numpy()
    assert_mean([y[0] * y[1], y[0] * y[2]], [4, 0])


def test_a_seed_fixes_the_draws():
    fit = fitted("Owls")
    first = fit.simulate(3, seed=7)
    assert list(first) == ["sim_1", "sim_2", "sim_3"]
    assert first.equals(fit.simulate(3, seed=np.random.default_rng(7)))
    assert_allclose(first.iloc[:, :2], fit.simulate(2, seed=7))
    assert not first.equals(fit.simulate(3, seed=8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nsim": 0}, "nsim must be a whole number"),
        ({"seed": "seven"}, "seed must be"),
        ({"newparams": {"fixef": [1]}}, "must have 4 values"),
        ({"newparams": {"sigma": 1}}, "not 'sigma'"),
        ({"newparams": {"theta": -1}}, "must lie between"),
        ({"newdata": {"period": [1], "herd": [1]}}, "numbers of trials as weights="),
        ({"newdata": {"period": [1], "herd": [1]}, "weights": 2.5}, "whole numbers"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(mk.MerkitError, match=message):
        fitted("cbpp").simulate(**options)


def test_a_formula_needs_every_parameter():
    with pytest.raises(mk.DataError, match=r"lacks theta and sigma.*'g.\(Intercept\)'"):
        mk.simulate("~ x + (1 | g)", ROWS[:10], newparams={"fixef": [0, 1]})


def test_a_mean_outside_the_domain_is_refused():
    with pytest.raises(mk.FitError, match="no valid mean"):
        mk.simulate(
            "~ 1 + (1 | g)", ROWS[:99], mk.poisson("identity"), newparams={"fixef": 1, "theta": 5}, seed=0
        )
