"""Fits with zeros, dispersion models and the further families, against glmmTMB, ordinal and nlme."""

import gzip
import json

import merkit as mk
import numpy as np
import pytest
import rdata
from scipy import special

CASES = [json.loads(line) for line in (rdata.FOLDER / "response_fits.jsonl").read_text().splitlines()]
HARD = json.loads(gzip.decompress((rdata.FOLDER / "hard_responses.json.gz").read_bytes()))
# From glmmTMB's unconstrained parameters to those of family_params().
NATURAL_SCALES = {"tweedie": lambda psi: 1 + special.expit(psi), "t_family": np.exp}


def fit_case(case):
    data, options = rdata.load(case["data"]), {"dispformula": case.get("dispformula")}
    if case["family"] == "gaussian":
        return mk.lmer(case["formula"], data, REML=case.get("REML", False), **options)
    family = getattr(mk, case["family"])(link=case["link"])
    return mk.glmer(
        case["formula"], data, family, ziformula=case.get("ziformula"), nAGQ=case.get("nAGQ", 1), **options
    )


def check_component(fit, component, expected, errors):
    found = np.sqrt(np.diag(fit.vcov(component=component)))
    assert np.all(np.abs(fit.fixef(component=component) - expected["beta"]) <= 1e-2 * found)
    if errors:
        assert found == pytest.approx(expected["se"], rel=5e-3)
    for group, sd in dict(expected["sd"]).items():
        assert np.sqrt(np.diag(fit.VarCorr(component=component)[group])) == pytest.approx(sd, rel=5e-3)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_fit_matches_its_source(case):
    fit = fit_case(case)
    assert fit.converged
    assert fit.npar() == case["npar"]
    assert fit.logLik() == pytest.approx(case["logLik"], abs=5e-4)
    for component, expected in case["parts"].items():
        # An LMM's errors are those of generalized least squares, as in nlme and unlike glmmTMB.
        is_comparable = not (fit.isLMM() and case["source"] == "glmmTMB" and component == "cond")
        check_component(fit, component, expected, "se" in expected and is_comparable)
    others = NATURAL_SCALES.get(case["family"], np.array)(case.get("family_params", []))
    assert fit.family_params().to_numpy() == pytest.approx(others, rel=2e-3)
    if "sigma" in case:
        assert fit.sigma() == pytest.approx(case["sigma"], rel=5e-3)
    if "rows" in case:
        assert np.asarray(fit.predict(type="link"))[case["rows"]] == pytest.approx(
            case["link_values"], rel=1e-4, abs=1e-3
        )


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@pytest.mark.parametrize("case", HARD, ids=[f"{case['family']}-{case['seed']}" for case in HARD])
def test_the_optimum_is_no_lower_than_the_peers(case):
    """Zeros that either inflation or dispersion can explain, and ratings under the cloglog link."""
    family = getattr(mk, case["family"])(link=case["link"])
    fit = mk.glmer(case["formula"], case["data"], family, **case["options"])
    assert fit.converged
    assert fit.logLik() > case["logLik"] - 1e-4
