"""Fits side by side. The numbers are lme4's for sleepstudy and cbpp."""

import re
from xml.etree import ElementTree

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, KINDS, fit_of

SLEEP = mk.datasets.load("sleepstudy")
SLOPES = mk.lmer("Reaction ~ Days + (Days | Subject)", SLEEP)
FLAT = mk.lmer("Reaction ~ 1 + (1 | Subject)", SLEEP, REML=False)
HERDS = mk.glmer(
    "cbind(incidence, size - incidence) ~ period + (1 | herd)", mk.datasets.load("cbpp"), "binomial"
)
AWKWARD = r"[a] <b>&amp; 5% $x_1$ #{y} ~^\ | *z* `q` --"


def html_rows(table):
    root = ElementTree.fromstring(table.to_html().replace("<br>", "\n"))
    return [[cell.text or "" for cell in row] for row in root.iter("tr")]


def test_the_text():
    assert (
        repr(mk.model_table({"flat": FLAT, "slopes": SLOPES}, digits=1))
        == """\
                                 flat   slopes
----------------------------------------------
(Intercept)                     298.5    251.4
                                (8.8)    (6.8)
Days                                      10.5
                                         (1.5)
----------------------------------------------
sd_(Intercept)|Subject           34.6     24.7
cor_Days.(Intercept)|Subject               0.1
sd_Days|Subject                            5.9
sigma                            44.3     25.6
----------------------------------------------
Observations                      180      180
Groups: Subject                    18       18
logLik                         -955.3   -871.8
AIC                            1916.5   1755.6
BIC                            1926.1   1774.8
----------------------------------------------
Standard errors in parentheses.
Fitted by REML, whose logLik, AIC and BIC compare only fits with the same fixed effects (slopes)."""
    )


def test_limits_and_ratios():
    table = mk.model_table([SLOPES, HERDS], conf_int=True, level=0.9, exponentiate=["model2"], stars=True)
    frame = table.to_frame().set_index(["model", "term"])[["estimate", "conf.low", "conf.high", "std.error"]]
    days = [*(10.46729 + 1.54579 * 1.739607 * np.array([0, -1, 1])), 1.54579]  # t on 17 df
    odds = [*np.exp(-0.9919 + 0.3032 * 1.644854 * np.array([0, -1, 1])), 0.3032 * np.exp(-0.9919)]
    np.testing.assert_allclose(frame.loc["model1", "Days"], days, rtol=1e-4)
    np.testing.assert_allclose(frame.loc["model2", "period2"], odds, rtol=0.02)  # lme4's Hessian is rough
    assert frame.loc[("model2", "sd_(Intercept)|herd"), "estimate"] == pytest.approx(0.642, abs=1e-3)
    rows = html_rows(table)
    assert ["Days", "10.467***", ""] in rows and ["", "[7.778, 13.156]", ""] in rows
    assert ["period2", "", "0.371**"] in rows
    assert ["Family", "gaussian (identity)", "binomial (logit)"] in rows
    assert "90% Wald limits" in str(table) and "exponentiated (model2)" in str(table)


def test_names_are_escaped_in_each_format():
    table = mk.model_table({AWKWARD: SLOPES}, rename={"Days": AWKWARD, "sigma": "two\nlines"})
    assert str(table).count(AWKWARD) == 2 and "two lines" in str(table)
    rows = html_rows(table)
    assert rows[0] == ["", AWKWARD] and [AWKWARD, "10.467"] in rows
    assert table._repr_html_() == table.to_html()

    markdown = r"\[a\] \<b\>\&amp; 5% \$x\_1\$ #{y} \~\^\\ \| \*z\* \`q\` --"
    lines = table.to_markdown().split("\n\n")[0].splitlines()
    assert lines[:2] == [f"|  | {markdown} |", "| :-- | --: |"] and f"| {markdown} | 10.467 |" in lines
    assert {re.sub(r"\\.", "", line).count("|") for line in lines} == {3}

    latex = (
        r"{[}a{]} \textless{}b\textgreater{}\&amp; 5\% \$x\_1\$ \#\{y\} \textasciitilde{}\textasciicircum{}"
        r"\textbackslash{} \textbar{} {*}z{*} \textasciigrave{}q\textasciigrave{} -{}-"
    )
    lines = table.to_latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lr}"
    assert {rf" & {latex} \\", rf"{latex} & 10.467 \\", r"logLik & $-$871.8 \\"} <= set(lines)


def test_a_long_table_prints_whole():
    data = DATA.assign(many=[f"level {number % 70}" for number in range(len(DATA))])
    with pd.option_context("display.max_rows", 5, "display.width", 20):
        text = repr(mk.model_table([mk.lmer("y ~ many + (1 | g)", data)] * 12))
    assert text.count("manylevel") == 69 and "model12" in text and "..." not in text


def test_renaming_joins_rows_and_a_coefficient_may_be_called_AIC():
    other = mk.lmer("Reaction ~ AIC + (1 | Subject)", SLEEP.assign(AIC=SLEEP["Days"] * 1e5))
    assert ["AIC", "", "0.00010"] in html_rows(mk.model_table([SLOPES, other]))
    assert ["AIC", "10.467", "0.00010"] in html_rows(mk.model_table([SLOPES, other], rename={"Days": "AIC"}))


def test_doubtful_fits_are_marked():
    data = DATA.assign(z=DATA["x"] > 1, answer=DATA["answer"].mask(DATA["x"] > 1, "yes"))
    with pytest.warns(mk.SeparationWarning):
        separated = mk.glmer("answer ~ z + (1 | g)", data, "binomial")
    with pytest.warns(mk.ConvergenceWarning):
        stopped = SLOPES.update(control=mk.lmerControl(optCtrl={"maxfun": 2}))
    table = mk.model_table({"a": SLOPES, "b": fit_of("singular"), "c": stopped, "d": separated}, stars=True)
    assert html_rows(table)[0] == ["", "a", "b [s]", "c [c]", "d [i]"]
    assert html_rows(mk.model_table(fit_of("unbounded theta")))[0] == ["", "model1 [s]"]
    assert all(note in str(table) for note in ("[s] Singular", "[c] The fit did not", "[i] Separation"))
    assert table.to_frame().set_index("term").loc["zTRUE", ["std.error", "p.value"]].isna().all()


@pytest.mark.parametrize("kind", KINDS)
def test_every_parameter_of_every_kind_has_a_row(kind):
    fit = fit_of(kind)
    table = mk.model_table(fit, conf_int=True, exponentiate=True)
    frame = table.to_frame()
    assert frame["effect"].isin(["fixed", "ran_pars", "family"]).sum() == fit.npar()
    assert {row[0] for row in html_rows(table)[:-1]} == {"", *frame["term"]}
    assert table.to_latex().count(r"\\") == table.to_markdown().count(" |\n") - 1


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ([], {}, "no fits"),
        ([SLOPES, "FLAT"], {}, "not a str"),
        (SLEEP, {}, "not a DataFrame"),
        ({1: SLOPES, "1": FLAT}, {}, "names must differ"),
        (SLOPES, {"rename": {"days": "Day"}}, "Did you mean 'Days'"),
        (SLOPES, {"rename": ["Day"]}, "must be a dict"),
        (SLOPES, {"rename": {"Days": "(Intercept)"}}, "two rows"),
        (SLOPES, {"exponentiate": "yes"}, "'model1'"),
        (SLOPES, {"digits": -1}, "digits"),
        (SLOPES, {"stars": "no"}, "True or False"),
        (SLOPES, {"confint": True}, "conf_int"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(fits, options, message):
    with pytest.raises(mk.DataError, match=message):
        mk.model_table(fits, **options)
