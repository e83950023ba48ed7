"""weights, offset and subset: as expressions, as private copies, and as things that are none of those."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from merkit.errors import DataError, DataWarning
from merkit.formula import argument_columns, as_table, build_design, numeric_argument, own_argument
from numpy.testing import assert_allclose, assert_array_equal

N = np.arange(1.0, 7)
DATA = pd.DataFrame(
    {"y": N % 4, "n": N, "v": 2 * N, "site": list("abc") * 2, "v-n": 7.0}, index=list("uvwxyz")
)


def test_expressions():
    design = build_design("y ~ 1", DATA, weights="1/v", offset="np.log(n)", subset="n > 1 & site != 'a'")
    assert_array_equal(design.rows, [1, 2, 4, 5])
    assert_allclose(design.weights, 0.5 / N[design.rows])
    assert_allclose(design.offset, np.log(N[design.rows]))


def test_a_column_of_that_name_comes_first():
    design = build_design("y ~ 1", DATA, weights="v-n", offset="v - n")
    assert (design.weights.tolist(), design.offset.tolist()) == ([7] * 6, N.tolist())
    assert argument_columns("v-n", design.table) == ["v-n"]
    assert argument_columns("v - n * pi/v", design.table) == ["v", "n"]
    with pytest.raises(DataError, match="no column 'v-n'"):
        numeric_argument("v-n", "weights", as_table(DATA[["v", "n"]]), design.spec.state)


def test_new_data_keep_what_an_expression_learned():
    design = build_design("y ~ 1", DATA, offset="n - mean(n)")
    assert numeric_argument("n - mean(n)", "offset", as_table({"n": [10]}), design.spec.state) == [6.5]


def test_rows_that_an_expression_loses_are_reported():
    with pytest.warns(DataWarning, match="offset is undefined in row 'u'"):
        assert build_design("y ~ 1", DATA, offset="sqrt(n - 2)").n == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": "log(N)"}, "In offset.*Did you mean 'n'"),
        ({"offset": "log(T)"}, "no column 'T'"),
        ({"weights": "v n"}, "Did you mean 'v-n'"),
        ({"weights": "1/"}, "In weights: Expected a name"),
        ({"weights": ""}, "In weights"),
        ({"weights": "poly(n, 2)"}, "Expected one column"),
        ({"weights": 10**400}, "cannot be read"),
        ({"subset": "n > 1 and n < 4"}, "Write '&'"),
        ({"subset": "n + 1"}, "true or false"),
        ({"subset": "mean(n) > 1"}, "true or false"),
    ],
)
def test_bad_text(options, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ 1", DATA, **options)


@pytest.mark.parametrize("role", ["weights", "offset", "subset"])
@pytest.mark.parametrize(
    "given",
    [
        (n for n in N),
        set(N),
        dict(enumerate(N)),
        DATA,
        len,
        b"n",
        1j,
        [len] * 6,
        [[1], [2, 3]],
        np.zeros(6, "i,i"),
    ],
    ids=lambda given: type(given).__name__,
)
def test_things_that_are_no_argument(given, role):
    with pytest.raises(DataError, match=role):
        own_argument(given, role)
    with pytest.raises(DataError, match=role):
        build_design("y ~ 1", DATA, **{role: given})


@pytest.mark.parametrize("wrap", [np.asarray, pl.Series, lambda a: pd.Series(a, DATA.index, copy=False)])
def test_an_own_argument_is_private(wrap):
    values = N.copy()
    own = own_argument(wrap(values), "weights")
    values[:] = 0
    assert_array_equal(build_design("y ~ 1", DATA, weights=pickle.loads(pickle.dumps(own))).weights, N)


def test_an_own_series_keeps_its_index():
    with pytest.raises(DataError, match="another order"):
        build_design("y ~ 1", DATA, weights=own_argument(DATA["n"][::-1], "weights"))
