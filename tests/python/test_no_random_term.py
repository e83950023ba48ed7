"""A fit with no random term answers every call of a fit, or gives its reason."""

import inspect

import matplotlib
import merkit as mk
import numpy as np
import pytest
from fit_kinds import DATA, fit_of
from numpy.testing import assert_allclose

matplotlib.use("Agg")
from matplotlib import pyplot

ARGUMENTS = {
    "emmeans": ["f"],
    "hypothesis": ["x = 0"],
    "getME": ["ALL"],
    "plot_predictions": ["x"],
    "influence": ["h"],
    "update": [". ~ . + (1 | g)"],
}
REFUSED = {"ranova", "check_laplace", "climb_nAGQ", "plot_ranef", "plot_smooths", "icc", "proportional_odds"}
METHODS = [name for name, _ in inspect.getmembers(mk.MerMod, inspect.isfunction) if name[0] != "_"]


@pytest.mark.parametrize("kind", ["no random term", "linear, no random term"])
@pytest.mark.parametrize("name", sorted(set(METHODS) - {"save", "emtrends"}))
def test_it_answers_or_gives_its_reason(name, kind):
    fit = fit_of(kind)
    if name in REFUSED or (name == "overdispersion" and fit.isLMM()):
        with pytest.raises(mk.FitError, match=r"random term|exact|its dispersion|an ordinal model|no smooth"):
            getattr(fit, name)()
    else:
        result = getattr(fit, name)(*ARGUMENTS.get(name, []))
        assert result is not None and repr(result) is not None
    pyplot.close("all")


def test_a_linear_one_has_the_leverages_and_sandwich_of_least_squares():
    fit = mk.glm("y ~ x + f", DATA, REML=True)
    X, e = fit.model_matrix().to_numpy(), fit.residuals().to_numpy()
    inverse = np.linalg.pinv(X)
    hat = np.einsum("ij,ji->i", X, inverse)
    assert_allclose(fit.hatvalues(), hat)
    assert_allclose(fit.vcov(type="CR2"), inverse * e**2 / (1 - hat) @ inverse.T)
    assert fit.r2().marginal == fit.r2().conditional
