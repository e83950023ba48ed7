"""Matrices, names, random terms and updates, against the values that data/formula_cases.R recorded."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from merkit.formula import build_design, parse_formula, update_formula
from numpy.testing import assert_allclose, assert_array_equal
from rdata import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::merkit.errors.RankDeficiencyWarning")

CASES = json.loads(gzip.decompress((FOLDER / "formula_cases.json.gz").read_bytes()))


def frame(name):
    table = pd.DataFrame(CASES[name])
    for column, levels in CASES["levels"].items():
        table[column] = pd.Categorical(table[column], categories=levels, ordered=column == "o")
    return table


TRAIN, FRESH = frame("train"), frame("fresh")


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.get("formula") or case["result"])


def matrix(entries, rows):
    return np.array(entries, dtype=float).reshape(len(entries) // rows, rows).T


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)


@each(CASES["fixed"])
def test_fixed_effects(case):
    design = build_design(case["formula"], TRAIN)
    assert str(parse_formula(case["formula"])) == case["deparsed"]
    assert list(design.term_labels) == case["terms"]
    assert list(design.x_names) == case["names"]
    assert list(design.dropped) == case["dropped"]
    assert list(design.assign) == case["assign"]
    assert list(design.index) == list(design.frame().index) == case["rows"]
    assert design.X.flags.f_contiguous
    assert_close(design.X, matrix(case["X"], design.n))
    if "offset" in case:
        assert_close(design.offset, case["offset"])
    else:
        assert design.offset is None


@each(CASES["fixed"])
def test_one_training_row_is_coded_as_it_was_in_training(case):
    spec = pickle.loads(pickle.dumps(build_design(case["formula"], TRAIN).spec))
    row = TRAIN.iloc[case["rows"][-1]]
    new = spec.evaluate({name: [row[name]] for name in spec.variables} or {"unused": [0]})
    assert_close(new.X, matrix(case["X"], len(case["rows"]))[-1:])


@each([case for case in CASES["fixed"] if "new_X" in case])
def test_new_data(case):
    new = build_design(case["formula"], TRAIN).spec.evaluate(FRESH)
    expected = matrix(case["new_X"], len(FRESH))
    assert_array_equal(new.missing, np.isnan(expected).any(axis=1))
    assert_close(new.X, np.where(new.missing[:, None], 0, expected))


@each(CASES["random"])
def test_random_terms(case):
    design = build_design(case["formula"], TRAIN)
    again = design.spec.evaluate(TRAIN.loc[design.index[::-5]])
    assert_array_equal(again.index, design.index[::-5])
    for term, new, expected in zip(design.random, again.random, case["terms"], strict=True):
        assert (term.group, term.label) == (expected["group"], expected["label"])
        assert list(term.names) == expected["names"]
        assert list(term.levels) == expected["levels"]
        assert term.n_levels == len(expected["levels"])
        assert term.codes.dtype == new.codes.dtype == np.int32
        assert_array_equal(term.codes, expected["codes"])
        assert_array_equal(new.codes, expected["codes"][::-5])
        if expected["names"] == ["(Intercept)"]:
            assert term.values is None
        else:
            assert term.values.flags.f_contiguous
            assert_close(term.values, matrix(expected["values"], design.n))
            assert_close(new.values, matrix(expected["values"], design.n)[::-5])


@pytest.mark.filterwarnings("ignore:w is not a term:merkit.MerkitWarning")  # R is silent about it
@each(CASES["updates"])
def test_update(case):
    assert str(update_formula(case["old"], case["new"])) == case["result"]
