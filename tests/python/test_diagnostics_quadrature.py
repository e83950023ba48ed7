"""The check of the Laplace approximation, and the climb through nAGQ."""

import merkit as mk
import numpy as np
import pytest
import rdata
from diagnostic_models import cbpp, of_kind
from merkit.stages.deviance import DevianceFunction
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats


@pytest.fixture(scope="module")
def toenail():
    return mk.glmer("outcome ~ treatment * time + (1 | patientID)", rdata.load("toenail"), "binomial")


@pytest.mark.parametrize("patient", ["45", "56"])
def test_a_groups_curves_and_error_against_direct_integration(toenail, patient):
    rows = (rdata.load("toenail")["patientID"] == patient).to_numpy()
    y, fixed = toenail.getME("y")[rows], toenail.predict(re_form="~0").to_numpy()[rows]
    sd = toenail.getME("theta").iloc[0]

    def log_joint(u):
        return special.log_expit((2 * y - 1) * (fixed + sd * u)).sum() - u**2 / 2

    mode = optimize.brentq(lambda u: sd * (y - special.expit(fixed + sd * u)).sum() - u, -9, 9)
    mu = special.expit(fixed + sd * mode)
    step = (1 + sd**2 * (mu * (1 - mu)).sum()) ** -0.5

    def density(z):
        return np.exp(log_joint(mode + step * z) - log_joint(mode)) / np.sqrt(2 * np.pi)

    check = toenail.check_laplace()
    curves = check.to_frame().query("level == @patient")
    assert_allclose(curves["density"], [density(z) for z in curves["z"]], rtol=1e-6)
    assert_allclose(curves["ratio"], curves["density"] / stats.norm.pdf(curves["z"]))
    nodes = np.array([-(3**0.5), 0, 3**0.5])
    parabola = np.polyfit(nodes, [density(z) / stats.norm.pdf(z) for z in nodes], 2)
    assert_allclose(curves["polynomial"], np.polyval(parabola, curves["z"]), atol=1e-6)
    assert check.errors[patient] == pytest.approx(np.log(integrate.quad(density, -60, 60)[0]), abs=1e-7)


@pytest.mark.parametrize("kind", ["probit", "observed", "gamma", "zero_weights", "offsets", "own_link"])
def test_the_errors_add_up_to_what_the_cores_quadrature_finds(kind):
    fit = of_kind(kind)
    problem = fit._record.problem
    devfun = mk.updateGlmerDevfun(DevianceFunction(problem, problem.predictor(), problem.core_response()), 41)
    exact = -devfun(fit.getME("devarg")) / 2
    assert fit.check_laplace().errors.sum() == pytest.approx(exact - fit.logLik(), abs=1e-6)


def test_one_node_is_the_laplace_approximation():
    assert (cbpp().check_laplace(1).to_frame()["polynomial"] == 1).all()


def test_the_climb_ends_at_the_maximum_likelihood_estimates(toenail):
    # The values are from lme4 with nAGQ = 100.
    ladder = toenail.climb_nAGQ()
    assert ladder.settled
    assert ladder.fit.getME("nAGQ") == ladder.nAGQ == ladder.to_frame().index[-1] > 15
    assert ladder.fit.logLik() == pytest.approx(-625.3975, abs=1e-3)
    assert_allclose(ladder.fit.fixef(), [-1.6183, -0.1608, -0.3910, -0.1368], atol=1e-3)
    assert cbpp().climb_nAGQ().nAGQ <= 9


def test_a_climb_that_does_not_settle_says_so(toenail):
    with pytest.warns(mk.ConvergenceWarning, match="not settled by nAGQ=5"):
        assert not toenail.climb_nAGQ([1, 3, 5]).settled


@pytest.mark.parametrize("nodes", [[5], 5, [5, 3], [0, 3], [3, 101], "many"])
def test_bad_nodes_are_refused(nodes):
    with pytest.raises(mk.DataError, match="nodes must"):
        cbpp().climb_nAGQ(nodes)
