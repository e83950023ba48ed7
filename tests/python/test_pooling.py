"""Rubin's rules, against mice. `data/pooling.R` writes the imputations and the expected values."""

import gzip
import json
from pathlib import Path

import merkit as mk
import numpy as np
import pandas as pd
import pytest
from fit_kinds import DATA, KINDS, fit_of

MICE = json.loads(gzip.decompress((Path(__file__).parent / "data" / "pooling.json.gz").read_bytes()))
SETS = [pd.DataFrame(columns) for columns in MICE["sets"]]
FORMULA = "y ~ arm + x + (1 | g)"


@pytest.fixture(scope="module")
def fits():
    return [mk.lmer(FORMULA, data) for data in SETS]


def assert_as_mice(table, case):
    for column, expected in MICE[case].items():
        values, expected = table[column].to_numpy(), np.array(expected, dtype=float)
        if column == "p.value":  # whose relative error is the statistic's, times its square
            values, expected = np.log(values), np.log(expected)
        np.testing.assert_allclose(values, expected, rtol=1e-3, err_msg=column)


@pytest.mark.parametrize(
    ("case", "dfcom"), [("residual", "residual"), ("twenty", 20), ("satterthwaite", None)]
)
def test_an_lmm_agrees_with_mice(fits, case, dfcom):
    table = mk.pool(fits, dfcom=dfcom, level=0.9)
    assert list(table.index) == ["(Intercept)", "arm", "x"]
    assert_as_mice(table, case)


def test_a_glmm_agrees_with_mice():
    counts = (mk.glmer("count ~ arm + x + (1 | g)", data, "poisson", nAGQ=9) for data in SETS)
    assert_as_mice(mk.pool(counts, level=0.9), "poisson")


def test_a_between_group_effect_has_fewer_df_than_groups(fits):
    table = mk.pool(dict(enumerate(fits)))
    assert table.loc["arm", "df"] < 12 < mk.pool(fits, dfcom="residual").loc["arm", "df"]
    assert "5 imputations" in repr(table) and "Satterthwaite" in repr(table)


@pytest.mark.parametrize("kind", KINDS)
def test_copies_of_any_fit_lose_no_information(kind):
    fit = fit_of(kind)
    table = mk.pool([fit] * 2, ddf=None)
    np.testing.assert_allclose(table["estimate"], fit.fixef())
    np.testing.assert_allclose(table["std.error"] ** 2, np.diag(fit.vcov()))
    assert (table[["riv", "lambda", "fmi"]] == 0).all(axis=None) and np.isinf(table["df"]).all()


def test_doubtful_fits_are_named():
    assert "Singular: 2 of the 2 fits (1, 2)" in repr(mk.pool([fit_of("singular")] * 2))
    formula, data = "answer ~ z + (1 | g)", DATA.assign(z=DATA["x"] > 1)
    with pytest.warns(mk.SeparationWarning):
        separated = mk.glmer(formula, data.assign(answer=data["answer"].mask(data["z"], "yes")), "binomial")
    with pytest.warns(mk.SeparationWarning, match=r"1 of the 2 fits \(2\)"):
        mk.pool([mk.glmer(formula, data.assign(z=data["crossing"] == 1), "binomial"), separated])


def test_fits_of_different_models_are_refused():
    formula = "count ~ f + (1 | g)"
    first = mk.glmer(formula, DATA, "poisson")
    for other, message in [
        (first.update(". ~ . + x"), "formula: fit 1 has count ~ f"),
        (first.update(family=mk.poisson("sqrt")), "family: .*sqrt"),
        (first.update(subset="f != 'c'"), "fixed-effect columns"),
        (first.update(data=DATA.replace({"f": {"a": "A"}})), "levels of their factors"),
    ]:
        with pytest.raises(mk.DataError, match=message):
            mk.pool([first, other])


def test_bad_arguments(fits):
    for given, options, message in [
        (fits[0], {}, "two or more"),
        ([], {}, "no fits"),
        (SETS, {}, "needs a fit from glmer or lmer, not a DataFrame"),
        ([fits[0], fits[1].refitML()], {}, "REML, and fit 2 has ML"),
        (fits, {"dfcom": 0}, "dfcom must be a positive number"),
        (fits, {"dfcom": "mice"}, "'residual'"),
        (fits, {"level": 95}, "between 0 and 1"),
        (fits, {"levle": 0.9}, "no keyword"),
    ]:
        with pytest.raises(mk.DataError, match=message):
            mk.pool(given, **options)
