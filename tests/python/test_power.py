"""Power by simulation, against the noncentral t and F of balanced designs."""

import joblib
import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, KINDS, fit_of
from matplotlib import pyplot
from merkit.formula import build_design
from merkit.inference.power.resizing import Resizer
from own_families import Geometric, LogisticExposure
from scipy import stats

# Sorted by arm, so that the first few clinics would all be controls.
PLAN = pd.DataFrame(
    {"clinic": np.arange(60) // 5, "treated": np.arange(60) // 30, "visit": np.arange(60) % 5}
)
FORMULA = "~ treated + (1 | clinic)"
TRUTH = {"fixef": [100, 35], "sd": {"clinic": 30}, "sigma": 20}
SLEEP = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))


def t_power(effect, error, df, alpha=0.05):
    return stats.ncf.sf(stats.f.isf(alpha, 1, df), 1, df, (effect / error) ** 2)


def assert_near(curve, expected):
    table, expected = curve.to_frame(), np.asarray(expected)
    assert not table["failed"].any()
    error = np.sqrt(expected * (1 - expected) / table["nsim"].to_numpy())
    assert (np.abs(table["power"].to_numpy() - expected) < 3.5 * error).all(), (table, expected)


def resized(formula, data, n, along=None, within=None):
    return Resizer([build_design(formula, data)], np.ones(len(data), bool), along, within, n).at(n).data


def test_more_groups():
    n = np.array([8, 24])
    curve = mk.power(FORMULA, PLAN, coef="treated", newparams=TRUTH, along="clinic", n=n, nsim=1000, seed=1)
    assert_near(curve, t_power(35, np.sqrt(4 * (30**2 + 20**2 / 5) / n), n - 2))
    assert curve.to_frame()["nobs"].to_dict() == {8: 40, 24: 120}


def test_more_rows_within_groups():
    n, truth = np.array([2, 10]), TRUTH | {"sd": 15}
    curve = mk.power(FORMULA, PLAN, coef="treated", newparams=truth, within="clinic", n=n, nsim=800, seed=2)
    assert_near(curve, t_power(35, np.sqrt(4 * (15**2 + 20**2 / n) / 12), 10))


@pytest.mark.parametrize(("ddf", "size"), [("Satterthwaite", 0.1), (None, 2 * stats.t.sf(1.644854, 4))])
def test_the_size_under_the_null(ddf, size):
    options = {"newparams": TRUTH | {"fixef": [100, 0]}, "along": "clinic", "n": 6, "nsim": 1500, "seed": 3}
    assert_near(mk.power(FORMULA, PLAN, coef="treated", alpha=0.1, ddf=ddf, **options), size)


def test_a_whole_term():
    means = np.array([0, 5, 10, 15, 20])
    truth, formula = TRUTH | {"fixef": means}, "~ factor(visit) + (1 | clinic)"
    curve = mk.power(formula, PLAN, term="factor(visit)", newparams=truth, nsim=800, seed=4)
    assert_near(curve, stats.ncf.sf(stats.f.isf(0.05, 4, 44), 4, 44, 12 * 5 * means.var() / 20**2))


def test_a_pilot_keeps_what_is_not_changed():
    """A subject's own slope has variance sd^2 + sigma^2 / 82.5, and lme4 finds an SD of 5.922."""
    changes, n = {"fixef": {"Days": 3}, "sigma": 10}, 30
    curve = mk.power(SLEEP, coef="Days", newparams=changes, along="Subject", n=n, nsim=600, seed=5)
    assert_near(curve, t_power(3, np.sqrt((5.922**2 + 10**2 / 82.5) / n), n - 1))


def test_a_large_glmm_has_the_power_of_a_z_test():
    """Within a clinic, the log of a ratio of Poisson totals has variance 1 / first + 1 / second."""
    plan = pd.DataFrame({"clinic": np.arange(80) // 2, "treated": np.arange(80) % 2, "days": 10})
    truth = {"fixef": [0, 0.15], "sd": 0.3}
    curve = mk.power(FORMULA, plan, "poisson", coef="treated", newparams=truth, offset="log(days)", seed=6)
    error = np.sqrt((1 + np.exp(-0.15)) / (400 * np.exp(0.3**2 / 2)))
    assert_near(curve, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, (0.15 / error) ** 2))


def test_the_result_depends_on_neither_the_workers_nor_the_other_sizes():
    def run(n=(6, 10), **options):
        changes = {"fixef": {"Days": 5}}
        curve = mk.power(
            SLEEP, coef="Days", newparams=changes, along="Subject", n=n, nsim=40, seed=7, **options
        )
        return curve.to_frame()

    expected = run()
    pd.testing.assert_frame_equal(run(n_jobs=2), expected)
    pd.testing.assert_frame_equal(run(n=10), expected.loc[[10]])
    with joblib.parallel_config(backend="loky"):
        pd.testing.assert_frame_equal(run(n_jobs=2), expected)


def test_the_limits_the_printout_and_the_plot():
    options = {"along": "clinic", "n": [40, 4, 12], "nsim": 30, "level": 0.9, "seed": 8}
    curve = mk.power(FORMULA, PLAN, coef="treated", newparams=TRUTH | {"sd": 15}, **options)
    table = curve.to_frame()
    assert list(table.index) == [4, 12, 40]
    for power, *limits in table[["power", "lower", "upper"]].to_numpy():
        assert limits == pytest.approx(stats.binomtest(round(30 * power), 30).proportion_ci(0.9))
    for text in (repr(curve), curve._repr_html_()):
        assert all(word in text for word in ("coefficient treated", "levels of clinic", "singular", "failed"))
    pyplot.switch_backend("agg")
    (ax,) = curve.plot().axes
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), table["power"].reset_index())
    assert ax.get_xlabel() == "Number of levels of clinic"
    pyplot.close("all")


def test_singular_fits_are_counted():
    """With no variance between clinics, its estimate is zero when their F ratio is below 1."""
    table = mk.power(FORMULA, PLAN, coef="treated", newparams=TRUTH | {"sd": 0}, nsim=400, seed=9).to_frame()
    assert stats.binomtest(table["singular"].item(), 400, stats.f.cdf(1, 10, 48)).pvalue > 1e-3


def test_failures_are_counted_and_find_nothing():
    """A study with no events cannot be fitted, and one with none in an arm is separated."""
    truth = {"fixef": [np.log(0.02 / 0.98), 0], "sd": 0}
    with pytest.warns(mk.ConvergenceWarning, match="count as finding nothing.*constant"):
        curve = mk.power(FORMULA, PLAN, "binomial", coef="treated", newparams=truth, nsim=150, seed=10)
    row, empty = curve.to_frame().iloc[0], 0.98**30
    assert stats.binomtest(int(row["failed"]), 150, empty**2).pvalue > 1e-3
    assert stats.binomtest(int(row["separated"]), 150, 2 * empty * (1 - empty)).pvalue > 1e-3
    assert row["nsim"] == 150 and "constant" in repr(curve)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no fixed effects"])
def test_every_kind_of_pilot_finds_a_large_effect(kind):
    fit = fit_of(kind)
    name = fit.fixef().index[1]
    for resize in [{"along": "g", "n": 30}] * (len(fit.ngrps()) > 0) + [{"within": "g", "n": 9}]:
        table = mk.power(fit, coef=name, newparams={"fixef": {name: 1}}, nsim=2, seed=11, **resize).to_frame()
        assert table["power"].item() == 1


def test_a_users_family_and_link():
    truth = {"fixef": [1, 2.5], "sd": 0.2}
    options = {"coef": "treated", "newparams": truth, "along": "clinic", "n": 30, "nsim": 3, "seed": 12}
    assert mk.power(FORMULA, PLAN, Geometric, **options).to_frame()["power"].item() == 1
    family = mk.binomial(LogisticExposure())
    assert (
        mk.power(FORMULA, PLAN.assign(days=3), family, weights=8, **options).to_frame()["power"].item() == 1
    )

    class Silent(Geometric):
        simulate = mk.Family.simulate

    with pytest.raises(mk.FitError, match="must define simulate"):
        mk.power(mk.glmer("count ~ x + (1 | g)", DATA, Silent), coef="x", nsim=2)


def test_a_transformed_response_is_simulated_on_its_modelled_scale():
    logged = DATA.assign(logged=np.log(DATA["positive"]))
    options = {"coef": "x", "newparams": {"fixef": {"x": 0.1}}, "along": "g", "n": 30, "nsim": 30, "seed": 13}
    curves = [mk.power(mk.lmer(f"{y} ~ x + (1 | g)", logged), **options) for y in ("log(positive)", "logged")]
    pd.testing.assert_frame_equal(*(curve.to_frame() for curve in curves))


@pytest.mark.parametrize("n", [2, 6, 12, 14, 50])
def test_any_number_of_groups_keeps_the_arms_balanced(n):
    data = resized(FORMULA, PLAN.sample(frac=1, random_state=0), n, along="clinic")
    assert data.groupby("treated")["clinic"].nunique().tolist() == [n // 2] * 2
    assert (data.groupby("clinic").size() == 5).all()


def test_new_groups_have_new_nested_levels_and_the_same_crossed_ones():
    data = resized("~ x + (1 | h) + (1 | g) + (1 | f)", DATA, 20, along="h")
    assert data[["h", "g", "f"]].nunique().tolist() == [20, 60, 3]


def test_new_rows_keep_the_conditions_and_get_new_row_level_effects():
    formula = "~ f * crossing + (1 | g) + (1 | row)"
    data = resized(formula, DATA.assign(row=range(144)), 12, within="g")
    assert (data.groupby(["g", "f", "crossing"]).size() == 2).all() and data["row"].is_unique
    assert len(resized(formula, DATA.assign(row=range(144)), 2, within="g").groupby(["f", "crossing"])) == 6
    assert (
        resized(FORMULA, PLAN, 3, within=["clinic", "visit"]).groupby(["clinic", "visit"]).size() == 3
    ).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coef": None}, "Say what to test"),
        ({"term": "treated"}, "Say what to test"),
        ({"coef": "treatd"}, "Did you mean 'treated'"),
        ({"coef": None, "term": "clinic"}, "term must be one of"),
        ({"n": 10}, "n goes with along or within"),
        ({"along": "clinic"}, "n goes with along or within"),
        ({"along": "clinic", "within": "clinic", "n": 4}, "not both"),
        ({"along": "visit", "n": 4}, "a grouping column"),
        ({"along": "clinic", "n": [4, 1]}, "at least 2"),
        ({"along": "clinic", "n": []}, "at least one size"),
        ({"within": "clinic", "n": [1, 5]}, "With 1 rows for each clinic.*cannot be told from the residual"),
        ({"newparams": {"fixef": [0, 1], "theta": 30, "sigma": 14}}, "not theta"),
        ({"newparams": None}, "lacks sd_"),
        ({"newparams": {"sd": 1, "sigma": 1}}, "lacks fixef"),
        ({"newparams": [1, 2]}, "must be a dict"),
        ({"alpha": 5}, "alpha must lie"),
        ({"nsim": 0}, "nsim"),
        ({"nsims": 10}, "Did you mean 'nsim'"),
        ({"REML": "yes"}, "True or False"),
        ({"ddf": "KR"}, "ddf"),
        ({"data": None}, "needs data"),
        ({"model": PLAN}, "pilot fit or a formula"),
        ({"model": SLEEP}, "data goes with a formula"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(changes, message):
    arguments = {"model": FORMULA, "data": PLAN, "coef": "treated", "newparams": TRUTH, "nsim": 2, "seed": 1}
    with pytest.raises(mk.DataError, match=message):
        mk.power(**arguments | changes)


def test_a_doubtful_pilot_is_warned_of():
    with pytest.warns(mk.ConvergenceWarning):
        stopped = SLEEP.update(control=mk.lmerControl(optCtrl={"maxfun": 2}))
    with pytest.warns(mk.ConvergenceWarning, match="pilot"), pytest.raises(mk.FitError, match="Every simul"):
        mk.power(stopped, coef="Days", nsim=2, seed=1)


def test_an_aliased_term_is_refused():
    with pytest.raises(mk.DataError, match="aliased"):
        mk.power(fit_of("dropped column"), term="x", nsim=2)


def test_a_design_too_small_for_its_model_is_refused():
    fit = mk.lmer("y ~ factor(h) + (1 | g)", DATA)
    with pytest.raises(mk.DataError, match="With 4 levels of g, the design cannot estimate"):
        mk.power(fit, term="factor(h)", along="g", n=4, nsim=2)
