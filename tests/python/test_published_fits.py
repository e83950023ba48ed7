"""Fits against other software.

The sources named in the data are lme4 2.1-0 (with PIRLS and BOBYQA run to convergence), glmmTMB 1.1.5,
GLMMadaptive 0.9-7 with 21 nodes, and the likelihood itself by the trapezoid rule ("integral").
"""

import json

import merkit as mk
import numpy as np
import pytest
import rdata

CASES = [json.loads(line) for line in (rdata.FOLDER / "published_fits.jsonl").read_text().splitlines()]

# Log-likelihood; estimates in standard errors; standard errors and covariances, relative.
TOLERANCES = {
    "lme4": (2e-4, 5e-3, 3e-3, 5e-3),
    "glmmTMB": (5e-4, 1e-2, 5e-3, 1e-2),
    "integral": (5e-4, 1e-2, 5e-3, 1e-2),
    "GLMMadaptive": (2e-3, 2e-2, 1e-2, 2e-2),
    "nested_integral": (2e-2, 2e-2, 1e-2, 2e-2),
}


def fit_case(case):
    data = rdata.load(case["data"])
    if case["family"] == "gaussian" and case["link"] is None:
        return mk.lmer(case["formula"], data, **case["options"])
    control = mk.glmerControl(curvature="observed" if case["source"] == "glmmTMB" else "expected")
    family = getattr(mk, case["family"])(link=case["link"])
    return mk.glmer(case["formula"], data, family, control=control, **case["options"])


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_fit_matches_its_source(case):
    if case.get("singular"):
        with pytest.warns(mk.SingularFitWarning):
            fit = fit_case(case)
    else:
        fit = fit_case(case)
    loglik, estimate, error, covariance = TOLERANCES[case["source"]]
    assert fit.converged
    assert fit.isSingular() == case.get("singular", False)
    assert fit.npar() == case["npar"]
    assert fit.logLik() == pytest.approx(case["logLik"], abs=loglik)
    assert np.all(np.abs(fit.fixef() - case["beta"]) <= estimate * np.array(case["se"]))
    assert np.sqrt(np.diag(fit.vcov())) == pytest.approx(case["se"], rel=error)
    found = {f"{term.group} {','.join(term.cov.index[:2])}": term.cov for term in fit.VarCorr().terms}
    assert found.keys() == case["covariances"].keys()
    for name, expected in case["covariances"].items():
        sd = np.sqrt(np.diag(expected))
        assert np.all(np.abs(found[name].to_numpy() - expected) <= covariance * np.outer(sd, sd) + 1e-6)
    if "sigma" in case:
        assert fit.sigma() == pytest.approx(case["sigma"], rel=covariance)
    if "nb_theta" in case:
        assert fit.family.theta == pytest.approx(case["nb_theta"], rel=covariance)


@pytest.mark.parametrize("k", [1, 2, 5, 20, 51, 100])
def test_gauss_hermite_rule_matches_numpy(k):
    z, w = np.polynomial.hermite_e.hermegauss(k)
    rule = mk.GHrule(k)
    assert rule["z"].to_numpy() == pytest.approx(z, abs=1e-12)
    assert rule["w"].to_numpy() == pytest.approx(w / w.sum(), rel=1e-10, abs=0)
    assert rule["ldnorm"].to_numpy() == pytest.approx(-(z**2) / 2 - np.log(2 * np.pi) / 2)


def test_gaussian_glmer_is_the_maximum_likelihood_lmer():
    sleep, formula = rdata.load("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(mk.glFormula(formula, sleep, "gaussian")))
    for fit in (mk.glmer(formula, sleep, "gaussian"), mk.mkMerMod(devfun, mk.optimizeGlmer(devfun))):
        assert fit.logLik() == pytest.approx(-875.96967, abs=1e-5)  # lme4's
        assert fit.sigma() == pytest.approx(25.591816, rel=1e-5)
