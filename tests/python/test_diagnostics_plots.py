"""The numbers behind the plots, and what the plots promise their callers."""

import subprocess
import sys

import merkit as mk
import numpy as np
import pandas as pd
import pytest
import rdata
from diagnostic_models import cbpp, close_figures, of_kind, sleep  # noqa: F401
from matplotlib import pyplot
from merkit.diagnostics import compare_intervals, plot_intervals
from merkit.graphics.smoothing import local_line, normal_scores
from numpy.testing import assert_allclose
from scipy import special, stats

ONE_PANEL = {
    **{
        kind: lambda fit, ax, kind=kind: fit.plot(kind, ax=ax)
        for kind in ("fitted", "scale_location", "qq", "binned", "leverage")
    },
    "box": lambda fit, ax: fit.plot(by="herd", ax=ax),
    "caterpillar": lambda fit, ax: fit.plot_ranef(ax=ax),
    "mode_qq": lambda fit, ax: fit.plot_ranef("qq", ax=ax),
    "predictions": lambda fit, ax: fit.plot_predictions("period", ax=ax),
    "influence": lambda fit, ax: fit.influence("herd").plot(ax=ax),
    "laplace": lambda fit, ax: fit.check_laplace().plot(levels=[3], ax=ax),
    "zeta": lambda fit, ax: fit.profile("period2").plot(ax=ax),
    "density": lambda fit, ax: fit.profile("period2").plot_density(ax=ax),
}


@pytest.mark.parametrize("name", ONE_PANEL)
def test_a_plot_draws_on_the_given_axes_and_labels_them(name):
    figure, ax = pyplot.subplots()
    assert ONE_PANEL[name](cbpp(), ax) is figure
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert len(pyplot.get_fignums()) == 1


def test_matplotlib_is_needed_for_drawing_alone():
    script = """
import sys
import merkit as mk, merkit.diagnostics
assert not {"matplotlib", "scipy"} & set(sys.modules)
sys.modules["matplotlib"] = None
fit = mk.lmer("Reaction ~ Days + (1 | Subject)", mk.datasets.load("sleepstudy"))
fit.check_model(20, as_frame=True), fit.plot_predictions("Days", as_frame=True)
try:
    fit.plot()
except ImportError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "merkit[plot]" in result.stdout


def test_normal_scores_are_rs():
    assert_allclose(normal_scores(5), [-1.17976112, -0.49720057, 0, 0.49720057, 1.17976112], atol=1e-8)


def test_the_smoother_is_a_local_regression():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.normal(size=80)), rng.normal(size=80)
    distance = x - x[0]
    weights = np.clip(1 - (distance / distance[59]) ** 3, 0, None) ** 3
    assert local_line(x, y)[0] == pytest.approx(np.polyfit(distance, y, 1, w=np.sqrt(weights))[1])
    assert_allclose(local_line(x, 2 * x + 1), 2 * x + 1)
    assert_allclose(local_line(np.ones(80), y), y.mean())


def test_binned_residuals_keep_ties_together():
    fit, data = cbpp(), rdata.load("cbpp")
    bins, mu = fit.plot("binned", as_frame=True), fit.fitted()
    periods = data.assign(residual=data.incidence / data["size"] - mu, variance=mu * (1 - mu) / data["size"])
    expected = periods.groupby("period", observed=True)
    assert_allclose(bins["residual"][::-1], expected["residual"].mean())
    assert_allclose(bins["limit"][::-1], 1.96 * np.sqrt(expected["variance"].sum()) / expected.size())


def test_modes_are_sorted_with_their_limits():
    frame = sleep().plot_ranef(term="Days", level=0.9, as_frame=True)
    assert list(frame["grp"]) == list(sleep().ranef()["Subject"]["Days"].sort_values().index)
    assert_allclose(
        frame["upper"] - frame["condval"], stats.norm.ppf(0.95) * 2.304839, rtol=1e-4
    )  # lme4's SD
    assert "0" not in set(of_kind("zero_weights").plot_ranef(as_frame=True)["grp"])


def test_thousands_of_levels_are_ranked_and_not_named():
    rng, g = np.random.default_rng(0), np.arange(6000) // 2
    fit = mk.lmer("y ~ (1 | g)", {"y": rng.normal(size=3000)[g] + rng.normal(size=6000), "g": g})
    assert len(fit.plot_ranef().axes[0].get_yticks()) < 15
    with pytest.raises(mk.DataError, match="too many"):
        fit.plot(by="g")


def test_prediction_curves_of_nested_groups():
    women = rdata.load("Contraception")
    fit = mk.glmer("use ~ age * ch + I(age^2) + urban + (1 | district/urban)", women, "binomial")
    frame = fit.plot_predictions("age", panels="urban", at={"ch": "Y"}, as_frame=True)
    urban, modes = frame[frame["urban"] == "Y"], fit.ranef()
    population = urban[urban["group"].isna()]
    X = population["age"].to_numpy()[:, None] ** [0, 1, 0, 2, 0, 1]
    eta, error = X @ fit.fixef(), np.sqrt(np.diag(X @ fit.vcov().to_numpy() @ X.T))
    assert_allclose(population["fit"], special.expit(eta))
    assert_allclose(population["lower"], special.expit(eta - stats.norm.ppf(0.975) * error))
    shift = modes["district"].loc["1"].item() + modes["urban:district"].loc["Y:1"].item()
    assert_allclose(urban.loc[urban["group"] == "1", "fit"], special.expit(eta + shift))
    assert set(urban["group"].dropna()) == set(women.loc[women["urban"] == "Y", "district"])


def test_prediction_curves_of_slopes_and_of_awkward_names():
    data = rdata.load("sleepstudy").rename(columns={"Days": "fit", "Subject": "group"})
    fit = mk.lmer("Reaction ~ fit + (fit | group)", data)
    own = fit.plot_predictions("fit", as_frame=True).query("group == '308'")
    assert_allclose(own["fit"], 253.6637 + 19.66626 * own["fit_"], rtol=1e-4)  # lme4's coef()
    assert fit.plot_predictions("fit", groups=False, as_frame=True)["group"].isna().all()


def test_a_groups_curve_stops_at_the_edge_of_the_familys_domain():
    means = of_kind("gamma_inverse").plot_predictions("x", as_frame=True)["fit"]
    assert means.isna().any() and (means.dropna() > 0).all()


def test_the_profile_of_a_nearly_normal_parameter():
    profile = sleep().refitML().profile(["Days", "(Intercept)"])
    curve = profile.plot_density(parm="Days", as_frame=True)
    assert (curve["density"] * np.gradient(curve["value"])).sum() == pytest.approx(1, abs=3e-3)
    assert curve["density"].max() == pytest.approx(stats.norm.pdf(0) / 1.5022, rel=2e-3)  # lme4's ML error

    # In a balanced design the profile deviance of beta is a function of its Wald statistic.
    contour = profile.plot_pairs(levels=0.8, as_frame=True).query("curve == 'contour'")
    away = contour[["y", "x"]].to_numpy() - [251.40510, 10.46729]
    wald = np.einsum("ij,ji->i", away, np.linalg.solve(sleep().refitML().vcov(), away.T))
    ratio = 18 * np.log1p(wald / 18) / stats.chi2.ppf(0.8, 2)
    assert_allclose(ratio[np.r_[away.argmin(axis=0), away.argmax(axis=0)]], 1, rtol=2e-3)
    assert_allclose(ratio, 1, rtol=0.06)  # it is exact only at those four points, where it meets the traces


@pytest.mark.parametrize("kind", ["singular", "negative_binomial"])
def test_profiles_that_end_at_a_bound_are_drawn(kind):
    profile = of_kind(kind).profile()
    for figure in (profile.plot(absolute=True), profile.plot_density(), profile.plot_pairs(scale="zeta")):
        assert all(ax.has_data() for ax in figure.axes)


def test_intervals_are_collected_and_drawn():
    table = compare_intervals({"$5 or $6": cbpp(), "flat": of_kind("singular")})
    row = table.set_index(["model", "method", "parameter"]).loc["$5 or $6", "Wald", "period2"]
    assert_allclose(row, -0.99233 + np.array([0, -1, 1]) * 1.959964 * 0.30664, atol=1e-4)  # lme4
    table.loc[0, "upper"] = np.inf
    figure = plot_intervals(table)
    assert len(figure.axes) == table["parameter"].nunique()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot("scale"), "kind must be"),
        (lambda fit: fit.plot("box"), "go together"),
        (lambda fit: fit.plot("qq", by="f"), "go together"),
        (lambda fit: fit.plot("binned", type="deviance"), "no type"),
        (lambda fit: fit.plot(ax="left"), "matplotlib axes"),
        (lambda fit: fit.plot_ranef(group="h"), "group must be"),
        (lambda fit: fit.plot_ranef(level=95), "level must"),
        (lambda fit: fit.plot_predictions("h"), "x must be"),
        (lambda fit: fit.plot_predictions("x", by="x"), "different"),
        (lambda fit: fit.plot_predictions("x", at={"f": []}), "no value"),
        (lambda fit: fit.plot_predictions("x", at={"f": "z"}), "'z'"),
        (lambda fit: fit.plot_predictions("f", by="x", at={"x": range(9)}), "told apart"),
        (lambda fit: fit.plot_predictions("x", groups="h"), "groups must be"),
        (lambda fit: fit.check_laplace().plot(levels=["z"]), "no level 'z'"),
        (lambda fit: fit.quantile_residuals(20).plot(ax=pyplot.subplots()[1]), "2 panels"),
        (lambda fit: fit.profile("x").plot_pairs(), "2 to 10"),
        (lambda fit: fit.profile("x").plot(parm="fb"), "parm must be"),
        (lambda fit: compare_intervals([fit]), "dict of fits"),
        (lambda fit: compare_intervals(fit, "wold"), "method must be"),
        (lambda fit: plot_intervals(pd.DataFrame()), "needs a table"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(mk.DataError, match=message):
        call(of_kind("poisson"))
