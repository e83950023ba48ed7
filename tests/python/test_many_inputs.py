"""What `fit_many` takes, what it makes of bad columns, and how it shares out the work."""

import os
import tracemalloc
import warnings

import joblib
import merkit as mk
import numpy as np
import pandas as pd
import pytest
from many_cases import DATA, N, alone, assert_same, quietly, responses
from merkit.inference.many import shared_model
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

FORMULA = "y ~ x + f + (1 | g)"
COUNTS = responses("counts", 3)
NAMES = ["a", "b", "c"]
FRAME = pd.DataFrame(COUNTS, columns=NAMES)


def many(Y=COUNTS, formula=FORMULA, data=DATA, family="poisson", **options):
    return mk.fit_many(formula, data, Y, family, **options)


def changed(rows, value, y=COUNTS[:, 0]):
    y = y.copy()
    y[rows] = value
    return y


class OnDisk:
    """An array that can only be sliced, as those of h5py and Zarr are."""

    def __init__(self, values):
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def __getitem__(self, key):
        return self._values[key]


CONTAINERS = {
    "integers": lambda: COUNTS.astype(np.uint16),
    "Fortran": lambda: np.asfortranarray(COUNTS, np.float32),
    "objects": lambda: COUNTS.astype(object),
    "lists": COUNTS.tolist,
    "csr": lambda: sparse.csr_matrix(COUNTS),
    "coo array": lambda: sparse.coo_array(COUNTS.astype(int)),
    "sliced": lambda: OnDisk(COUNTS),
    "frame": lambda: FRAME,
    "mixed frame": lambda: FRAME.astype({"a": "Int64", "b": object, "c": pd.SparseDtype(float, 0)}),
    "dict": lambda: FRAME.to_dict("list"),
    "polars": lambda: pytest.importorskip("polars").DataFrame(FRAME.to_dict("list")),
    "arrow": lambda: pytest.importorskip("pyarrow").table(FRAME.to_dict("list")),
    "dask": lambda: pytest.importorskip("dask.array").from_array(COUNTS, (50, 2)),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_table(kind, monkeypatch):
    if kind == "dask":  # another test's closed client may still be named as the scheduler
        monkeypatch.setitem(pytest.importorskip("dask").config.config, "scheduler", "synchronous")
    assert_frame_equal(many(CONTAINERS[kind](), names=NAMES), many(FRAME), check_exact=True)


def test_masked_and_nullable_values_are_missing():
    Y = np.column_stack([changed([2, 9], np.nan)])
    expected = many(Y)
    assert set(expected.nobs) == {N - 2}
    for given in (
        np.ma.array(np.nan_to_num(Y).astype(int), mask=np.isnan(Y)),
        pd.DataFrame(Y).astype("Int64"),
    ):
        assert_frame_equal(many(given), expected)
    with pytest.warns(mk.DataWarning, match="fill value is NaN"):
        assert_frame_equal(many(pd.DataFrame(Y).astype(pd.SparseDtype(float))), expected)


def test_responses_may_be_columns_of_the_data_which_a_dot_leaves_out():
    data = DATA[["x", "f", "g"]].join(FRAME)
    assert_frame_equal(many(NAMES, "~ . - g + (1 | g)", data), many(FRAME))
    assert_frame_equal(many("a", data=data), many(FRAME.a))
    formula = "I(y + c) ~ b + (1 | g)"  # responses that the formula reads stay in the data
    assert_frame_equal(many(NAMES, formula, data), many(FRAME, formula, data))


def test_a_left_side_that_the_data_have_is_replaced():
    data = DATA.assign(y=np.nan)
    assert_frame_equal(many(data=data), many(formula="~ x + f + (1 | g)"))
    assert_frame_equal(many(formula="y ~ . - g + (1 | g)", data=data[["y", "x", "f", "g"]]), many())


def test_labels_keep_their_type_and_order():
    columns = pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("b", 1)])
    assert list(many(FRAME.set_axis(columns, axis=1), terms="x").response) == list(columns)


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    data = pd.DataFrame({"g": np.arange(20_000) % 10})
    Y = sparse.hstack([sparse.csr_matrix((len(data), 999)), sparse.csr_matrix(data % 3 * 1.0)], "csr")
    options = {"control": mk.glmerControl(threads=2), "progress": False}
    tracemalloc.start()
    table = quietly(many, Y, "~ (1 | g)", data, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.error.isna().tolist() == [False] * 999 + [True]
    assert peak < 8 * Y.shape[0] * Y.shape[1] / 10


def test_rows_that_the_formula_drops_are_dropped_from_the_responses():
    data = DATA.assign(x=changed([0, 50], np.nan, DATA.x.to_numpy())).set_axis(np.arange(N)[::-1] * 3)
    used = (data.x.notna() & (data.time < 7)).to_numpy()
    Y = COUNTS.copy()
    Y[~used] = -1
    Y[1, 2] = np.nan
    table = many(Y, data=data, subset="time < 7")
    for column, y in enumerate(Y.T):
        assert_same(table[table.response == column], alone(FORMULA, y[used], "poisson", data[used]), 1e-5)
    for given in (Y[used], pd.DataFrame(Y, data.index), pd.DataFrame(Y, data.index)[used]):
        assert_frame_equal(many(given, data=data, subset="time < 7"), table)


def test_rows_whose_labels_disagree_are_refused():
    data = DATA.set_axis([f"s{row}" for row in range(N)])
    assert_frame_equal(many(FRAME, data=data), many(FRAME))
    with pytest.raises(mk.DataError, match="another order"):
        many(FRAME.set_axis(data.index[::-1]), data=data)
    with pytest.raises(mk.DataError, match="in other rows"):
        many(FRAME.set_axis([*data.index[1:], "new"]), data=data)
    with pytest.raises(mk.DataError, match="in other columns"):
        many(FRAME, weights=FRAME[NAMES[::-1]])


def test_the_series_of_a_dict_keep_their_labels():
    assert_frame_equal(many(dict(FRAME)), many(FRAME))
    with pytest.raises(mk.DataError, match="The response 'b' has the data's index in another order"):
        many({"a": FRAME.a, "b": FRAME.b.sort_values()})


def test_a_matrix_of_weights_must_follow_the_responses_names_and_numbers():
    weights = pd.DataFrame(COUNTS + 1)
    expected = many(names=NAMES, weights=COUNTS + 1)
    for given in (weights, weights.set_axis(NAMES, axis=1)):
        assert_frame_equal(many(names=NAMES, weights=given), expected)
    with pytest.raises(mk.DataError, match="in other columns"):
        many(names=NAMES, weights=weights.set_axis(NAMES[::-1], axis=1))
    with pytest.raises(mk.DataError, match="in other columns"):
        many(pd.DataFrame(COUNTS), weights=weights[[2, 0, 1]])


@pytest.mark.parametrize(
    ("role", "text"),
    [("subset", "y > 0"), ("weights", "1 / (y + 1)"), ("offset", "log1p(y)"), ("dispformula", "~ sqrt(y)")],
)
def test_no_argument_takes_the_datas_column_for_each_response(role, text):
    options = {"data": DATA.assign(y=COUNTS[::-1, 0]), "family": "nbinom2", role: text}
    with pytest.raises(mk.DataError, match=f"y stands for each response, so {role} cannot use it"):
        many(**options)
    unnamed, renamed = (quietly(many, formula=left + FORMULA[1:], **options) for left in ("", "gene"))
    assert_frame_equal(unnamed, renamed)


@pytest.mark.parametrize("term", ["(0 + f | g)", "(f | g)", "diag(f | g)", "cs(0 + f | g)"])
def test_a_response_that_lacks_a_level_of_a_random_slope_is_an_error(term):
    y = responses("real", 1)[:, 0]
    Y = np.column_stack([changed(DATA.f == "a", np.nan, y), changed(DATA.time == 0, np.nan, y)])
    table = quietly(many, Y, f"~ x + {term}", family="gaussian", test=None)
    assert "cannot determine every variance" in table.error[0]
    assert table.error[1] is None


def test_a_time_that_a_response_lacks_stays_a_step_of_its_series():
    y, formula = responses("real", 1)[:, 0], "y ~ x + ar1(0 + factor(time) | g)"
    table = many(changed(DATA.time == 3, np.nan, y), formula, family="gaussian", test=None)
    weighted = alone(formula, y, weights=1.0 * (DATA.time != 3))
    assert_allclose(table.logLik[0], weighted.logLik(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "family", "options"),
    [
        ("real", "gaussian", {"subset": "time > 0", "weights": "w"}),
        ("counts", "poisson", {"offset": "log(w)"}),
        ("counts", "truncated_poisson", {}),
        ("positive", mk.Gamma("log"), {}),
        ("unit", "beta_family", {}),
        ("binary", "binomial", {}),
        ("binary", "binomial", {"weights": "size"}),
    ],
)
def test_screening_a_batch_is_the_same_as_reading_each_response(kind, family, options, monkeypatch):
    y = responses(kind, 1)[:, 0] + (family == "truncated_poisson")
    odd = [changed(9, value, y) for value in (-1, 0, 0.37, 1, 2, 2.5, np.nan, np.inf, -np.inf)]
    Y = np.column_stack([y, *odd, np.ones(N), changed(0, 0, np.ones(N))])
    screen, passed = shared_model.are_ordinary, []
    monkeypatch.setattr(shared_model, "are_ordinary", lambda *own: passed.append(screen(*own)) or passed[-1])
    table = quietly(many, Y, family=family, **options)
    assert passed[0][0]
    monkeypatch.setattr(shared_model, "can_screen", lambda template: False)
    assert_frame_equal(table, quietly(many, Y, family=family, **options), check_exact=True)


BAD = {
    "zeros": (np.zeros(N), "is constant"),
    "constant": (np.full(N, 3.0), "is constant"),
    "missing": (np.full(N, np.nan), "No rows are left"),
    "negative": (changed(5, -1), "is -1 in row 5"),
    "infinite": (changed(7, np.inf), r"infinite \(inf\) in row 7"),
    "lost level": (changed(DATA.f == "a", np.nan), "cannot determine 'fc'"),
    "one group": (changed(DATA.g != "g03", np.nan), "only the level 'g03'"),
    "few rows": (changed(np.arange(N) % 24 > 0, np.nan), "only 4 rows, for a model with 5"),
    "text": (DATA.f, "factor or text"),
}


@pytest.mark.parametrize("test", ["Wald", "anova", "LRT", None])
def test_bad_columns_get_errors_and_leave_the_rest_alone(test):
    frame = pd.DataFrame({name: y for name, (y, _) in BAD.items()}).join(FRAME)
    frame = frame[[*list(BAD)[:5], "a", *list(BAD)[5:], "b", "c"]]
    with pytest.warns(mk.DataWarning, match="9 of 12 responses could not be fitted.*'zeros'") as caught:
        table = many(frame, test=test)
    assert len(caught) == 1 and caught[0].filename == __file__
    for name, (_, cause) in BAD.items():
        rows = table[table.response == name]
        assert rows.error.str.contains(cause).all(), rows.error.iloc[0]
        assert not rows.converged.any() and rows.select_dtypes(float).isna().all(axis=None)
    assert_frame_equal(table[table.error.isna()].reset_index(drop=True), many(FRAME, test=test))


def test_a_table_of_nothing_but_errors_has_the_usual_columns():
    with pytest.warns(mk.DataWarning, match="2 of 2"):
        table = many(np.zeros((N, 2)))
    assert_frame_equal(table.iloc[:0], many().iloc[:0])


def test_missing_values_may_be_errors():
    with pytest.warns(mk.DataWarning, match="1 of 2"):
        table = many(np.column_stack([changed(4, np.nan), COUNTS[:, 0]]), na_action="fail", terms="x")
    assert "is missing in row 4" in table.error[0] and table.error[1] is None


def test_a_response_that_is_fitted_exactly_has_no_test():
    Y = np.column_stack([2 * DATA.x, DATA.g.str[1:].astype(float), responses("real", 1), 1e200 * DATA.w])
    table = quietly(mk.fit_many, FORMULA, DATA, Y, terms="x")
    assert table["p.value"].notna().tolist() == [False, False, True, False]
    assert "does not vary within any level" in table.error[1]


def test_warnings_about_values_are_gathered_into_one():
    with pytest.warns(mk.DataWarning, match="3 of 3 responses drew a warning") as caught:
        table = many(COUNTS + 0.5)
    assert len(caught) == 1 and table.message.str.contains("not a whole number").all()
    with pytest.warns(mk.DataWarning, match=r"sqrt\(y\) is undefined in row 3"):
        assert set(many(changed(3, -1), "sqrt(y) ~ x + (1 | g)", family="gaussian").nobs) == {N - 1}


def test_a_caveat_on_the_tests_is_given_once():
    with pytest.warns(mk.DataWarning, match="3 of 3 responses drew a warning.*only 6 clusters") as caught:
        table = many(formula="~ x + (1 | h)", family="gaussian", vcov="CR1")
    assert len(caught) == 1 and table["p.value"].notna().all()


def test_separation_has_no_wald_test_and_keeps_its_likelihood_ratio():
    Y = np.column_stack([changed(DATA.f == "c", 0), COUNTS[:, 1]])
    for test in ("Wald", "anova", "LRT"):
        with pytest.warns(mk.SeparationWarning, match="1 of 2 responses"):
            table = many(Y, test=test)
        rows = table[table.response == 0]
        assert table.separated.tolist() == (table.response == 0).tolist() == (~table.converged).tolist()
        assert rows.message.str.contains("every row with f = 'c'").all() and rows["std.error"].isna().all()
        assert rows["p.value"].isna().tolist() == [test != "LRT"] * len(rows)
    assert_allclose(rows.statistic, quietly(alone(FORMULA, Y[:, 0], "poisson").drop1).LRT.iloc[1:], rtol=1e-6)


def test_an_infinite_variance_has_no_test_at_all():
    for test in ("Wald", "LRT"):
        with pytest.warns(mk.SeparationWarning, match="only successes or only failures"):
            table = many((DATA.g < "g05").to_numpy(), family="binomial", test=test)
        assert table.separated.all() and table["p.value"].isna().all()


def test_a_coefficient_on_a_boundary_has_no_test_and_the_others_do():
    y = np.random.default_rng(0).binomial(4, 0.4, N)
    with pytest.warns(mk.ConvergenceWarning, match="could not be tested.*no excess zeros"):
        assert many(y, ziformula="~ 1", component="zi")["p.value"].isna().all()
    assert many(y, ziformula="~ 1")["p.value"].notna().all()


@pytest.mark.parametrize("test", ["Wald", "anova", "LRT"])
def test_a_search_that_stops_short_has_no_test(test):
    with pytest.warns(mk.ConvergenceWarning, match="3 of 3 responses did not converge"):
        table = many(test=test, control=mk.glmerControl(optCtrl={"maxfun": 2}))
    assert table["p.value"].isna().all() and not table.converged.any() and table.error.isna().all()


def test_a_singular_fit_is_marked_and_tested_without_a_warning():
    y = DATA.x.to_numpy() + np.tile([1.0, -1.0], N // 2)
    table = mk.fit_many(FORMULA, DATA, y)
    assert table.singular.all() and table.message.str.startswith("Singular fit").all()
    assert_same(table, alone(FORMULA, y))


@pytest.mark.parametrize(("kind", "family"), [("counts", "nbinom2"), ("binary", "binomial")])
def test_rare_events_get_the_verdicts_of_separate_fits(kind, family):
    Y = responses(kind, 40) * (np.random.default_rng(5).random((N, 40)) < 0.06)
    table = quietly(many, Y, family=family, terms="x")
    assert 5 < table.separated.sum() < 35
    for row, y in zip(table.itertuples(), Y.T, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = mk.glmer(FORMULA, DATA.assign(y=y), family)
            except mk.DataError as error:
                assert row.error == str(error)
                continue
        assert (row.converged, row.singular) == (fit.converged, fit.isSingular())
        assert row.message == " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": COUNTS.T}, "Transpose"),
        ({"Y": COUNTS[1:]}, "95 rows"),
        ({"Y": COUNTS[:, :0]}, "no columns"),
        ({"Y": np.ones((N, 2, 2))}, "shape"),
        ({"Y": None}, "NoneType"),
        ({"Y": ["x", "nope"]}, "no column 'nope'"),
        ({"names": ["a"]}, "1 labels"),
        ({"weights": np.ones((N, 2))}, "2 columns"),
        ({"trials": "size"}, "binomial"),
        ({"trials": "size", "family": "binomial", "formula": "cbind(y, 3) ~ (1 | g)"}, "Give one"),
        ({"formula": "cbind(y, z) ~ (1 | g)"}, "are not columns"),
        ({"formula": "cbind(time, size - time) ~ (1 | g)"}, "all in the data"),
        ({"formula": "log(x) ~ x + (1 | g)"}, "cannot be a predictor"),
        ({"formula": "lgo(y) ~ x + (1 | g)"}, "lgo"),
        ({"formula": "~ x + (1 | g) + (1 | h)", "nAGQ": 5}, "nAGQ"),
        ({"formula": "~ (1 | g)", "test": "LRT"}, "test=None"),
        ({"formula": "~ x * f + (1 | g)", "test": "LRT", "terms": "x"}, "list them together"),
        ({"test": "score"}, "test, unless"),
        ({"terms": "z"}, "not one of the fixed effects"),
        ({"terms": "fb", "test": "LRT"}, "A term must be"),
        ({"terms": [["x", "f"]]}, "together"),
        ({"component": "zi"}, "no ziformula"),
        ({"REML": True}, "linear models alone"),
        ({"REML": True, "family": "gaussian", "test": "LRT"}, "cannot be compared"),
        ({"REML": False, "family": "gaussian", "ddf": "Kenward-Roger"}, "need REML"),
        ({"priors": mk.priors(2), "test": "LRT"}, "Penalized"),
        ({"vcov": "CR1", "test": "LRT"}, "Wald test"),
        ({"family": "nbinom1", "nAGQ": 0}, "nAGQ=0"),
        ({"start": {"sigma": 1}}, "start"),
        ({"relmat": {"herd": pd.DataFrame(np.eye(2))}}, "herd"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"weight": "w"}, "weights"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_in_the_call_is_raised_at_once(options, message):
    with pytest.raises(mk.MerkitError, match=message):
        many(**options)


def mixed_bag():
    Y = responses("counts", 40)
    Y[:, 3], Y[:9, 20], Y[DATA.f == "b", 31] = 0, np.nan, 0
    offsets = np.random.default_rng(0).normal(0, 0.2, Y.shape)
    return {
        "Y": sparse.csr_matrix(Y),
        "offset": offsets,
        "formula": "I(2 * y) ~ x + f + (1 | g)",
        "test": "LRT",
    }


def test_threads_and_workers_do_not_change_the_table():
    expected = quietly(many, **mixed_bag(), control=mk.glmerControl(threads=1))
    for options in ({"control": mk.glmerControl(threads=3)}, {"n_jobs": 2}):
        assert_frame_equal(quietly(many, **mixed_bag(), **options), expected, check_exact=True)


def test_a_dask_cluster_does_the_work_and_gives_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed")

    class Traced(mk.poisson):
        def _to_core(self, has_zi=False):
            (tmp_path / str(os.getpid())).touch()
            return super()._to_core(has_zi)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers = set(client.run(os.getpid).values())
        table = quietly(many, **mixed_bag(), family=Traced)
        related = {"family": "gaussian", "formula": "~ s(x, k = 5) + ou(time | g)", "test": "anova"}
        related_table = quietly(many, **related)
    assert {int(path.name) for path in tmp_path.iterdir()} == workers | {os.getpid()}
    assert_frame_equal(table, quietly(many, **mixed_bag()), check_exact=True)
    assert_frame_equal(related_table, quietly(many, **related), check_exact=True)
