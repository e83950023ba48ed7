"""Smooths: their bases against mgcv and against the defining integrals, and what a design says of them."""

import gzip
import json
import pickle
import re
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from merkit.errors import DataError, FormulaError, RankDeficiencyWarning
from merkit.formula import Side, build_design, build_designs, update_formula
from merkit.formula.data.smooths.radial import Radial
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

STORED = json.loads(gzip.decompress((Path(__file__).parent / "data" / "smooth_cases.json.gz").read_bytes()))
DATA, NEW = (
    pd.DataFrame(STORED[name]).assign(o=lambda frame: pd.Categorical(frame["o"], ordered=True))
    for name in ("data", "new")
)


def columns(design):
    return np.column_stack([design.X, *(term.values for term in design.random)])


@pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: f"{case['formula']} {case['method']}")
def test_fits_and_predictions_are_mgcvs(case):
    """The new data reach 40% beyond each end. mgcv's ML finds the fixed effects with the modes."""
    if case["family"] == "gaussian":
        fit = mk.lmer(case["formula"], DATA, REML=case["method"] == "REML")
    else:
        fit = mk.glmer(case["formula"], DATA, case["family"], nAGQ=0)
    assert_allclose(fit.predict(type="link")[:40], case["fitted"], atol=2e-5)
    assert_allclose(fit.predict(NEW, type="link"), case["predicted"], atol=2e-5)
    if case["method"] == "REML":
        assert fit.sigma() == pytest.approx(case["sigma"], rel=1e-6)

    design = build_design(case["formula"], DATA)
    smooths = design.spec.smooths
    assert [smooth.label for smooth in smooths] == case["labels"]
    assert [len(own.x_columns) + len(design.random[own.number].names) for own in smooths] == case["sizes"]

    first, widths = smooths[0], [term.n_levels * len(term.names) for term in design.random]
    b = np.split(np.asarray(fit.getME("b")), np.cumsum(widths))[first.number]
    points = np.column_stack([NEW.eval(variable) for variable in first.variables])
    X, Z = first.basis(points)
    by = 1 if first.by is None else NEW[first.by] if first.level is None else NEW[first.by] == first.level
    assert_allclose(
        (X @ fit.fixef().to_numpy()[first.x_columns] + Z @ b) * by, case["first_curve"], atol=2e-5
    )


@pytest.mark.parametrize(("basis", "ends"), [("tp", "natural"), ("cr", "natural"), ("cc", "periodic")])
def test_the_effects_sum_of_squares_is_the_integrated_squared_curvature(basis, ends):
    x = np.sort(np.random.default_rng(1).uniform(3, 9, 12))
    (smooth,) = build_design(
        f'~ s(x, bs = "{basis}", k = {7 if basis == "tp" else 12})', {"x": x}
    ).spec.smooths
    splines = CubicSpline(x, smooth.basis(x)[1], bc_type=ends)
    between = np.linspace(x[0], x[-1], 50)
    assert_allclose(smooth.basis(between)[1], splines(between), atol=1e-9)
    nodes, weights = np.polynomial.legendre.leggauss(2)
    gaps = np.diff(x)[:, None] / 2
    curvatures = splines((x[:-1, None] + gaps * (nodes + 1)).ravel(), 2)
    penalty = (curvatures.T * (gaps * weights).ravel()) @ curvatures
    assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=1e-8)


@pytest.mark.parametrize("term", ["s(x)", 's(x, bs = "cr")', 's(x, bs = "cc")', "s(x, z)", "s(x, m = 3)"])
def test_columns_are_centred_and_the_penalized_ones_orthogonal_with_unit_size(term):
    design = build_design(f"y ~ {term}", DATA)
    assert_allclose(columns(design)[:, 1:].mean(axis=0), 0, atol=1e-10)
    gram = design.random[0].values.T @ design.random[0].values / design.n
    assert_allclose(gram, np.diag(np.sort(gram.diagonal())[::-1]), atol=1e-10)
    assert np.trace(gram) == pytest.approx(1)


def test_many_points_of_a_plane_get_the_plain_sum():
    rng = np.random.default_rng(2)
    points = np.vstack(
        [rng.normal(size=(30_000, 2)), np.column_stack([np.full(9_000, 9.0), rng.random(9_000)])]
    )
    knots, weights = points[::200], rng.normal(size=(195, 3))
    distances = np.linalg.norm(points[::7, None] - knots, axis=2)
    expected = (distances**2 * 2 * np.log(np.where(distances > 0, distances, 1))) @ weights
    assert_allclose(Radial(knots, weights, 2).at(points)[::7], expected, atol=1e-9)


def test_a_sample_of_knots_gives_nearly_the_basis_of_them_all():
    def covariance(count):
        (smooth,) = build_design("~ s(x)", {"x": np.linspace(0, 1, count)}).spec.smooths
        Z = smooth.basis(np.linspace(0, 1, 21))[1]
        return Z @ Z.T

    assert_allclose(covariance(50_000), covariance(2_000), atol=0.01)


def test_a_design_describes_each_curve():
    design = build_design('y ~ f + s(log(skewed), by = f, k = 5) + s(hour, bs = "cc") + (1 | g)', DATA)
    assert design.term_labels == ("f", "s(log(skewed), by = f, k = 5)", 's(hour, bs = "cc")')
    assert design.x_names[3:] == tuple(f"s(log(skewed)):f{level}Fx1" for level in "abc")
    assert [term.is_smooth for term in design.random] == [False, True, True, True, True]
    _, second, _, cycle = design.spec.smooths
    assert (second.variables, second.columns) == (("log(skewed)",), ("skewed",))
    assert (second.by, second.level, second.number, list(second.x_columns)) == ("f", "b", 2, [4])
    assert_array_equal(second.points[:, 0], np.log(DATA.skewed[DATA.f == "b"]))
    assert (cycle.by, len(cycle.x_columns)) == (None, 0)
    assert design.spec.variables == ("f", "skewed", "hour")
    assert list(design.frame()) == ["y", "f", "log(skewed)", "hour", "g"]


def test_two_smooths_of_one_variable_are_named_in_full_and_a_cycle_wraps():
    design = build_design('y ~ s(hour) + s(hour, bs = "cc", knots = c(0, 6))', DATA)
    assert [smooth.label for smooth in design.spec.smooths] == list(design.term_labels)
    wrapped = build_design('y ~ s(I(hour %% 6), bs = "cc", knots = c(0, 6))', DATA).random[0].values
    assert_allclose(np.abs(design.random[1].values), np.abs(wrapped), atol=1e-8)


def test_an_aliased_straight_part_is_left_out():
    with pytest.warns(RankDeficiencyWarning, match=r"s\(x,z\)Fx1"):
        design = build_design("y ~ s(x) + s(x, z)", DATA)
    surface = design.spec.smooths[1]
    assert_allclose(surface.basis(DATA[["x", "z"]])[0], design.X[:, surface.x_columns])
    assert list(surface.x_columns) == [2]


def test_a_constant_multiplier_leaves_the_smooth_centred():
    doubled = build_design("y ~ s(x, by = two)", DATA.assign(two=2))
    assert_allclose(columns(doubled)[:, 1:], 2 * columns(build_design("y ~ s(x)", DATA))[:, 1:])


@pytest.mark.parametrize("term", ["s(x)", 's(x, bs = "cr", by = f)', "s(x, z)"])
def test_rows_that_do_not_count_do_not_shape_the_basis(term):
    kept = (DATA.x < 0.7).to_numpy()
    expected = columns(build_design(f"y ~ {term}", DATA[kept]))
    assert_allclose(columns(build_design(f"y ~ {term}", DATA, subset=kept)), expected, atol=1e-9)
    assert_allclose(columns(build_design(f"y ~ {term}", DATA, weights=kept * 1.0))[kept], expected, atol=1e-9)


def test_dates_are_days():
    frame = DATA.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.visit, "D"))
    dated, counted = (build_design(f"y ~ s({name})", frame).spec for name in ("day", "visit"))
    assert_allclose(
        columns(dated.evaluate({"day": ["2024-01-20"]})),
        columns(counted.evaluate({"visit": [19]})),
        atol=1e-7,
    )


@pytest.mark.parametrize("term", ["s(x, by = f)", 's(x, bs = "cc", by = f)', "s(x, z, by = factor(f))"])
def test_new_data_are_coded_alike_and_may_lack_values(term):
    design = build_design(f"y ~ {term}", DATA)
    frame = DATA[:6].assign(x=DATA.x[:6].mask(DATA.index[:6] == 1), f=DATA.f[:6].mask(DATA.index[:6] == 4))
    new = pickle.loads(pickle.dumps(design.spec)).evaluate(frame)
    assert list(np.flatnonzero(new.missing)) == [1, 4]
    assert_allclose(columns(new), columns(design)[:6] * ~new.missing[:, None], atol=1e-10)
    assert len(design.spec.evaluate(DATA[:0]).random[0].values) == 0
    with pytest.raises(DataError, match="level 'q'"):
        design.spec.evaluate(DATA[:2].assign(f="q"), allow_new_levels=True)
    with pytest.raises(DataError, match="was numeric"):
        design.spec.evaluate(DATA[:2].assign(x="low"))


def test_saved_bases_are_used_as_they_are():
    formula = 'y ~ s(x, z) + s(v, by = f) + s(hour, bs = "cc")'
    design = build_design(formula, DATA)

    def rebuilt(bases, frame):
        return build_designs([Side(formula, bases=bases)], frame, None, None, None, None, "omit")[0]

    assert_array_equal(columns(rebuilt(design.spec.bases, DATA)), columns(design))
    assert_allclose(columns(rebuilt(design.spec.bases, DATA[:90])), columns(design)[:90], atol=1e-12)
    damaged = design.spec.bases
    damaged["s(x, z)"]["shift"] = np.zeros(3)
    with pytest.raises(ValueError, match="damaged"):
        rebuilt(damaged, DATA)


def test_further_formulas_have_smooths_on_the_same_rows():
    sides = [Side("gappy ~ s(x)"), Side("~ s(x) + s(z)", "ziformula"), Side("~ s(v)", "dispformula", True)]
    main, zeros, scale = build_designs(sides, DATA, None, None, None, None, "omit")
    assert_array_equal(zeros.random[0].values, main.random[0].values)
    assert_array_equal(zeros.random[1].values, build_design("gappy ~ s(z)", DATA).random[0].values)
    assert scale.x_names == ("s(v)Fx1",) and list(scale.spec.smooths[0].x_columns) == [0]


@pytest.mark.parametrize(
    ("re_form", "chosen"), [("~0", [1]), ("~s(x)", [1]), ("~(1 | g)", [0, 1]), (None, [0, 1])]
)
def test_re_form_always_keeps_a_smooth(re_form, chosen):
    masks = build_design("y ~ s(x) + (1 | g)", DATA).spec.match_effects(re_form)
    assert list(masks) == chosen and list(masks[1]) == [True] * 8


def test_update_adds_and_removes_smooths():
    assert str(update_formula("y ~ s(x,k=5) + (1 | g)", ". ~ . - s(x, k = 5) + s(z)")) == "y ~ (1 | g) + s(z)"


def test_a_column_may_be_named_s():
    design = build_design(
        "y ~ s + s(x, by = k, k = 4) + (1 | by)", DATA.assign(s=DATA.z, k=DATA.w, by=DATA.g)
    )
    assert design.x_names == ("(Intercept)", "s", "s(x):kFx1", "s(x):kFx2")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s()", "needs a variable"),
        ("s(x, 5)", "Name the other arguments"),
        ("s(x, x)", "twice"),
        ("s(x, k = 5, k = 6)", "given twice"),
        ("s(x, fx = TRUE)", "ns(x, df)"),
        ("s(x, knot = 3)", "Did you mean 'knots'"),
        ('s(g, bs = "re")', "(1 | g)"),
        ("s(x, bs = cr)", "in quotes"),
        ('s(x, z, bs = "cr")', "one variable"),
        ("s(x, knots = c(0, 1))", "knots goes with"),
        ('s(x, bs = "cr", m = 1)', "m goes with"),
        ("s(x, z, m = 1)", "m must be a whole number from 2"),
        ("s(x, k = 2)", "k must be a whole number from 3"),
        ('s(x, k = 3, bs = "cc")', "k must be a whole number from 4"),
        ("s(x, k = z)", "must be a constant"),
        ("s(visit, k = 13)", "Write k = 12 or less"),
        ('s(one, bs = "cr")', "Use a factor or a straight line"),
        ('s(x, bs = "cr", knots = c(0, 1))', "3 or more knots, not 2"),
        ('s(x, bs = "cc", k = 5, knots = c(0, 0.5, 1))', "two ends, or all k = 5 knots"),
        ('s(x, bs = "cc", knots = c(1, 1))', "finite and different"),
        ("s(x, I(2 * x))", "do not fill a surface"),
        ("s(x, one)", "do not fill a surface"),
        ("s(ifelse(x == max(x), 1e9, x))", "bunched"),
        ("s(f)", "by = f"),
        ("s(poly(x, 2))", "single columns"),
        ("s(x, by = I(0 * x))", "is 0 in all"),
        ("s(x, by = factor(one))", "only the level"),
        ("s(x):f", "by = f"),
        ("I(s(x))", "a term of its own"),
        ("s(x) + log(s(x))", "a term of its own"),
        ("(s(x) | g)", "cannot hold a smooth"),
        ("s(x | g)", "takes no bar"),
        ("s(y)", "cannot also be a predictor"),
        ("te(x, z)", "s(x, z)"),
    ],
)
def test_misuse_is_explained(term, message):
    with pytest.raises((FormulaError, DataError), match=re.escape(message)):
        build_design(f"y ~ {term}", DATA.assign(one=1.0))
