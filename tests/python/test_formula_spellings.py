"""What Python, patsy and lme4 users type. The expected matrices are R's, or patsy's as it documents them."""

import ast
import graphlib
import unicodedata
from pathlib import Path

import merkit.formula
import numpy as np
import pandas as pd
import pytest
from merkit.errors import DataError, FormulaError
from merkit.formula import build_design, parse_formula, update_formula
from merkit.formula.data.functions import FUNCTIONS
from merkit.formula.messages import suggestion
from merkit.formula.text.vocabulary import FUNCTION_NAMES
from numpy.testing import assert_allclose, assert_array_equal

X = np.arange(1.0, 13)
DATA = pd.DataFrame(
    {"y": np.sin(X), "x": X, "f": list("abc") * 4, "a": list("uv") * 6, "g": np.repeat([1, 2, 3, 4], 3)}
).assign(k=[1, 2, 5] * 4, s=["1", "2", "5"] * 4)


@pytest.mark.parametrize(
    ("text", "function", "expected"),
    [
        ("np.log(x)", "log", np.log(X)),
        ("math.log(x, 2)", "log", np.log2(X)),
        ("numpy.sqrt(x)", "sqrt", X**0.5),
        ("np.log1p(x)", "log1p", np.log(1 + X)),
        ("np.abs(x - 5)", "abs", abs(X - 5)),
        ("np.power(x, 2)", "power", X * X),
        ("np.square(x)", "square", X * X),
        ("np.arctan(x)", "atan", np.arctan(X)),
        ("np.where(x > 3, x, 0)", "ifelse", X * (X > 3)),
        ("np.maximum(x, 4)", "pmax", np.maximum(X, 4)),
        ("np.clip(x, 2, None)", "clip", np.maximum(X, 2)),
        ("np.sin(np.pi * x/7)", "sin", np.sin(np.pi * X / 7)),
        ("I(x/np.std(x))", "I", X / np.sqrt(143 / 12)),
        ("center(x)", "center", X - 6.5),
        ("standardize(x)", "standardize", (X - 6.5) / np.sqrt(143 / 12)),
        ("standardize(x, ddof = 1)", "standardize", (X - 6.5) / np.sqrt(13)),
        ("standardize(x, center = False)", "standardize", X / np.sqrt(143 / 12)),
    ],
)
def test_python_functions(text, function, expected):
    design = build_design(f"y ~ 0 + {text}", DATA)
    assert design.x_names == (text,)
    assert design.formula.terms.variables[0].function == function
    assert_allclose(design.X[:, 0], expected)
    assert_allclose(design.spec.evaluate(DATA[-2:]).X[:, 0], expected[-2:])


def test_every_name_has_a_function():
    assert set(FUNCTION_NAMES) == {*FUNCTIONS, "cbind"}


ROOT2, ROOT6 = 2**-0.5, 6**-0.5


@pytest.mark.parametrize(
    ("text", "suffixes", "rows"),
    [
        ('C(f, Treatment("b"))', "ac", [[1, 0], [0, 0], [0, 1]]),
        ('C(f, contrast = Treatment(reference = "c"))', "ab", [[1, 0], [0, 1], [0, 0]]),
        ("C(f, Treatment(1))", "ac", [[1, 0], [0, 0], [0, 1]]),
        ("C(f, Treatment(-1))", "ab", [[1, 0], [0, 1], [0, 0]]),
        ("C(k, Treatment(2))", "15", [[1, 0], [0, 0], [0, 1]]),  # a level comes before a position
        ("C(k, Treatment(0))", "25", [[0, 0], [1, 0], [0, 1]]),
        ("C(s, Treatment(2))", "12", [[1, 0], [0, 1], [0, 0]]),  # but 2 is not "2"
        ("C(f, Treatment)", "bc", [[0, 0], [1, 0], [0, 1]]),
        ('C(f, levels = c("c", "a", "b"))', "ab", [[1, 0], [0, 1], [0, 0]]),
        ("C(f, Sum)", "12", [[1, 0], [0, 1], [-1, -1]]),
        ("C(f, Sum())", "12", [[1, 0], [0, 1], [-1, -1]]),
        ('C(f, Sum("a"))', "23", [[-1, -1], [1, 0], [0, 1]]),
        ("C(f, Helmert)", "12", [[-1, -1], [1, -1], [0, 2]]),
        ("C(f, Diff)", "12", np.array([[-2, -1], [1, -1], [1, 2]]) / 3),
        ("C(f, Poly)", [".L", ".Q"], [[-ROOT2, ROOT6], [0, -2 * ROOT6], [ROOT2, ROOT6]]),
        ("C(f, Poly(c(1, 2, 6)))", [".L", ".Q"], np.array([[-2, 4], [-1, -5], [3, 1]]) / np.sqrt([14, 42])),
        ("C(a, contr.sum(2)/2)", "1", [[0.5], [-0.5], [0.5]]),
        ("C(a, c(-0.5, 0.5))", "1", [[-0.5], [0.5], [-0.5]]),
        ("C(f, c(-1, 0, 1))", "12", [[-1, ROOT6], [0, -2 * ROOT6], [1, ROOT6]]),
        ("C(f, c(-1, 0, 1), 1)", "1", [[-1], [0], [1]]),
        ("C(f, -contr.helmert(3))", "12", [[1, 1], [-1, 1], [0, -2]]),
        ("C(f, contr.treatment(3) - 1/3)", "23", np.array([[-1, -1], [2, -1], [-1, 2]]) / 3),
        ("C(f, cbind(u = c(-1, 0, 1), v = c(1, -2, 1)))", "uv", [[-1, 1], [0, -2], [1, 1]]),
        ("dummy(f)", "bc", [[0, 0], [1, 0], [0, 1]]),
        ('dummy(f, "b")', [""], [[0], [1], [0]]),
        ('dummy(f, c("c", "a"))', "ca", [[0, 1], [0, 0], [1, 0]]),
    ],
)
def test_codings(text, suffixes, rows):
    design = build_design(f"y ~ {text}", DATA)
    assert design.x_names[1:] == tuple(text + suffix for suffix in suffixes)
    assert_allclose(design.X[:3, 1:], rows, atol=1e-14)
    assert_allclose(design.spec.evaluate(DATA[2:3]).X[0, 1:], rows[2], atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C(f, Treatment('z'))", "level 'z'"),
        ("C(f, Treatment(3))", "counted from 0"),
        ("C(f, Sum/2)", "no column 'Sum'"),
        ("C(f, Sum()/2)", "number of levels"),
        ("C(f, contr.sum(2)/2)", "for 2 levels"),
        ("C(f, c(1, 1, 1))", "constant"),
        ("C(f, contr.sum(3)/0)", "finite"),
        ("dummy(f, 'z')", "'z' is not one of"),
        ("Q(x)", "quotation marks"),
        ("C(f, [[1], [2], [4]])", "by columns"),
        ("x[0]", "cannot index"),
        ("x + a | g", "needs parentheses"),
    ],
)
def test_refusals(text, message):
    with pytest.raises((DataError, FormulaError), match=message):
        build_design(f"y ~ {text}", DATA)


def test_a_list_is_a_vector():
    assert build_design("y ~ C(f, levels=['c', 'a', 'b'])", DATA).X[2].tolist() == [1, 0, 0]


def test_dummy_makes_a_factor_of_its_column():
    spec = build_design("y ~ dummy(k, 5)", DATA).spec
    assert spec.factor_levels == {"k": [1, 2, 5]}
    with pytest.raises(DataError, match="level '3'"):
        spec.evaluate({"k": [3]})


def test_q_names_a_column_anywhere():
    data = DATA.rename(columns={"y": "my y", "x": "x (mm)", "g": "the group"})
    design = build_design("""Q("my y") ~ log(Q('x (mm)')) + (1 | Q("the group"))""", data)
    assert [name.name for name in design.formula.response.names()] == ["my y"]
    assert_allclose(design.X[:, 1], np.log(X))
    assert design.random[0].group == "the group"


@pytest.mark.parametrize(
    ("text", "names"), [("1 | g", [("(Intercept)",)]), ("x || g", [("(Intercept)",), ("x",)])]
)
def test_a_lone_random_term(text, names):
    design = build_design(f"y ~ {text}", DATA)
    assert (design.x_names, [term.names for term in design.random]) == (("(Intercept)",), names)
    assert str(update_formula(f"y ~ {text}", ". ~ . + f")) == f"y ~ ({text}) + f"


def test_one_scheme_for_all_factors():
    design = build_design("y ~ f + C(a, treatment) + (f | g)", DATA, contrasts="SUM")
    assert_array_equal(design.X[:3], [[1, 1, 0, 0], [1, 0, 1, 1], [1, -1, -1, 0]])
    assert_array_equal(design.random[0].values[:3], design.X[:3, :3])
    assert_array_equal(design.spec.evaluate(DATA[2:3]).random[0].values, [[1, -1, -1]])
    assert build_design("y ~ f + (f | g)", DATA, contrasts={"f": "sum"}).random[0].names[1] == "fb"
    with pytest.raises(DataError, match="no contrasts called"):
        build_design("y ~ x", DATA, contrasts="summ")


@pytest.mark.parametrize("name", ["दिन", "น้ำหนัก", "வயது", "وَزن", "می\u200cروم", "体重"])
def test_names_in_any_script(name):
    data = DATA[["y", "x", "k"]].rename(columns={"x": name})
    design = build_design(f"y ~ {name}", data)
    assert design.x_names[1] == name
    assert build_design(str(design.formula), data).x_names == design.x_names
    assert build_design(f"y ~ . - {name}", data).x_names == ("(Intercept)", "k")


def test_backticks_that_saved_fits_hold_are_kept():
    data = {"y": X % 5, "दिन": X}
    assert build_design("y ~ `दिन`", data).x_names == build_design("y ~ .", data).x_names
    assert build_design("y ~ .", data).x_names[1] == "`दिन`"


@pytest.mark.parametrize(("stored", "typed"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_names_in_either_unicode_form(stored, typed):
    names = {"y": "réponse", "x": "âge", "f": "région"}
    data = DATA[[*names, "k"]].rename(
        columns=lambda name: unicodedata.normalize(stored, names.get(name, name))
    )
    formula, weights, factor = (
        unicodedata.normalize(typed, t) for t in ("réponse ~ . - âge - k", "âge", "région")
    )
    design = build_design(formula, data, weights=weights, contrasts={factor: "sum"})
    assert_array_equal(design.X[:3], [[1, 1, 0], [1, 0, 1], [1, -1, -1]])
    assert_array_equal(design.weights, X)


def test_two_columns_that_differ_in_form_stay_apart():
    design = build_design("~ 0 + \u00e9 + e\u0301", {"\u00e9": [1, 2], "e\u0301": [5, 3]})
    assert design.X.tolist() == [[1, 5], [2, 3]]


@pytest.mark.parametrize(
    ("given", "action"), [("OMIT", "omit"), ("na.exclude", "exclude"), ("NA.Fail", "fail")]
)
def test_na_action(given, action):
    assert build_design("y ~ x", DATA, na_action=given).na_action == action


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("poison", "poisson"),
        ("binomail", "binomial"),
        ("neldermead", "Nelder_Mead"),
        ("Reacton_tme", "reaction.time"),
    ],
)
def test_a_misspelling_gets_a_hint(typed, meant):
    assert suggestion(typed, ["other", meant]) == f" Did you mean {meant!r}?"


@pytest.mark.parametrize(
    ("typed", "other"),
    [
        *(("nbinom2", "binomial"), ("nbinomial", "binomial"), ("quasipoisson", "poisson")),
        *(("ziformula", "formula"), ("loglog", "cloglog"), ("ar2", "ar1"), ("arh1", "ar1"), ("ML", "REML")),
        *(("x12", "x11"), ("logit", "log"), ("", "a")),
    ],
)
def test_another_name_gets_none(typed, other):
    assert suggestion(typed, [other]) == ""


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        *(
            (name, "Compute it")
            for name in ("log3", "sinc", "sort", "cot", "lag", "is.nan", "np.sinc", "dnorm")
        ),
        *(("rcs", r"ns\(x, df\)"), ("te", "thin plate"), ("cc", "cyclic"), ("lspline", "degree = 1")),
        *(("Log", "mean 'log'"), ("facor", "mean 'factor'"), ("sqtr", "mean 'sqrt'")),
    ],
)
def test_unknown_functions(function, advice):
    with pytest.raises(FormulaError, match=advice):
        build_design(parse_formula(f"y ~ {function}(x)"), DATA)


def test_imports_run_one_way():
    root, layers = Path(merkit.formula.__file__).parent, ["limits", "messages", "text", "data", "matrices"]
    graph = {}
    for path in root.rglob("[a-z]*.py"):
        imports = [
            node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        names = {
            name
            for node in imports
            for alias in node.names
            for name in (node.module, f"{node.module}.{alias.name}")
        }
        own = path.relative_to(root).with_suffix("").parts
        graph[own] = {tuple(name.split(".")[2:]) for name in names if name.startswith("merkit.formula.")}
        assert all(layers.index(other[0]) <= layers.index(own[0]) for other in graph[own]), path
    assert len(graph) > 20
    graphlib.TopologicalSorter(graph).prepare()
