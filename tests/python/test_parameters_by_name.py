"""Parameters given as standard deviations and correlations."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest

ROWS = pd.DataFrame({"g": np.arange(60) // 3, "f": list("abc") * 20, "h": np.arange(60) % 4, "x": range(60)})
SD, COR = np.array([30.0, 20.0, 10.0]), np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
LAGS = np.abs(np.subtract.outer(range(3), range(3)))


def draws(term, family="gaussian", **newparams):
    return mk.simulate(f"~ 1 + {term}", ROWS, family, newparams={"fixef": 0, **newparams}, nsim=3, seed=1)


@pytest.mark.parametrize(
    ("term", "sd", "cor", "correlations"),
    [
        ("(0 + f | g)", SD, [0.5, -0.2, 0.3], COR),
        ("(0 + f | g)", SD, 0, np.eye(3)),
        ("us(0 + f | g, hom = TRUE)", 30, [0.5, -0.2, 0.3], COR),
        ("cs(0 + f | g)", SD, -0.3, np.where(LAGS, -0.3, 1)),
        ("ar1(0 + f | g)", 30, 0.6, 0.6**LAGS),
        ("ar1(0 + f | g, hom = FALSE)", SD, {"cor|g": -0.6}, (-0.6) ** LAGS),
        ("diag(0 + f | g)", SD, 0, np.eye(3)),
    ],
)
def test_each_structure_gets_the_covariance_that_was_asked_for(term, sd, cor, correlations):
    factor = np.linalg.cholesky(np.outer(sd, sd) * correlations) / 4
    expected = draws("(0 + f | g)", theta=factor.T[np.triu_indices(3)], sigma=4)
    np.testing.assert_allclose(draws(term, sd={"g": sd}, cor=cor, sigma=4), expected, rtol=1e-10)


def test_an_sd_of_30_is_30():
    rows = {"g": np.arange(20_000)}
    y = mk.simulate("~ 1 + (1 | g)", rows, newparams={"fixef": 0, "sd": 30, "sigma": 14}, seed=1)["sim_1"]
    assert y.std() == pytest.approx(np.hypot(30, 14), rel=4 / np.sqrt(40_000))


def test_names_reach_their_terms_in_any_order():
    sd = {"h": 6, "sd_x|g": 2, "sd_(Intercept)|g": 4}
    found = draws("(1 | h) + (x | g)", sd=sd, cor={"cor_x.(Intercept)|g": 0.6}, sigma=2)
    np.testing.assert_allclose(found, draws("(1 | h) + (x | g)", theta=[2, 0.6, 0.8, 3], sigma=2))


@pytest.mark.parametrize(("sd", "cor", "theta"), [([2, 1], -1, [2, -1, 0]), ([0, 1], 0.6, [0, 0.6, 0.8])])
def test_the_boundary_is_allowed(sd, cor, theta):
    np.testing.assert_allclose(
        draws("(x | g)", sd=sd, cor=cor, sigma=1), draws("(x | g)", theta=theta, sigma=1)
    )


def test_a_glmm_does_not_divide_by_sigma():
    family = mk.Gamma("log")
    expected = draws("(1 | g)", family, theta=0.7, sigma=0.2)
    pd.testing.assert_frame_equal(draws("(1 | g)", family, sd=0.7, sigma=0.2), expected)


def test_a_search_starts_from_them():
    starts = []

    def optimizer(function, start, *args, **options):
        starts.append(np.array(start))
        raise KeyboardInterrupt

    start = {"sd": {"Subject": [20, 10]}, "cor": 0.6, "sigma": 10}
    with pytest.raises(KeyboardInterrupt):
        sleep, control = mk.datasets.load("sleepstudy"), mk.lmerControl(optimizer=optimizer)
        mk.lmer("Reaction ~ Days + (Days | Subject)", sleep, start=start, control=control)
    np.testing.assert_allclose(starts[0], [2, 0.6, 0.8])


@pytest.mark.parametrize(
    ("term", "given", "message"),
    [
        ("(1 | g)", {"sd": -1}, r"sd_\(Intercept\)\|g is -1, but must lie between 0 and inf"),
        ("(1 | g)", {"sd": 1, "theta": 1}, "both 'theta' and 'sd'"),
        ("(1 | g)", {"sd": {"G": 1}}, "must be one of .*'g'"),
        ("(1 | g)", {"sd": "wide"}, "must be numbers"),
        ("(1 | g)", {"sd": 1, "cor": 0.5}, "no such parameter"),
        ("(1 | g)", {"sd": {"g": 1, "sd_(Intercept)|g": 2}}, "twice"),
        ("(x | g)", {"sd": 1, "cor": 0}, "must have 2 values"),
        ("(x | g)", {"sd": [1, 1]}, "lacks cor_x.*'cor': 0"),
        ("(x | g)", {"sd": [1, 1], "cor": 1.2}, "between -1 and 1"),
        ("(x || g)", {"sd": {"g": [1, 1]}}, "must be one of"),
        ("(1 | g) + (1 | h)", {"sd": [1, 2]}, "dict by name"),
        ("(1 | g) + (1 | h)", {"sd": {"g": 1}}, r"lacks sd_\(Intercept\)\|h"),
        ("(0 + f | g)", {"sd": SD, "cor": [0.9, 0.9, -0.9]}, "cannot all hold at once"),
        ("(0 + f | g)", {"sd": SD, "cor": [1, 0, 0.5]}, "cannot all hold at once"),
        ("cs(0 + f | g)", {"sd": SD, "cor": -0.6}, "between -0.5 and 1"),
    ],
)
def test_refusals(term, given, message):
    with pytest.raises(mk.DataError, match=message):
        draws(term, sigma=1, **given)


def test_an_lmm_needs_sigma():
    with pytest.raises(mk.DataError, match="needs the residual SD"):
        draws("(1 | g)", sd=30)
