import re

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from lme4_fits import HERDS, LME4, fitted
from merkit.tables import result_table
from numpy.testing import assert_allclose

NUMBER = re.compile(r"-?\d+\.\d+")


def lines(text):
    return [line.rstrip() for line in (text if isinstance(text, list) else str(text).splitlines())]


def assert_laid_out_as(printed, expected, tolerance):
    """Every character is in its place, and the digits are within a tolerance."""
    assert lines(re.sub(r"\d", "9", str(printed))) == lines(re.sub(r"\d", "9", expected))
    found, wanted = (list(map(float, NUMBER.findall(str(text)))) for text in (printed, expected))
    assert_allclose(found, wanted, atol=tolerance)


def test_the_printed_fit_is_the_papers():
    cbpp = rdata.load("cbpp")
    # The paper's figures are from one PIRLS step short of the mode.
    expected = """\
Generalized linear mixed model fit by maximum likelihood (Laplace
  Approximation) [glmerMod]
 Family: binomial  ( logit )
Formula: cbind(incidence, size - incidence) ~ period + (1 | herd)
   Data: cbpp
      AIC       BIC    logLik -2*log(L)  df.resid
 194.0531  204.1799  -92.0266  184.0531        51
Random effects:
 Groups Name        Std.Dev.
 herd   (Intercept) 0.6421
Number of obs: 56, groups:  herd, 15
Fixed Effects:
(Intercept)      period2      period3      period4
    -1.3983      -0.9919      -1.1282      -1.5797"""
    assert_laid_out_as(mk.glmer(HERDS, cbpp, "binomial"), expected, 1e-3)


def test_the_summary_begins_as_the_papers():
    cbpp = rdata.load("cbpp")
    fit = mk.glmer("incidence/size ~ period + (1 | herd)", cbpp, "binomial", weights="size")
    assert lines(fit.summary())[3:10] == [
        "Formula: incidence/size ~ period + (1 | herd)",
        "   Data: cbpp",
        "Weights: size",
        "",
        "      AIC       BIC    logLik -2*log(L)  df.resid",
        "    194.1     204.2     -92.0     184.1        51",
        "",
    ]


@pytest.mark.parametrize("name", ["cbpp", "sleepstudy", "Penicillin", "Pastes"])
def test_the_summary_goes_on_as_lme4s(name):
    ours, theirs = lines(fitted(name).summary(ddf=None)), lines(LME4[name]["summary"])
    start = "Scaled residuals:"
    assert ours[ours.index(start) :] == theirs[theirs.index(start) :]


def test_structured_terms_print_as_in_the_paper():
    fit = mk.glmer("incidence/size ~ ar1(1 + herd | period)", rdata.load("cbpp"), "binomial", weights="size")
    expected = " Groups Name        Std.Dev. Corr\n period (Intercept) 0.78959  -0.041 (ar1)"
    assert_laid_out_as(fit.VarCorr(), expected, 2e-3)
    formula = "use ~ age * ch + I(age^2) + urban + cs(1 + urban | district)"
    fit = mk.glmer(formula, rdata.load("Contraception"), "binomial")
    expected = """\
 Groups   Name        Std.Dev. Corr
 district (Intercept) 0.615    -0.79 (cs)
          urbanY      0.725"""
    assert_laid_out_as(fit.VarCorr().to_string(digits=3), expected, 2e-3)


def test_correlations_can_be_left_out():
    assert "Correlation" not in str(fitted("cbpp").summary(correlation=False))


def test_html_escapes_the_users_labels():
    data = rdata.load("sleepstudy").rename(columns={"Days": "<b>", "Subject": "<i>"})
    fit = mk.lmer("Reaction ~ `<b>` + (`<b>` | `<i>`)", data)
    for html in (fit._repr_html_(), fit.summary(ddf=None)._repr_html_(), fit.VarCorr()._repr_html_()):
        assert "<table>" in html and "&lt;b&gt;" in html
        assert "<b>" not in html and "<i>" not in html


def test_a_fit_repeats_its_warnings_when_printed():
    with pytest.warns(mk.SingularFitWarning):
        fit = mk.lmer("Yield ~ 1 + (1 | Batch)", rdata.load("Dyestuff2"))
    assert "Singular fit: the variance of (1 | Batch) is zero" in str(fit)


@pytest.mark.parametrize(
    ("name", "values", "shown"),
    [
        ("AIC", [1763.939344, 1754.000695], ["1763.94", "1754.00"]),
        ("estimate", [0.687832, -0.258284, -1e-17], ["0.6878", "-0.2583", "0.0000"]),
        ("estimate", [251.40510, 0.0012345], ["251.4051", "0.0012"]),
        ("estimate", [251.40510, 1.23456e-7, np.nan], ["251.4", "1.235e-07", "NaN"]),
        ("Df", [np.nan, 2.0, np.inf], ["NaN", "2", "inf"]),
        ("dose", [0.5, 10.0], ["0.5", "10.0"]),
        ("SE", [np.nan, 0.0], ["NaN", "0"]),
        ("Pr(>Chisq)", [np.nan, 0.50004, 2.894503e-32], ["NaN", "0.500", "2.89e-32"]),
    ],
)
def test_a_table_shows_the_digits_that_matter_and_keeps_the_rest(name, values, shown):
    table = result_table(pd.DataFrame({name: values}))
    assert repr(table).split() == [name, *shown]
    assert re.findall("<td>(.*)</td>", table._repr_html_()) == shown
    np.testing.assert_array_equal(table[name], values)


def test_a_table_follows_the_users_precision():
    table = result_table(pd.DataFrame({"AIC": [1763.93934412]}))
    with pd.option_context("display.precision", 8):
        assert "1763.93934412" in repr(table)
    with pd.option_context("display.float_format", "{:.1f}".format):
        assert repr(table).endswith("1763.9")
