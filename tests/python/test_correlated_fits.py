"""Fits with correlated effects and smooths, against glmmTMB, nlme, metafor and mgcv."""

import json
import re

import merkit as mk
import numpy as np
import pytest
import rdata

CASES = [json.loads(line) for line in (rdata.FOLDER / "correlated_fits.jsonl").read_text().splitlines()]


def from_sources(*sources):
    cases = [case for case in CASES if case["source"] in sources]
    return pytest.mark.parametrize("case", cases, ids=[case["name"] for case in cases])


def fit_case(case):
    data, arguments = rdata.load(case["data"]), case["arguments"]
    if case["data"] == "Ovary":
        data = data.assign(day=data.groupby("Mare", observed=True).cumcount() + 1, phase=data["Time"] % 1)
    if "phylo" in case["formula"]:
        arguments = arguments | {"relmat": {"phylo": rdata.load("lim2014_phylogeny")}}
    fit = (mk.glmer if "family" in arguments else mk.lmer)(case["formula"], data, **arguments)
    assert fit.converged
    return fit


def check_fixed_part(fit, case):
    errors = np.sqrt(np.diag(fit.vcov()))
    assert fit.npar() == case["npar"]
    assert fit.logLik() == pytest.approx(case["logLik"], abs=1e-4)
    assert np.all(np.abs(fit.fixef() - case["beta"]) <= 1e-2 * errors)
    if fit.isLMM() and case["source"] == "glmmTMB":
        return  # whose errors are not those of generalized least squares
    if case["source"] == "gls" and not fit.isREML():
        errors *= np.sqrt(fit.nobs() / (fit.nobs() - len(errors)))  # as gls does by ML
    assert errors == pytest.approx(case["se"], rel=2e-3)


@pytest.mark.filterwarnings("ignore:The times of .* uneven steps")
@from_sources("glmmTMB", "gls", "lme")
def test_series_fields_and_repeated_measures(case):
    fit = fit_case(case)
    check_fixed_part(fit, case)
    expected = np.array(case["covariance"])
    group = re.search(r"\| (\w+)", case["formula"])[1]
    term = next(term for term in fit.VarCorr().terms if term.group == group)
    found = term.cov.to_numpy()[: len(expected), : len(expected)]
    assert found == pytest.approx(expected, abs=5e-3 * expected.max())
    if "relation" in case:
        own = fit.getME("par").filter(regex="^(cor|rate|smoothness)")
        assert own.to_numpy() == pytest.approx(case["relation"], rel=5e-3)
    if "rows" in case:
        assert np.asarray(fit.predict(type="link"))[case["rows"]] == pytest.approx(
            case["link_values"], rel=1e-4, abs=1e-3
        )


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@from_sources("metafor")
def test_meta_analysis(case):
    fit = fit_case(case)
    check_fixed_part(fit, case)
    found = {group: fit.VarCorr()[group].iloc[0, 0] for group in case["variances"]}
    assert found == pytest.approx(case["variances"], rel=2e-3, abs=1e-8)


@from_sources("mgcv")
def test_smooths(case):
    fit = fit_case(case)
    if "logLik" in case:
        assert fit.logLik() == pytest.approx(case["logLik"], abs=1e-4)
    predicted = fit.predict(type="link", se_fit=True).iloc[case["rows"]]
    assert np.all(np.abs(predicted["fit"] - case["link_values"]) <= 2e-3 * predicted["se"])
    assert predicted["se"].to_numpy() == pytest.approx(case["link_errors"], rel=2e-3)
    assert fit.summary().smooths["edf"].to_numpy() == pytest.approx(case["edf"], abs=2e-3)
