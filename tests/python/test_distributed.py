"""Fits of Dask DataFrames beside the same fits in one process.

The tasks run here, one after another, on pickled copies of their inputs. `test_cluster` has real workers.
"""

import inspect
import pickle

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from dask_data import assert_same_fit, schools
from merkit.distributed import cluster, criterion, fitting, survey
from merkit.distributed.columns import RemoteColumn
from merkit.distributed.transforms import TEACHERS
from merkit.formula.data.functions import FUNCTIONS
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


class OneProcess(cluster.Cluster):
    def __init__(self):
        pass

    def require_open(self):
        pass

    def hold(self, tasks):
        return list(dask.compute(*tasks))

    def map(self, function, parts):
        return pickle.loads(pickle.dumps([function(part) for part in parts]))

    def gather(self, parts):
        return list(parts)

    def reduce(self, function, combine, parts):
        first, *others = map(function, parts)
        return combine([first, combine(others)]) if others else first


@pytest.fixture(scope="module", autouse=True)
def small_sample():
    """The client holds a tenth of the rows, so that an answer from those alone would show."""
    settings = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}
    with pytest.MonkeyPatch.context() as patch, dask.config.set(settings):
        patch.setattr(fitting, "Cluster", OneProcess)
        patch.setattr(survey, "SAMPLE_ROWS", 300)
        yield


DATA = schools()


def divided(frame, count=3):
    return dd.from_pandas(frame, npartitions=count)


def both(function, formula, *arguments, data=DATA, **options):
    spread = data if cluster.is_dask_frame(data) else divided(data)
    return tuple(function(formula, own, *arguments, **options) for own in (spread, spread.compute()))


def assert_close(ours, theirs, rtol=1e-6):
    ours = ours.compute() if hasattr(ours, "compute") else ours
    check = assert_series_equal if isinstance(theirs, pd.Series) else assert_frame_equal
    check(ours, theirs, rtol=rtol, atol=1e-8, check_index_type=False)


@pytest.fixture(scope="module")
def linear():
    formula = "log(y + 9) ~ x * f + z + (x | school) + (1 | school:class)"
    return both(mk.lmer, formula, weights="w", offset="z / 50", na_action="exclude", subset="z < 4.8")


@pytest.fixture(scope="module")
def counts():
    return both(mk.glmer, "count ~ x + f + offset(log(z)) + (1 | school) + (1 | room)", "poisson")


def test_the_fixtures(linear, counts):
    assert_same_fit(*linear)
    assert_same_fit(*counts)
    for spread, local in (linear, counts):
        assert spread._record.examples.nobs < local.nobs() / 4
        ours, theirs = (str(fit.summary()).splitlines() for fit in (spread, local))
        assert [line for line in ours if "Data:" not in line] == [own for own in theirs if "Data:" not in own]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + I(2000 + z) + I((2000 + z)^2) + (1 | school/class)", {"REML": False}),
        ("y ~ 0 + cs(0 + f | school)", {"sigma": 1.2, "weights": "w"}),
        ("y ~ f + (x | school)", {"priors": mk.priors(cov="wishart"), "contrasts": "sum"}),
        ("y ~ x + (1 | I(school %% 2)) + (1 | school)", {}),
        ("y ~ x + ou(class | school)", {}),
        ("y ~ x + (1 | school)", {"control": mk.lmerControl("L-BFGS-B"), "start": {"theta": [2.0]}}),
    ],
)
@pytest.mark.filterwarnings("ignore::merkit.errors.SingularFitWarning")
def test_linear_models(formula, options):
    assert_same_fit(*both(mk.lmer, formula, **options))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("cbind(wins, trials - wins) ~ x + (1 | school)", "binomial", {"nAGQ": 7, "weights": "w"}),
        ("passed ~ x + (1 | school/class)", mk.binomial("probit"), {"nAGQ": 3}),
        ("passed ~ f + (1 | school)", "binomial", {"priors": mk.priors(fixef_sd=0.1)}),
        ("grade ~ x + (1 | school)", "cumulative", {}),
        ("y ~ x + (1 | school)", "gaussian", {}),
    ],
)
def test_generalized_models(formula, family, options):
    assert_same_fit(*both(mk.glmer, formula, family, **options))


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) + poly(z, 3) + cut(w, 3) + I(trials > median(trials)) + scale(scale(x)^2, center = 1)",
        "ns(x, 3) + bs(z, df = 5, Boundary.knots = c(1.5, 4.5)) + standardize(w) + center(trials)",
        "I((x - mean(x)) / sd(x)) + I(z / max(z) - min(x)) + I(w * var(w) / np.std(w) + sum(z) / 1e4)"
        " + cut(trials, quantile(trials, c(0, 0.4, 1)), include.lowest = TRUE)",
        "relevel(factor(f), 'c') + as.numeric(factor(trials)) + C(class, contr.sum) + poly(x, z, degree = 2)",
    ],
)
def test_transforms_learn_from_all_rows(terms):
    data = DATA.sort_values(["f", "trials", "z"], ignore_index=True)  # so that no partition is like another
    spread, local = both(mk.lmer, f"y ~ {terms} + (1 | school)", data=data, subset="z > quantile(z, 0.1)")
    assert_same_fit(spread, local)
    assert_close(spread.predict(DATA[:20], re_form="~0"), local.predict(DATA[:20], re_form="~0"))


def test_further_components():
    formulas = {"ziformula": "~ f + offset(z / 9) + (1 | school)", "dispformula": "~ z"}
    spread, local = both(mk.glmer, "inflated ~ x + (1 | school:class)", "nbinom2", **formulas)
    assert_same_fit(spread, local)
    ours, theirs = (fit.ranef(component="zi")["school"] for fit in (spread, local))
    assert_close(ours.compute().sort_index(), theirs.sort_index())
    assert_close(*(fit.emmeans("f", component="zi").to_frame() for fit in (spread, local)), 2e-5)
    assert_close(*(fit.predict(DATA[:40], "response", se_fit=True) for fit in (spread, local)), 2e-5)


def test_every_function_that_learns_is_taught():
    learners = {name for name, own in FUNCTIONS.items() if any(p.name == "memory" for p in own._parameters)}
    of_levels = {"factor", "ordered", "as.ordered", "droplevels", "relevel", "C", "dummy", "interaction"}
    assert learners - of_levels == set(TEACHERS)


def test_quantiles_are_exact():
    rng = np.random.default_rng(1)
    values = np.concatenate([rng.standard_cauchy(500), np.zeros(200), [-1e300, 5e-324, np.nan, np.inf]])
    column = RemoteColumn(OneProcess(), np.asarray, [values[:300], values[:0], values[300:]])
    shares = np.linspace(0, 1, 14)
    assert_allclose(column.quantiles(shares), np.quantile(values[:-2], shares), rtol=1e-13)


def test_partitions_may_differ_in_their_types_and_categories():
    parts = [DATA[:1000].copy(), DATA[:0].copy(), DATA[1000:2000].copy(), DATA[2000:].copy()]
    parts[0] = parts[0][parts[0]["f"] != "a"].astype({"f": "category"})
    for part in parts[1:]:
        part["f"] = pd.Categorical(part["f"], ["unused", "c", "b", "a"])
    parts[2]["school"] = parts[2]["school"].mask(parts[2].index % 50 == 0)
    parts[3]["x"] = np.nan
    meta = dd.utils.clear_known_categories(parts[0][:0])
    data = dd.from_delayed([dask.delayed(part) for part in parts], meta, verify_meta=False)
    spread, local = both(mk.lmer, "y ~ x + f + (1 | school)", data=data)
    assert list(spread.fixef().index) == ["(Intercept)", "x", "fc", "fa"]
    assert_same_fit(spread, local)
    assert_close(spread.predict(), local.predict())


def test_rare_levels_and_aliased_columns():
    data = DATA.assign(twice=2 * DATA["z"], rare=np.where(DATA.index == 2777, "once", "usual"))
    data["spike"] = 1.0 * (data.index == 1234)
    with pytest.warns(mk.RankDeficiencyWarning, match="twice") as given:
        spread, local = both(mk.lmer, "y ~ z + twice + rare + spike + (1 | school)", data=data)
    assert len(given) == 2
    assert_same_fit(spread, local)
    assert_close(spread.emmeans("rare").to_frame(), local.emmeans("rare").to_frame(), 1e-5)
    data.loc[[1234, 2777], "count"] = 4
    spread, local = both(mk.glmer, "count ~ rare + spike + (1 | school)", "poisson", data=data)
    assert_same_fit(spread, local)
    assert_close(spread.predict(se_fit=True), local.predict(se_fit=True), 2e-5)


def test_more_shards_than_groups():
    data = DATA.assign(region=DATA["school"] % 3, y=DATA["y"] + DATA["school"] % 3)
    spread, local = both(mk.lmer, "y ~ x + (1 | region)", data=divided(data, 7))
    assert_same_fit(spread, local)
    new = data[:30].assign(region=np.arange(30))
    options = {"allow_new_levels": True, "se_fit": True}
    assert_close(spread.predict(new, **options), local.predict(new, **options))
    assert_close(spread.residuals(), local.residuals())


def test_a_singular_fit():
    data = DATA.assign(y=np.cos(np.arange(len(DATA))) + DATA["z"])
    data["y"] -= data.groupby("school")["y"].transform("mean")
    with pytest.warns(mk.SingularFitWarning):
        spread, local = both(mk.lmer, "y ~ 1 + (1 | school)", data=data)
    assert spread.isSingular()
    assert spread.isSingular(1e-3)
    assert_allclose(spread.vcov(), local.vcov(), rtol=1e-6)


def test_separation_is_that_of_all_the_rows():
    data = DATA.assign(rare=DATA.index % 100 == 0)
    data.loc[data["rare"], "passed"] = 0
    with pytest.warns(mk.SeparationWarning, match="no finite estimate of rareTRUE.*judged on a sample"):
        assert not mk.glmer("passed ~ rare + (1 | school)", divided(data), "binomial").converged
    data.loc[2900, "passed"] = 1
    assert_same_fit(*both(mk.glmer, "passed ~ rare + (1 | school)", "binomial", data=data))


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.confint("Wald"),
        lambda fit: fit.glance(),
        lambda fit: fit.vif(),
        lambda fit: fit.anova(1),
        lambda fit: fit.anova(2),
        lambda fit: fit.anova(3),
        lambda fit: fit.hypothesis(["x = 0.1", "fb = fc"]),
        lambda fit: fit.emmeans("f", type="response").to_frame(),
        lambda fit: fit.emmeans("1", weights="proportional", at={"z": 2}).to_frame(),
        lambda fit: fit.emmeans("f", component="response").pairs(),
        lambda fit: fit.emtrends("f", var="x").to_frame(),
        lambda fit: mk.model_table(fit).to_frame(),
    ],
)
def test_wald_inference(linear, counts, ask):
    for pair in (linear, counts):
        ours, theirs = (pd.DataFrame(ask(fit)) for fit in pair)
        tests = [name for name in theirs if str(name).startswith(("Pr(", "p.value"))]
        assert_close(ours.drop(columns=tests), theirs.drop(columns=tests), 2e-5)


def test_answers_by_row_are_lazy_and_in_the_order_of_the_data(linear, counts):
    for spread, local in (linear, counts):
        lazy = spread.predict(type="response", se_fit=True)
        assert isinstance(lazy, dd.DataFrame)
        assert lazy.divisions == divided(DATA).divisions
        assert_close(lazy, local.predict(type="response", se_fit=True), 1e-5)
        assert_close(spread.fitted(), local.fitted())
        assert_close(spread.residuals("pearson"), local.residuals("pearson"))
        for name, modes in spread.ranef().items():
            assert_close(modes.compute().sort_index(), local.ranef()[name].sort_index())


def test_new_rows_find_their_modes(linear):
    spread, local = linear
    new = DATA[:90].assign(school=[*DATA["school"][:87], 999, 1000, np.nan]).set_axis(np.arange(90) // 2)
    for options in (
        {"interval": "prediction", "weights": 2},
        {"re_form": "~(1 | school)"},
        {"re_form": "~0"},
    ):
        expected = local.predict(new, allow_new_levels=True, **options)
        assert_close(spread.predict(divided(new), allow_new_levels=True, **options), expected)
        assert_close(spread.predict(new, allow_new_levels=True, **options), expected)
    as_text = DATA[:40].astype({"school": str})
    assert_close(spread.predict(as_text), local.predict(as_text))
    with pytest.raises(mk.DataError, match="which the model was not fitted to"):
        spread.predict(new)


def test_a_class_is_not_looked_for_in_another_school(counts):
    spread, local = counts
    assert_close(spread.predict(DATA[:50]), local.predict(DATA[:50]))
    with pytest.raises(mk.DataError, match=r"'room' has the level .* within school"):
        spread.predict(DATA[:50].assign(school=7))
    with pytest.raises(mk.DataError, match="write the nesting out"):
        spread.predict(DATA[:50], allow_new_levels=True)


@pytest.mark.parametrize("re_form", [None, "~0"])
def test_an_argument_of_predict_may_not_learn_from_each_partition(counts, re_form):
    (spread, local), new = counts, DATA[:90].sort_values("z", ignore_index=True)
    for role in ("offset", "weights"):
        with pytest.raises(mk.DataError, match=rf"In {role}, mean\(z\) depends on all the new rows"):
            spread.predict(divided(new), re_form=re_form, **{role: "z / mean(z)"})
    options = {"re_form": re_form, "offset": "log(z / 3)"}
    assert_close(spread.predict(divided(new), **options), local.predict(new, **options))


def test_a_glmms_errors_are_the_same_once_the_search_has_no_step_left():
    fits = both(mk.glmer, "passed ~ x + f + (x | school)", "binomial")
    ours, theirs = (np.sqrt(np.diag(fit.update(start=fit).vcov())) for fit in fits)
    assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("ends", ["c()", "2", "c(1, 3, 5)"])
def test_bad_boundary_knots_are_refused_as_in_one_process(ends):
    with pytest.raises(mk.FormulaError, match="needs two different boundary knots"):
        mk.lmer(f"y ~ ns(z, 3, Boundary.knots = {ends}) + (1 | school)", divided(DATA))


def test_update_and_likelihood_ratio_tests(counts):
    ours, theirs = (mk.anova(fit, fit.update(". ~ . - f")) for fit in counts)
    assert_close(pd.DataFrame(ours), pd.DataFrame(theirs))
    other = counts[0].update(data=divided(DATA.assign(count=DATA["count"] + (DATA.index == 1500))))
    with pytest.raises(mk.DataError, match="different rows, responses or weights"):
        mk.anova(counts[0], other)


def test_refitting_by_maximum_likelihood(linear):
    assert_same_fit(*(fit.refitML() for fit in linear))


def test_no_method_answers_from_the_sample(linear, counts, tmp_path):
    """Even past its own refusal, an ordinary fit's method agrees with the local fit or finds no rows."""
    needed = {"save": [tmp_path / "fit"], "getME": ["Z"], "hypothesis": ["x = 0"], "emmeans": ["f"]}
    skipped = ("update", "emtrends", "plot_predictions", "plot_fixef", "plot_smooths")
    for spread, local in (linear, counts):
        for name, method in inspect.getmembers(mk.MerMod, inspect.isfunction):
            if name.startswith("_") or name in skipped:
                continue
            try:
                answer = method(spread, *needed.get(name, ()))
            except mk.MerkitError:
                continue
            expected = method(local, *needed.get(name, ()))
            if isinstance(answer, pd.DataFrame | pd.Series):
                assert_close(pd.DataFrame(answer), pd.DataFrame(expected), 1e-2)
            elif np.isscalar(answer):
                assert answer == pytest.approx(expected)
            else:
                assert name in ("VarCorr", "rePCA", "summary", "emmeans", "refitML")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.simulate(),
        lambda fit: fit.confint(),
        lambda fit: fit.r2(),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.plot_predictions("x"),
        lambda fit: fit.getME("X"),
        lambda fit: fit.vcov(type="CR1"),
        lambda fit: fit.summary("Kenward-Roger"),
        lambda fit: fit.tidy(effects="ran_vals"),
        lambda fit: mk.bootMer(fit, mk.MerMod.fixef, 2),
        lambda fit: mk.anova(fit, fit),
        lambda fit: mk.power(fit, coef="x", nsim=2),
        lambda fit: mk.diagnostics.compare_intervals(fit, "profile"),
    ],
)
def test_what_needs_the_rows_is_refused(linear, ask):
    with pytest.raises(mk.FitError, match="needs all the rows in one place"):
        ask(linear[0])


def test_a_pickled_fit_keeps_what_needs_no_cluster(linear):
    copy = pickle.loads(pickle.dumps(linear[0]))
    assert str(copy.summary()) == str(linear[0].summary())
    assert_close(copy.predict(DATA[:9], re_form="~0"), linear[1].predict(DATA[:9], re_form="~0"))
    with pytest.raises(mk.FitError, match="stayed on the cluster"):
        copy.predict()


def test_one_stray_row_makes_terms_crossed():
    data = DATA.copy()
    data.loc[2999, "room"] = data.loc[0, "room"]
    with pytest.raises(mk.DataError, match="crossed: 1 level of room lies in more than one level of school"):
        mk.lmer("y ~ (1 | room) + (1 | school)", divided(data))
    assert mk.lmer(
        "y ~ (1 | room) + (1 | school)", divided(data), subset="z != " + repr(data["z"].iloc[-1].item())
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | school) + (1 | class)", {}, "crossed"),
        ("y ~ s(x) + (1 | school)", {}, "smooth s.x. are random effects that all groups share"),
        ("y ~ ou(z | 1)", {}, "correlates all the rows"),
        ("y ~ x", {}, "no random term"),
        ("y ~ xx + (1 | school)", {}, "no column 'xx'"),
        ("y ~ poly(class, 3) + (1 | school)", {}, "more than 3 distinct values, and there are 3"),
        ("y ~ scale(f) + (1 | school)", {}, "Expected numbers"),
        ("y ~ (1 | school)", {"weights": np.ones(3000)}, "a column's name or an expression"),
        ("y ~ (1 | school)", {"weights": "z - 1.002"}, "weights are negative"),
        ("y ~ (1 | school)", {"subset": "z > 9"}, "No rows are left"),
        ("y ~ x + (1 | school)", {"na_action": "fail"}, "'x' is missing in"),
        ("y ~ (1 | school)", {"relmat": {"school": np.eye(2)}}, "relmat correlates"),
        ("y ~ (1 | school)", {"dispformula": "~ f"}, "with dispformula they do not"),
        ("y ~ (1 | school)", {"control": mk.glmerControl(solver="iterative")}, "has none"),
        ("passed ~ (1 | school)", {"family": "binomial", "nAGQ": 0}, "nAGQ=0"),
        ("y ~ (1 | school)", {"dispformula": "~ (1 | school)", "nAGQ": 0}, "nAGQ=0"),
        ("I(count - 9 * (y > 5)^3 * count) ~ (1 | school)", {"family": "poisson"}, "count of 0 or more"),
    ],
)
def test_refused_models(formula, options, message):
    with pytest.raises(mk.MerkitError, match=message):
        mk.glmer(formula, divided(DATA), **{"family": "gaussian", **options})


def test_data_that_change_during_the_fit_are_refused(monkeypatch):
    total, calls = criterion.Sum._total, []

    def with_rows_lost(self, points):
        calls.append(points)
        self._shards = self._shards[: 3 if len(calls) < 3 else 2]
        return total(self, points)

    monkeypatch.setattr(criterion.Sum, "_total", with_rows_lost)
    with pytest.raises(mk.FitError, match="had 3,000 rows"):
        mk.lmer("y ~ (1 | school)", divided(DATA))


def test_other_functions_say_what_takes_a_dask_frame():
    with pytest.raises(mk.DataError, match="Only glmer and lmer"):
        mk.glm("y ~ x", divided(DATA))


def test_a_warning_about_rows_comes_once():
    with pytest.warns(mk.DataWarning, match=r"log\(x\) is undefined .* one shard") as given:
        mk.lmer("y ~ log(x) + (1 | school)", divided(DATA))
    assert len(given) == 1
