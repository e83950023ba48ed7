"""The estimators, in scikit-learn's own machinery."""

import subprocess
import sys

import joblib
import merkit as mk
import numpy as np
import pandas as pd
import polars as pl
import pytest
from fit_kinds import DATA
from merkit.sklearn import MerClassifier, MerRegressor
from own_families import Geometric
from scipy import sparse, special
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

SLEEP = mk.datasets.load("sleepstudy")
X, Y = SLEEP[["Days", "Subject"]], SLEEP["Reaction"]
SLOPES, INTERCEPTS = "~ Days + (Days | Subject)", "~ Days + (1 | Subject)"
FEATURES, FORMULA = DATA[["x", "g"]], "~ x + (1 | g)"


def test_seen_groups_get_their_modes_and_unseen_ones_the_population():
    new = pd.DataFrame({"Days": [2, 2], "Subject": [308, 999]})
    expected = [253.6637 + 2 * 19.66626, 251.4051 + 2 * 10.46729]  # lme4's coef() and fixef()
    np.testing.assert_allclose(MerRegressor(SLOPES).fit(X, Y).predict(new), expected, rtol=1e-5)


def test_held_out_groups_score_as_least_squares_does_in_a_balanced_design():
    folds, expected = GroupKFold(3), []
    for train, test in folds.split(X, Y, X["Subject"]):
        line = np.polyfit(X["Days"].iloc[train], Y.iloc[train], 1)
        expected.append(-np.mean((Y.iloc[test] - np.polyval(line, X["Days"].iloc[test])) ** 2))
    options = {"groups": X["Subject"], "cv": folds, "scoring": "neg_mean_squared_error"}
    np.testing.assert_allclose(cross_val_score(MerRegressor(INTERCEPTS), X, Y, **options), expected)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_after_a_transformer_in_a_search_and_through_a_file(output, tmp_path):
    scale = ColumnTransformer([("z", StandardScaler(), ["Days"])], remainder="passthrough")
    pipeline = make_pipeline(scale.set_output(transform=output), MerRegressor("~ 1"))
    formulas = [f"~ {fixed} + (1 | remainder__Subject)" for fixed in ("1", "z__Days")]
    search = GridSearchCV(
        pipeline, {"merregressor__formula": formulas}, cv=GroupKFold(3), error_score="raise"
    )
    search.fit(X.astype(int), Y, groups=X["Subject"])
    assert search.best_params_ == {"merregressor__formula": formulas[1]}
    joblib.dump(search, tmp_path / "search.joblib")
    found = joblib.load(tmp_path / "search.joblib").predict(pd.DataFrame({"Days": [0], "Subject": [1]}))
    assert found == pytest.approx([251.4051])


def test_every_container_and_a_dot():
    expected, numbers = mk.lmer(f"Reaction {INTERCEPTS}", SLEEP).fitted(), X.astype(int)
    model = MerRegressor("Reaction ~ . - Subject + (1 | Subject)")
    for features in (X, pl.DataFrame(numbers.to_dict("list"))):
        np.testing.assert_allclose(model.fit(features, Y.to_frame()).predict(features), expected)
        assert list(model.feature_names_in_) == ["Days", "Subject"]
    model.set_params(formula="~ x0 + (1 | x1)")
    for features in (numbers.to_numpy(), X.to_numpy(), X.to_numpy().tolist(), pd.DataFrame(X.to_numpy())):
        np.testing.assert_allclose(model.fit(features, list(Y)).predict(features), expected)
        assert model.n_features_in_ == 2 and not hasattr(model, "feature_names_in_")


def test_a_transformed_response_is_predicted_on_the_scale_of_y():
    found = MerRegressor(f"log(y) {INTERCEPTS}").fit(X, Y).predict(X)
    np.testing.assert_allclose(found, np.exp(MerRegressor(INTERCEPTS).fit(X, np.log(Y)).predict(X)))


@pytest.mark.parametrize(
    ("y", "family", "weights"),
    [
        ("y", "gaussian", "w"),
        ("count", mk.negative_binomial(), "w"),
        ("count", Geometric, "w"),
        ("positive", mk.Gamma("log"), "w"),
        ("hits/size", "binomial", "size"),
    ],
)
def test_families_and_weights(y, family, weights):
    model = clone(MerRegressor(FORMULA, family=family, REML=False, control=mk.glmerControl()))
    model.fit(FEATURES, DATA.eval(y), sample_weight=DATA[weights])
    expected = mk.glmer(f"{y} {FORMULA}", DATA, family, weights=weights).fitted()
    np.testing.assert_allclose(model.predict(FEATURES), expected, rtol=1e-6)


def test_the_classifier_agrees_with_lme4_on_weighted_rows():
    cbpp = mk.datasets.load("cbpp")
    rows, y = pd.concat([cbpp, cbpp])[["period", "herd"]], np.repeat(["sick", "healthy"], len(cbpp))
    counts = np.r_[cbpp["incidence"], cbpp["size"] - cbpp["incidence"]]
    model = MerClassifier("~ period + (1 | herd)").fit(rows, y, sample_weight=counts)
    new = {"period": [1, 2], "herd": [99, 99]}
    sick = special.expit([-1.3983, -1.3983 - 0.9919])
    assert list(model.classes_) == ["healthy", "sick"]
    np.testing.assert_allclose(model.predict_proba(new), np.c_[1 - sick, sick], atol=2e-4)
    assert list(model.predict(new)) == ["healthy"] * 2


def test_the_classifier_in_a_search():
    assert is_classifier(MerClassifier(FORMULA)) and is_regressor(MerRegressor(FORMULA))
    grid = {"formula": ["~ 1 + (1 | g)", FORMULA], "family": ["binomial", mk.binomial("probit")]}
    search = GridSearchCV(
        MerClassifier(FORMULA), grid, cv=GroupKFold(2), scoring="roc_auc", error_score="raise"
    )
    search.fit(FEATURES, DATA["answer"], groups=DATA["g"])
    assert search.best_params_["formula"] == FORMULA and min(search.cv_results_["mean_test_score"]) == 0.5
    is_likely = search.predict_proba(FEATURES)[:, 1] > 0.5
    np.testing.assert_array_equal(search.predict(FEATURES), np.where(is_likely, "yes", "no"))


@pytest.mark.parametrize(
    ("model", "features", "y", "message"),
    [
        (MerRegressor(SLOPES), X, Y[:5], "y must have 180 values"),
        (MerRegressor(SLOPES), X, None, "needs y"),
        (MerRegressor(SLOPES), X, X, "one value for each row"),
        (MerRegressor(SLOPES), X, Y.mask(Y > 400), "y must be finite"),
        (MerRegressor(SLOPES), X, ["a"] * 180, "y must be numbers"),
        (MerRegressor(SLOPES), X.assign(Days=X["Days"].mask(Y > 400)), Y, "missing"),
        (MerRegressor(SLOPES), X.to_numpy(), Y, "'x0', 'x1'"),
        (MerRegressor(SLOPES), Y.to_numpy(), Y, "rows and columns"),
        (MerRegressor(SLOPES), sparse.eye(180), Y, "sparse"),
        (MerRegressor(f"y / Days {SLOPES}"), X, Y, "must use one name"),
        (MerRegressor(f"log(y / 1000) {INTERCEPTS}"), X, Y, "would be of y/1000"),
        (MerRegressor(None), X, Y, "A formula is a string"),
        (MerClassifier(SLOPES), X, X["Days"], "two classes, but y has 10"),
        (MerClassifier(SLOPES), X, ["a", None] * 90, "missing value"),
        (MerClassifier(SLOPES, family="poisson"), X, Y > 300, "probability"),
        (MerClassifier(f"I(y > 300) {SLOPES}"), X, Y, "cannot compute"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(model, features, y, message):
    with pytest.raises((mk.DataError, mk.FormulaError), match=message):
        model.fit(features, y)


def test_predictions_that_cannot_be_made():
    for model in (MerRegressor(SLOPES), MerClassifier(SLOPES)):
        with pytest.raises(NotFittedError):
            model.predict(X)
    with pytest.raises(mk.DataError, match="Row 1 of X has no prediction"):
        MerRegressor(SLOPES).fit(X, Y).predict({"Days": [1, np.nan], "Subject": [308, 308]})


def test_without_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None; from merkit import *; print('ok'); import merkit.sklearn"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "ok\n" and "pip install 'merkit[sklearn]'" in done.stderr
