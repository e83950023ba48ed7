import merkit as mk
import numpy as np
import pytest
import rdata
from fit_kinds import fit_of
from lme4_fits import HERDS, LME4, fitted
from scipy import optimize

NAMES = ["quasi_newton", "bobyqa", "Nelder_Mead", "L-BFGS-B"]
CBPP = rdata.load("cbpp")


def assert_optimal(fit, name):
    assert fit.converged and fit.logLik() == pytest.approx(LME4[name]["logLik"], abs=1e-5)
    assert fit.fixef().to_dict() == pytest.approx(LME4[name]["fixef"], abs=1e-3)


@pytest.mark.parametrize("optimizer", [*NAMES, ("bobyqa", "Nelder_Mead"), optimize.minimize])
@pytest.mark.parametrize("first_stage", [True, False])
def test_glmm(optimizer, first_stage):
    fit = mk.glmer(HERDS, CBPP, "binomial", control=mk.glmerControl(optimizer, nAGQ0initStep=first_stage))
    assert_optimal(fit, "cbpp")


@pytest.mark.parametrize("optimizer", [*NAMES, optimize.minimize])
@pytest.mark.parametrize("name", ["sleepstudy", "Penicillin"])
def test_lmm(optimizer, name):
    assert_optimal(fitted(name).update(control=mk.lmerControl(optimizer)), name)


@pytest.mark.parametrize("optimizer", NAMES[1:])
@pytest.mark.parametrize("kind", ["Gamma", "negative binomial", "LMM, ar1", "quadrature", "nAGQ = 0"])
def test_optimizers_agree(optimizer, kind):
    fit = fit_of(kind).update(control=mk.glmerControl(optimizer))
    assert fit.optinfo.optimizer == optimizer
    assert fit.logLik() == pytest.approx(fit_of(kind).logLik(), abs=1e-5)


@pytest.mark.parametrize("optimizer", NAMES)
def test_each_ends_exactly_on_the_boundary(optimizer):
    with pytest.warns(mk.SingularFitWarning):
        fit = mk.lmer("Yield ~ 1 + (1 | Batch)", rdata.load("Dyestuff2"), control=mk.lmerControl(optimizer))
    assert fit.converged and fit.getME("theta").iloc[0] == 0


@pytest.mark.parametrize(("first_stage", "sizes"), [(True, [1, 5]), (False, [5])])
def test_a_callable_gets_the_keywords_that_it_declares(first_stage, sizes):
    seen = []

    def search(fn, par, lower, jac, control):
        seen.append(len(par))
        bounds = optimize.Bounds(lower, np.inf)
        return {
            "par": optimize.minimize(fn, par, jac=jac, bounds=bounds, method=control["method"], tol=1e-12).x
        }

    control = mk.glmerControl(search, nAGQ0initStep=first_stage, optCtrl={"method": "SLSQP"})
    assert_optimal(mk.glmer(HERDS, CBPP, "binomial", control=control), "cbpp")
    assert seen == sizes


def test_a_start_is_where_the_search_begins():
    beta = {"period4": 0.4, "period3": 0.3, "period2": 0.2, "(Intercept)": -1}
    control = mk.glmerControl(lambda fn, par: par)
    with pytest.warns(mk.ConvergenceWarning, match="<lambda>"):
        fit = mk.glmer(HERDS, CBPP, "binomial", control=control, start={"theta": 2, "fixef": beta})
    assert fit.fixef().to_dict() == pytest.approx(beta) and fit.getME("theta").iloc[0] == pytest.approx(2)


@pytest.mark.parametrize(
    "start", [{"theta": 0}, {"par": [30]}, {"beta": [9, 9, 9, 9]}, [0.5], [0.5, 0, 0, 0, 0], {}]
)
def test_any_start_reaches_the_optimum(start):
    assert_optimal(mk.glmer(HERDS, CBPP, "binomial", start=start), "cbpp")


def test_the_warm_started_climb_through_nAGQ():
    fit = fitted("cbpp").update(". ~ . - period")
    for nAGQ in (0, 1, 5, 25):
        fit = mk.glmer(HERDS, CBPP, "binomial", nAGQ=nAGQ, start=fit)
    assert fit.logLik() == pytest.approx(-91.98337, abs=1e-5)  # lme4, with the saturated model's term


@pytest.mark.parametrize("optimizer", NAMES)
def test_running_out_of_evaluations_is_reported(optimizer):
    control = mk.lmerControl(optimizer, optCtrl={"maxfun": 1})
    with pytest.warns(mk.ConvergenceWarning, match="at the limit"):
        fit = fitted("sleepstudy").update(control=control, start={"theta": [9, 3, 9]})
    assert not fit.converged


@pytest.mark.parametrize("optimizer", NAMES[:2])
def test_verbose(optimizer, capsys):
    printed = []
    for verbose in range(3):
        mk.glmer(HERDS, CBPP, "binomial", verbose=verbose, control=mk.glmerControl(optimizer))
        printed.append(capsys.readouterr().out.splitlines())
    assert not printed[0] and len(printed[1]) == 2 < len(printed[2])
    assert printed[1][1].startswith(f"nAGQ = 1, {optimizer}: 184.0525")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "neldermead"}, "Did you mean 'Nelder_Mead'"),
        ({"optimizer": NAMES}, "a pair"),
        ({"optCtrl": {"maxit": 5}}, "'maxfun', 'tol', not 'maxit'"),
        ({"tolPwrss": 0}, "positive"),
        ({"curvature": "fisher"}, "'expected', 'observed'"),
        ({"threads": 0}, "at least 1"),
        ({"nAGQ0initStep": "FALSE"}, "True or False"),
    ],
)
def test_bad_controls(options, message):
    with pytest.raises(mk.DataError, match=message):
        mk.glmerControl(**options)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"theta": [1, 2]}, "theta has 2 values"),
        ({"fixef": {"x": 1}}, "the fixed effects are"),
        ({"thetas": 1}, "Did you mean 'theta'"),
        ({"theta": np.nan}, "finite"),
        ([1, 2], "start has 2 values"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(mk.DataError, match=message):
        mk.glmer(HERDS, CBPP, "binomial", start=start)
