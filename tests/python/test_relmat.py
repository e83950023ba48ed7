import merkit as mk
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from related_models import HERD, PEDIGREE, A, best_log_likelihood, estimates, gls
from scipy import sparse

FORMULA = "y ~ x + (1 | animal)"
AMONG_ROWS = A.loc[HERD.animal, HERD.animal].to_numpy()
SHUFFLED = PEDIGREE.sample(frac=1, random_state=0)


def pedigree_of(rows):
    return mk.pedigree(rows.id, rows.sire, rows.dam)


def fit_with(relation, data=HERD, formula=FORMULA):
    return mk.lmer(formula, data, relmat={"animal": relation})


@pytest.fixture(scope="module")
def best():
    return best_log_likelihood(HERD, lambda a, e: a**2 * AMONG_ROWS + e**2 * np.eye(len(HERD)), [1, 1])


@pytest.mark.parametrize(
    "relation",
    [
        lambda: pedigree_of(SHUFFLED),
        lambda: A.loc[SHUFFLED.id, A.columns[::-1]],
        lambda: mk.precision(sparse.csr_matrix(np.linalg.inv(A).round(12)), A.index),
        lambda: mk.precision(pd.DataFrame(np.linalg.inv(A), A.index, A.index)),
    ],
)
def test_each_form_gives_the_dense_fit_and_modes_for_relatives_with_no_records(relation, best):
    fit = fit_with(relation())
    assert fit.logLik() == pytest.approx(best, abs=1e-5)
    sd, sigma = estimates(fit).iloc[:2]
    _, beta, scaled = gls(HERD, sd**2 * AMONG_ROWS + sigma**2 * np.eye(len(HERD)))
    assert_allclose(fit.fixef(), beta, rtol=1e-7)
    modes = sd**2 * A.loc[:, HERD.animal] @ scaled
    assert_allclose(fit.ranef()["animal"].loc[A.index.astype(str)].iloc[:, 0], modes, atol=1e-7)
    assert_allclose(fit.predict({"x": [0.0], "animal": [3]}), beta[0] + modes[3])
    assert dict(fit.ngrps()) == {"animal": 100}


def test_one_record_for_each_animal_is_enough():
    rows = HERD[HERD.visit == 0]
    among = A.loc[rows.animal, rows.animal].to_numpy()
    expected = best_log_likelihood(rows, lambda a, e: a**2 * among + e**2 * np.eye(len(rows)), [1, 1])
    assert fit_with(pedigree_of(PEDIGREE), rows).logLik() == pytest.approx(expected, abs=1e-5)


def test_slopes_are_related_too():
    fit = fit_with(pedigree_of(SHUFFLED), formula="y ~ x + (1 + x | animal)")
    Z = np.column_stack([np.ones(len(HERD)), HERD.x])
    V = AMONG_ROWS * (Z @ np.asarray(fit.VarCorr()["animal"]) @ Z.T) + fit.sigma() ** 2 * np.eye(len(HERD))
    assert fit.logLik() == pytest.approx(gls(HERD, V)[0], abs=1e-7)


def test_a_glmm_is_that_of_z_times_a_root():
    parsed = mk.glFormula("count ~ x + (1 | animal)", HERD, "poisson")
    parsed.reTrms.Zt = np.linalg.cholesky(A.iloc[20:, 20:]).T @ parsed.reTrms.Zt
    devfun = mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))
    fit = mk.glmer(parsed.formula, HERD, "poisson", relmat={"animal": pedigree_of(SHUFFLED)})
    assert fit.logLik() == pytest.approx(-mk.optimizeGlmer(devfun).fval / 2, abs=1e-5)


def test_a_relation_reaches_the_other_components():
    def deviance(sd, **options):
        parsed = mk.glFormula("count ~ x", HERD, "poisson", ziformula="~ (1 | animal)", **options)
        return mk.updateGlmerDevfun(mk.mkGlmerDevfun(parsed))([sd, 0.5, 0.3, -2])

    assert deviance(0.4, relmat={"animal": 4 * (A * 0 + np.eye(len(A)))}) == pytest.approx(deviance(0.8))


@pytest.mark.parametrize("digits", [16, 6])
def test_a_singular_matrix_works_even_when_rounded(digits):
    markers = np.random.default_rng(0).normal(size=(len(A), 30))
    G = pd.DataFrame(markers @ markers.T / 30, A.index, A.index)
    fit = fit_with(G.round(digits))
    sd, sigma = estimates(fit).iloc[:2]
    V = sd**2 * G.loc[HERD.animal, HERD.animal].to_numpy() + sigma**2 * np.eye(len(HERD))
    assert fit.logLik() == pytest.approx(gls(HERD, V)[0], abs=1e-3)


@pytest.mark.parametrize("in_data", [int, float, str, "category", "Int64"])
@pytest.mark.parametrize(("in_rows", "in_columns"), [(int, str), (str, str), (float, int)])
def test_labels_match_whatever_their_type(in_data, in_rows, in_columns, best):
    matrix = pd.DataFrame(A.to_numpy(), A.index.astype(in_rows), A.columns.astype(in_columns))
    fit = fit_with(matrix, HERD.astype({"animal": in_data}))
    assert fit.logLik() == pytest.approx(best, abs=1e-5)


def test_an_interaction_matches_by_its_labels(best):
    labels = [f"a:{number}" for number in A.index]
    relmat = {"farm:animal": pd.DataFrame(A.to_numpy(), labels, labels)}
    fit = mk.lmer("y ~ x + (1 | farm:animal)", HERD.assign(farm="a"), relmat=relmat)
    assert fit.logLik() == pytest.approx(best, abs=1e-5)
    assert_allclose(fit.predict(HERD.assign(farm="a")), fit.fitted())


@pytest.mark.parametrize(
    "rows",
    [
        SHUFFLED,
        SHUFFLED.replace(0, np.nan),
        SHUFFLED.astype("Int64").replace(0, pd.NA),
        SHUFFLED.astype(object).replace({0: None}),
        SHUFFLED.astype(str),
        SHUFFLED.astype(str).replace("0", "").astype("category"),
        SHUFFLED.astype({"sire": str, "dam": float}),
        SHUFFLED.astype({"id": str, "dam": float}).query("sire > 0"),
        SHUFFLED.astype({"sire": str}).query("id > 20"),
        pd.concat([SHUFFLED, PEDIGREE.iloc[::3]]),
    ],
)
def test_pedigrees_are_read_however_they_are_written(rows):
    found = pedigree_of(rows).to_frame().rename(index=int, columns=int)
    assert len(found) >= 110
    assert_allclose(found, A.loc[found.index, found.columns], atol=1e-12)


def test_inbreeding_of_selfing_and_of_ids_from_zero():
    found = mk.pedigree([2, 1, 0], [1, 0, None], [1, 0, -1]).inbreeding()
    assert found.to_dict() == pytest.approx({0: 0, 1: 0.5, 2: 0.75})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ((list("dabc"), list("abca"), [None] * 4), "loop: 'a' is its own ancestor .'a' -> 'b' -> 'c' -> 'a'"),
        (([0, 1], [0, 0], [0, 0]), "'0' is an id, it cannot also stand for an unknown"),
        (
            (["a", "a"], ["s", "t"], ["d", "d"]),
            "rows for 'a' that disagree: sire 's' with dam 'd', and sire 't'",
        ),
        ((["a", None], [0, 0], [0, 0]), "id is missing at position 1"),
        (([1, 2], [0], [0, 0]), r"lengths \[2, 1, 2\]"),
        (("id", "sire", "dam"), "must be a column of labels"),
    ],
)
def test_a_faulty_pedigree_is_refused_by_name(columns, message):
    with pytest.raises(mk.DataError, match=message):
        mk.pedigree(*columns)


def test_another_word_for_unknown_is_noticed():
    with pytest.warns(mk.DataWarning, match="'unknown' has no row, and is both a sire and a dam"):
        mk.pedigree(["a", "b"], ["unknown", "a"], ["unknown", "unknown"])


def changed(value, *places):
    matrix = A.copy()
    for place in places:
        matrix.loc[place] = value
    return matrix


@pytest.mark.parametrize(
    ("relmat", "message"),
    [
        ({"animal": A.drop(index=[33], columns=[33])}, "lacks the label '33'"),
        ({"animal": changed(0.3, (2, 5))}, r"not symmetric: it is 0.3 at \('2', '5'\), but 0 at"),
        ({"animal": changed(1.5, (2, 5), (5, 2))}, "negative eigenvalue, -"),
        ({"animal": changed(np.nan, (2, 5))}, r"is nan at \('2', '5'\)"),
        ({"animal": A.rename(index={2: 1})}, "'1' is there more than once"),
        ({"animal": A.rename(index={2: 999})}, "a row but no column for '999'"),
        ({"animal": A.reset_index()}, "make it the index"),
        ({"animal": A.to_numpy()}, "matched by label"),
        ({"animl": A}, "not a grouping factor.*Did you mean 'animal'"),
        (A, "must be a dict"),
    ],
)
def test_a_faulty_relmat_is_refused_by_name(relmat, message):
    with pytest.raises(mk.DataError, match=message):
        mk.lmer(FORMULA, HERD, relmat=relmat)


@pytest.mark.parametrize(
    ("Q", "levels", "message"),
    [
        ([[1, -1], [-1, 1]], "ab", "zero or negative eigenvalue"),
        ([[1, 2], [2, 1]], "ab", "zero or negative eigenvalue"),
        ([[2, -1], [0, 2]], "ab", r"not symmetric: it is -1 at \('a', 'b'\)"),
        ([[2, 0], [0, 2]], "abc", "there are 3 levels"),
    ],
)
def test_a_faulty_precision_is_refused(Q, levels, message):
    with pytest.raises(mk.DataError, match=message):
        mk.precision(Q, list(levels))


def test_update_keeps_a_private_copy_of_the_relmat(best):
    matrix = A.copy()
    fit = fit_with(matrix)
    matrix.iloc[:, :] = 0.0
    without = fit.update("y ~ x")
    assert without.update(FORMULA).logLik() == pytest.approx(best, abs=1e-5)
    assert fit.update(relmat=None).logLik() == pytest.approx(mk.lmer(FORMULA, HERD).logLik())
    with pytest.raises(mk.DataError, match="not a grouping factor"):
        without.update(relmat={"animal": A})


@pytest.mark.parametrize(("own", "as_parent"), [("7", "7.0"), ("007", "7"), ("ann", " ann")])
def test_a_parent_that_is_spelt_unlike_its_id_is_named(own, as_parent):
    with pytest.raises(mk.DataError, match=f"parent '{as_parent}', but has one for '{own}'"):
        mk.pedigree([own, "calf"], [None, as_parent], [None, None])
    both = mk.pedigree([own, as_parent, "calf"], [None, None, as_parent], [None] * 3)
    assert_allclose(both.to_frame()["calf"], [0, 0.5, 1])


def test_a_labelled_precision_is_matched_to_its_levels():
    Q = pd.DataFrame(np.diag([1.0, 2.0, 4.0]), list("abc"), list("abc"))
    assert_allclose(np.diag(mk.precision(Q, list("cab")).to_frame()), [0.25, 1, 0.5])
    with pytest.raises(mk.DataError, match="levels= has others"):
        mk.precision(Q, list("xyz"))
