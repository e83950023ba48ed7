"""Reading formulas: errors with their places, limits, and properties that hold for any text."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from merkit.errors import FormulaError, MerkitError, MerkitWarning
from merkit.formula import build_design, limits, parse_formula, update_formula

SEEDED = settings(max_examples=300, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "printed"),
    [
        (
            "cbind(incidence,size-incidence)~period+(1|herd)",
            "cbind(incidence, size - incidence) ~ period + (1 | herd)",
        ),
        (
            "incidence / size ~ ar1(1+herd|period,hom=TRUE)",
            "incidence/size ~ ar1(1 + herd | period, hom = TRUE)",
        ),
        ("~ 0", "~0"),
        ("~(1|g)", "~(1 | g)"),
        ("y ~ x +  # the dose\n  I(a=='p')", 'y ~ x + I(a == "p")'),
        ("größe ~ `âge` + `a b` + `if` + I(2L*k)", "größe ~ âge + `a b` + `if` + I(2L * k)"),
    ],
)
def test_prints_as_r_does(text, printed):
    assert str(parse_formula(text)) == printed


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("y ~ x + ‸", "formula ends"),
        ("y ~ x + ‸(1 | g", "never closed"),
        ("y ~ x‸)", "closes nothing"),
        ("y ~ my ‸var", "backticks"),
        ("y + x‸", "needs a '~'"),
        ("y ‸= x", "Write '~'"),
        ("y ~ x ‸~ z", "only one"),
        ("y ~ d‸$x", "cannot index"),
        ("y ~ ‸`x", "never closed"),
        ("y ~ x + ‸2", "not a term"),
        ("y ~ ‸'x'", "backticks"),
        ("y ~ (a + b)^‸k", "whole number"),
        ("y ~ I(1 < x ‸< 2)", "chained"),
        ("y ~ x + 1 ‸| g", "needs parentheses"),
        ("y ~ x:(1 ‸| g)", "interaction"),
        ("y ~ x*‸offset(w)", "interaction"),
        ("y ~ (0 ‸| g)", "no effects"),
        ("y ~ (1 | a ‸+ b)", "not a grouping factor"),
        ("y ~ (1 | ‸1)", "not a grouping factor"),
        ("y ~ (1 ‸| a | b)", "another random term"),
        ("y ~ (‸offset(w) | g)", "offset"),
        ("y ~ cs(x ‸|| g)", "sets the covariance"),
        ("y ~ cs(x | g, hom = ‸2)", "TRUE or FALSE"),
        ("y ~ cs(x | g, het = ‸TRUE)", "hom = TRUE"),
    ],
)
def test_error_puts_a_caret_under_the_place(marked, message):
    text = marked.replace("‸", "")
    with pytest.raises(FormulaError, match=message) as caught:
        parse_formula(text)
    assert str(caught.value).splitlines()[-2:] == ["    " + text, " " * (4 + marked.index("‸")) + "^"]


def test_only_text_is_a_formula():
    with pytest.raises(FormulaError, match="not a list"):
        parse_formula(["y", "x"])


def sum_of(count):
    return " + ".join(f"x{number}" for number in range(count))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x" + " " * limits.MAX_LENGTH, "characters"),
        ("y ~ " + "(" * 9000 + "x" + ")" * 9000, "nested"),
        ("y ~ " + "-" * 9000 + "x", "nested"),
        ("y ~ x" + ":x" * 9000, "nested"),
        ("y ~ x" + "^1" * 9000, "nested"),
        ("y ~ " + sum_of(40).replace("+", "*"), "too many terms"),
        (f"y ~ ({sum_of(60)})^1e9", "too many terms"),
        (f"y ~ ({sum_of(2000)}):({sum_of(2000)})", "too many terms"),
        (f"y ~ ({sum_of(2000)} || a/b/c)", "too many random terms"),
    ],
    ids=range(9),
)
def test_limits(text, message):
    with pytest.raises(FormulaError, match=message) as caught:
        parse_formula(text)
    assert len(str(caught.value)) < 400


def test_a_long_sum_is_not_deep():
    formula = parse_formula(f"y ~ {sum_of(3000)}")
    assert len(pickle.loads(pickle.dumps(formula)).terms.labels) == 3000


def test_structures_pass_through():
    formula = parse_formula("y ~ ar1(0 + t | a/b) + mine(x | g, hom = FALSE) + (1 | g) + I(u | v)")
    assert [(term.structure, term.hom, term.label) for term in formula.random] == [
        ("ar1", None, "0 + t | b:a"),
        ("ar1", None, "0 + t | a"),
        ("mine", False, "x | g"),
        ("us", None, "1 | g"),
    ]
    assert formula.terms.labels == ("I(u | v)",)


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("y ~ x + (1 + x | g)", ". ~ . - (x | g) + (1 | g)", "y ~ x + (1 | g)"),
        ("y ~ x + diag(1 + x | g)", ". ~ . - x", "y ~ diag(1 + x | g)"),
        ("y ~ x + cs(x | g)", ". ~ . - cs(x | g) + (x | g)", "y ~ x + (x | g)"),
        ("y ~ x + offset(w)", ". ~ . - offset(w)", "y ~ x"),
        ("s - f ~ x", ". / 2 ~ .", "(s - f)/2 ~ x"),
        ("y ~ .", ". ~ . - x", "y ~ (.) - x"),
    ],
)
def test_update_beyond_r(old, new, result):
    assert str(update_formula(old, new)) == result


def test_update_warns_of_a_random_term_that_was_not_there():
    with pytest.warns(MerkitWarning, match=r"\(1 \| g\) is not a term"):
        assert str(update_formula("y ~ (x | g)", ". ~ . - (1 | g)")) == "y ~ (x | g)"


DATA = pd.DataFrame(
    {
        "y": np.arange(12.0) % 5,
        "x": np.linspace(-1, 3, 12),
        "m": [np.nan, *range(11)],
        "a": pd.Categorical(list("pqr") * 4),
        "o": pd.Categorical(list("lmmh") * 3, categories=list("lmh"), ordered=True),
        "s s": list("uv") * 6,
        "t": [True, False, False] * 4,
        "d": pd.to_datetime(["2020-01-01", "2020-03-01"] * 6),
    }
)
ATOMS = ["x", "m", "a", "o", "`s s`", "t", "d", ".", "0", "1", "2", "0.5", "'p'", "TRUE", "NA", "Inf", "NULL"]
OPERATORS = ["+", "-", "*", ":", "/", "^", "%in%", "|", "||", "&", "==", "<", "%%"]
CALLS = [
    "I",
    "log",
    "c",
    "cbind",
    "offset",
    "factor",
    "relevel",
    "C",
    "scale",
    "poly",
    "ns",
    "bs",
    "cut",
    "cs",
]
CALLS += ["ifelse", "interaction", "as.numeric", "is.na", "mean", "quantile", "pmin", "round", "contr.sum"]


def compound(inner):
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("({})".format, inner),
        st.builds("{}{}".format, st.sampled_from("-!"), inner),
        st.builds("{}({})".format, st.sampled_from(CALLS), st.lists(inner, max_size=3).map(", ".join)),
    )


FORMULAS = st.recursive(st.sampled_from(ATOMS), compound, max_leaves=8).map("y ~ {}".format)
TOKENS = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *CALLS, *"(),=~`'\\"]), max_size=12).map(" ".join)


@SEEDED
@given(st.one_of(st.text(max_size=30), TOKENS.map("y ~ {}".format), FORMULAS))
def test_any_text_is_refused_or_survives_printing(text):
    try:
        formula = parse_formula(text)
    except FormulaError:
        return
    again = parse_formula(str(formula))
    assert again == formula == pickle.loads(pickle.dumps(formula))
    assert again.terms.labels == formula.terms.labels
    assert [term.label for term in again.random] == [term.label for term in formula.random]


@SEEDED
@given(st.text(min_size=1, max_size=12).filter(lambda name: name not in (".", "y")))
def test_any_name_works_in_backticks(name):
    escaped = name.replace("\\", "\\\\").replace("`", "\\`")
    design = build_design(str(parse_formula(f"y ~ 0 + `{escaped}`")), {"y": [1, 2], name: [3, 4]})
    assert design.X.tolist() == [[3], [4]]


@SEEDED
@given(FORMULAS)
@pytest.mark.filterwarnings("ignore::merkit.errors.MerkitWarning")
def test_any_formula_is_refused_or_reproduces_its_design(text):
    try:
        design = build_design(text, DATA)
    except MerkitError:
        return
    assert np.isfinite(design.X).all()
    assert design.X.shape == (design.n, len(design.x_names))
    new = design.spec.evaluate(DATA.loc[design.index[-2:]])
    np.testing.assert_allclose(new.X, design.X[-2:], atol=1e-12)
    unchanged = update_formula(design.formula, ". ~ .").terms
    assert len(unchanged.everything) == len(design.formula.terms.everything)
    assert unchanged.intercept == design.formula.terms.intercept
