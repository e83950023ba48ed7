"""Each error names the column or term, the bad value and the remedy."""

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, SUCCESSES

COUNTS = "count ~ x + (1 | g)"


def spoiled(column, value):
    return DATA.assign(**{column: [value if label == "row7" else old for label, old in DATA[column].items()]})


CASES = {
    "missing column": ("count ~ sise + (1 | g)", DATA, {}, ["'sise'", "Did you mean 'size'"]),
    "duplicated column": (
        COUNTS,
        pd.concat([DATA, DATA["x"]], axis=1),
        {},
        ["2 columns named 'x'", "Rename"],
    ),
    "infinite predictor": (COUNTS, spoiled("x", np.inf), {}, ["'x'", "inf", "row7", "drop"]),
    "infinite response": (COUNTS, spoiled("count", np.inf), {}, ["'count'", "inf", "row7", "drop"]),
    "infinite offset": (
        f"{COUNTS} + offset(log(size))",
        spoiled("size", 0),
        {},
        ["log(size)", "-inf", "row7"],
    ),
    "negative count": (COUNTS, spoiled("count", -2), {}, ["'count'", "-2", "row7", "drop"]),
    "negative weight": (COUNTS, spoiled("w", -3), {"weights": "w"}, ["weights", "-3", "row7", "0 or more"]),
    "zero in a Gamma": (COUNTS, DATA, {"family": "Gamma"}, ["'count' is 0", "positive", "change the family"]),
    "text response": ("f ~ x + (1 | g)", DATA, {}, ["'f'", "'a'", "Convert"]),
    "three levels": ("f ~ x + (1 | g)", DATA, {"family": "binomial"}, ["3 levels", "I(f == 'c')"]),
    "too many successes": (
        f"{SUCCESSES} ~ (1 | g)",
        spoiled("hits", 99),
        {"family": "binomial"},
        ["row7", "successes exceed the trials", "drop"],
    ),
    "proportion above 1": (
        "hits/size ~ (1 | g)",
        spoiled("hits", 99),
        {"family": "binomial", "weights": "size"},
        ["'hits/size'", "row7", "between 0 and 1"],
    ),
    "bare proportion": ("hits/size ~ (1 | g)", DATA, {"family": "binomial"}, ["'hits/size'", "weights="]),
    "constant response": (COUNTS, DATA.assign(count=3), {}, ["'count' is constant", "3", "Check"]),
    "one-level factor": ("count ~ f + (1 | g)", DATA[DATA["f"] == "b"], {}, ["'f'", "'b'"]),
    "one-level group": (COUNTS, DATA[:6], {}, ["'g'", "'g0'", "remove (1 | g)"]),
    "one weighted group": (COUNTS, DATA, {"weights": DATA["g"] == "g1"}, ["'g'", "'g1'", "remove (1 | g)"]),
    "no rows": (COUNTS, DATA[:0], {}, ["no rows"]),
    "all rows missing": (COUNTS, DATA.assign(x=np.nan), {}, ["No rows are left", "'x'"]),
    "all weights zero": (COUNTS, DATA, {"weights": 0}, ["No rows are left", "weights"]),
    "missing value": (
        COUNTS,
        spoiled("x", np.nan),
        {"na_action": "fail"},
        ["'x'", "row7", "na_action='omit'"],
    ),
    "no random term": ("count ~ x", DATA, {}, ["no random term", "(1 | group)"]),
    "no response": ("~ x + (1 | g)", DATA, {}, ["no response"]),
    "a level a row": (
        "y ~ (1 | x)",
        DATA,
        {"family": "gaussian"},
        ["(1 | x)", "as many levels", "144", "Drop"],
    ),
    "an effect a row": (
        "y ~ (0 + f | g:crossing)",
        DATA,
        {"family": "gaussian"},
        ["48 levels with 3", "ar1()"],
    ),
    "unknown structure": ("count ~ ar(0 + f | g)", DATA, {}, ["ar(", "ar1"]),
    "fractional nAGQ": (COUNTS, DATA, {"nAGQ": 2.5}, ["nAGQ", "2.5", "from 0 to 100"]),
    "large nAGQ": (COUNTS, DATA, {"nAGQ": 101}, ["nAGQ", "101", "from 0 to 100"]),
    "crossed quadrature": (f"{COUNTS} + (1 | f)", DATA, {"nAGQ": 5}, ["nAGQ = 5", "nAGQ = 1"]),
    "large grid": ("count ~ (f + x | g)", DATA, {"nAGQ": 50}, ["50^4", "use nAGQ"]),
    "unknown family": (COUNTS, DATA, {"family": "poison"}, ["'poison'", "Did you mean 'poisson'"]),
    "control as a dict": (COUNTS, DATA, {"control": {"threads": 1}}, ["glmerControl()"]),
    "short weights": (COUNTS, DATA, {"weights": [1, 2]}, ["weights has 2 values", "144"]),
    "arguments swapped": (DATA, COUNTS, {}, ["data must be", "str"]),
}


@pytest.mark.parametrize("case", CASES)
def test_errors(case):
    formula, data, options, parts = CASES[case]
    with pytest.raises((mk.DataError, mk.FormulaError)) as caught:
        mk.glmer(formula, data, **{"family": "poisson", **options})
    assert [part for part in parts if part not in str(caught.value)] == [], str(caught.value)


def test_a_bad_link_or_keyword():
    with pytest.raises(mk.DataError, match=r"poisson.*'log', 'sqrt', 'identity', not 'logit'"):
        mk.poisson("logit")
    with pytest.raises(TypeError, match="nagq"):
        mk.glmer(COUNTS, DATA, "poisson", nagq=3)
    with pytest.raises(mk.DataError, match="REML must be True or False"):
        mk.lmer("y ~ (1 | g)", DATA, REML="FALSE")


def test_a_term_that_differs_from_the_residual_is_allowed():
    mk.mkLmerDevfun(mk.lFormula("y ~ ar1(0 + f | g:crossing)", DATA))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (COUNTS, spoiled("count", 1.5), "'count' is 1.5 in row row7"),
        ("count ~ size + (1 | g)", spoiled("size", "n/a").astype({"size": str}), "'size'.*'n/a'"),
        ("count ~ f + (1 | g)", spoiled("f", "B "), "'B '"),
        ("count ~ f + (1 | f)", DATA, "'f' is both a fixed factor and the group"),
    ],
)
def test_warnings(formula, data, message):
    with pytest.warns(mk.DataWarning, match=message) as caught:
        mk.glFormula(formula, data, "poisson")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("foreign", "own"), [("homdiag", "diag"), ("homcs", "cs"), ("homtoep", "toep"), ("hetar1", "ar1")]
)
def test_a_structure_of_glmmtmb_is_translated(foreign, own):
    with pytest.raises(mk.FormulaError, match=f"Write {own}") as caught:
        mk.glFormula(f"count ~ {foreign}(0 + f | g)", DATA, "poisson")
    advised = str(caught.value).partition("Write ")[2].rstrip(".")
    assert advised == f"{own}(0 + f | g, hom = {'FALSE' if foreign == 'hetar1' else 'TRUE'})"


@pytest.mark.parametrize(
    ("formula", "message"), [("~1", "is one number"), ("~0", "removes the residual"), (None, "has no dispf")]
)
def test_a_constant_dispersion_is_not_called_absent(formula, message):
    sleep = mk.datasets.load("sleepstudy")
    term = "ou(Days | Subject)" if formula == "~0" else "(1 | Subject)"
    with pytest.raises(mk.FitError, match=message):
        mk.lmer(f"Reaction ~ Days + {term}", sleep, dispformula=formula).fixef(component="disp")
