"""Mixed models as scikit-learn estimators: `MerRegressor` and `MerClassifier`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from merkit.api.fitting import glmer, lmer
from merkit.api.mermod import MerMod
from merkit.errors import DataError, FormulaError, MerkitError
from merkit.estimands.transformations import response_transformation
from merkit.fit.record import require_record
from merkit.formula import Table, as_table, parse_formula
from merkit.formula.text.syntax import Name
from merkit.model.arguments import Floats, flag, float_vector
from merkit.model.builtin_families import FamilyLike, as_family
from merkit.model.control import Control
from merkit.model.family import Family
from merkit.model.priors import Priors


class _MissingSklearnError(MerkitError, ImportError):
    """The estimators were asked for where scikit-learn is not installed."""


try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise _MissingSklearnError(
        "merkit.sklearn needs scikit-learn, which is not installed. Run: pip install 'merkit[sklearn]'."
    ) from error

__all__ = ["MerClassifier", "MerRegressor"]

_Self = TypeVar("_Self", bound="_MerEstimator")
_TARGET = ".target"


class _MerEstimator(BaseEstimator):
    """What the regressor and the classifier share. scikit-learn has all checks wait until ``fit``."""

    formula: str
    nAGQ: int
    contrasts: Mapping[str, Any] | str | None
    control: Control | None
    dispformula: str | None
    priors: Priors | None
    relmat: Mapping[str, Any] | None
    model_: MerMod

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _fit(
        self: _Self,
        X: Any,
        y: Any,
        weights: Any,
        family: Family,
        REML: bool,
        ziformula: str | None = None,
        sigma: float | None = None,
    ) -> _Self:
        table, (formula, target) = _as_table(X), _with_target(self.formula)
        y = float_vector(y, table.n_rows, "y")
        options: dict[str, Any] = {
            "weights": None if weights is None else float_vector(weights, table.n_rows, "sample_weight"),
            "contrasts": self.contrasts,
            "control": self.control,
            "na_action": "fail",
            "dispformula": self.dispformula,
            "priors": self.priors,
            "relmat": self.relmat,
        }
        if family._is_linear and ziformula is None:
            model = lmer(formula, table.with_column(target, y), REML=REML, sigma=sigma, **options)
        elif sigma is not None:
            raise DataError(
                "sigma is for a linear model: the Gaussian family, its identity link and no ziformula."
            )
        else:
            model = glmer(
                formula, table.with_column(target, y), family, nAGQ=self.nAGQ, ziformula=ziformula, **options
            )
        predicted = response_transformation(require_record(model, "fit")).inner
        if predicted != target:
            raise FormulaError(
                f"This left side cannot be undone: the predictions would be of {predicted}. "
                "Use scikit-learn's TransformedTargetRegressor."
            )
        self.model_, self.n_features_in_ = model, len(table.names)
        if _has_names(X):
            self.feature_names_in_ = np.array(table.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _predicted(self, X: Any, kind: str = "response") -> Floats:
        check_is_fitted(self, "model_")
        table = _as_table(X)
        if not _has_names(X) and len(table.names) != self.n_features_in_:
            raise DataError(f"X has {len(table.names)} columns, but the fit had {self.n_features_in_}.")
        means: Floats = self.model_.predict(table, type=kind, allow_new_levels=True).to_numpy(copy=True)
        for row in np.nonzero(np.isnan(means))[0].tolist():
            raise DataError(
                f"Row {table.index[row]} of X has no prediction: it has a missing value, or lies where the "
                "training data do not determine the mean."
            )
        return means


class MerRegressor(RegressorMixin, _MerEstimator):
    """A mixed model that predicts the mean. A group not seen in training has an effect of zero.

    Parameters
    ----------
    formula : str
        In the columns of X, which hold the groups too: ``"~ x + (1 | g)"``. An array's columns are ``x0``,
        ``x1`` and so on. A left side may name y and transform it, as in ``"log(y) ~ ..."``, which
        `predict` undoes.
    family
        As in `glmer`.
    REML : bool
        As in `lmer`, for the Gaussian family with the identity link.
    nAGQ : int
        As in `glmer`, for any other model.
    contrasts, control, ziformula, dispformula, priors, relmat
        As in `glmer`. A level of `relmat` that training lacks is predicted from its relatives.
    sigma : float, optional
        A known residual SD, as in `merkit.lmer`.

    Attributes
    ----------
    model_ : MerMod
        The whole fit.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : numpy.ndarray
        Their names, if they had any.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> X, y = sleep[["Days", "Subject"]], sleep["Reaction"]
    >>> model = mk.sklearn.MerRegressor("~ Days + (Days | Subject)")
    >>> cross_val_score(model, X, y, cv=3, scoring="neg_mean_absolute_error").round(1)
    array([-50.2, -37.2, -25.7])
    """

    def __init__(
        self,
        formula: str,
        *,
        family: FamilyLike = "gaussian",
        REML: bool = True,
        nAGQ: int = 1,
        contrasts: Mapping[str, Any] | str | None = None,
        control: Control | None = None,
        ziformula: str | None = None,
        dispformula: str | None = None,
        priors: Priors | None = None,
        relmat: Mapping[str, Any] | None = None,
        sigma: float | None = None,
    ) -> None:
        self.formula, self.family, self.REML, self.nAGQ = formula, family, REML, nAGQ
        self.contrasts, self.control = contrasts, control
        self.ziformula, self.dispformula, self.priors = ziformula, dispformula, priors
        self.relmat, self.sigma = relmat, sigma

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MerRegressor:
        """Fit the model.

        Parameters
        ----------
        X : data frame or array_like
            The predictors and the grouping factors, with no missing value.
        y : array_like
            The response. For the binomial family, proportions.
        sample_weight : array_like, optional
            The `weights` of `lmer` and `glmer`.

        Returns
        -------
        MerRegressor
            This estimator.

        Examples
        --------
        >>> sleep = mk.datasets.load("sleepstudy")
        >>> model = mk.sklearn.MerRegressor("~ Days + (1 | Subject)").fit(sleep, sleep["Reaction"])
        >>> model.model_.fixef().round(2)
        (Intercept)    251.41
        Days            10.47
        dtype: float64
        """
        family, REML = as_family(self.family), flag(self.REML, "REML")
        return self._fit(X, _one_column(y), sample_weight, family, REML, self.ziformula, self.sigma)

    def predict(self, X: Any) -> Floats:
        """Return each row's mean, given the conditional modes of the groups that training had.

        Parameters
        ----------
        X : data frame or array_like
            New rows, with the columns that the formula uses.

        Returns
        -------
        numpy.ndarray
            A mean for each row, with any transformation of the response undone.

        Examples
        --------
        >>> sleep = mk.datasets.load("sleepstudy")
        >>> model = mk.sklearn.MerRegressor("~ Days + (1 | Subject)").fit(sleep, sleep["Reaction"])
        >>> model.predict(pd.DataFrame({"Days": [5, 5], "Subject": ["308", "new"]})).round(1)
        array([344.5, 303.7])
        """
        return self._predicted(X)


class MerClassifier(ClassifierMixin, _MerEstimator):
    """A mixed model for two classes, or for ordered ones. A group not seen in training has an effect of zero.

    Parameters
    ----------
    formula : str
        As in `MerRegressor`, but a left side can only be a name.
    family : str, Family or its class
        Such as ``merkit.binomial("probit")``. Its mean is the probability of ``classes_[1]``. With
        ``"cumulative"`` there may be more classes, as whole numbers or an ordered categorical.
    nAGQ, contrasts, control, dispformula, priors, relmat
        As in `merkit.glmer`.

    Attributes
    ----------
    model_ : MerMod
        The whole fit.
    classes_ : numpy.ndarray
        The labels of the classes, sorted.
    n_features_in_, feature_names_in_
        As in `MerRegressor`.

    Examples
    --------
    >>> women = mk.datasets.load("Contraception")
    >>> model = mk.sklearn.MerClassifier("~ urban + livch + (1 | district)").fit(women, women["use"])
    >>> print(round(model.score(women, women["use"]), 2))
    0.66
    """

    def __init__(
        self,
        formula: str,
        *,
        family: FamilyLike = "binomial",
        nAGQ: int = 1,
        contrasts: Mapping[str, Any] | str | None = None,
        control: Control | None = None,
        dispformula: str | None = None,
        priors: Priors | None = None,
        relmat: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.nAGQ = formula, family, nAGQ
        self.contrasts, self.control = contrasts, control
        self.dispformula, self.priors, self.relmat = dispformula, priors, relmat

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            tags.classifier_tags.multi_class = as_family(self.family)._is_ordinal
        except MerkitError:  # which is for fit to raise
            tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MerClassifier:
        """Fit the model.

        Parameters
        ----------
        X
            As in `MerRegressor.fit`.
        y : array_like
            Each row's class: one of two labels, or for ``"cumulative"``, whole numbers or an ordered
            categorical.
        sample_weight : array_like, optional
            Multiplies each row's log-likelihood.

        Returns
        -------
        MerClassifier
            This estimator.

        Examples
        --------
        >>> women = mk.datasets.load("Contraception")
        >>> mk.sklearn.MerClassifier("~ urban + (1 | district)").fit(women, women["use"]).classes_.tolist()
        ['N', 'Y']
        """
        family, left = as_family(self.family), parse_formula(self.formula).response
        is_binary = family._limits == (0.0, 1.0) and family._support.is_discrete is not False
        if not (is_binary or family._is_ordinal):
            raise DataError(f"MerClassifier needs a family whose mean is a probability, not {family}.")
        if left is not None and not isinstance(left, Name):
            raise FormulaError(f"The classes are given as y, so the formula cannot compute {left.text}.")
        classes, codes = _classes(_one_column(y))
        if is_binary and len(classes) != 2:
            raise DataError(
                f"MerClassifier needs two classes, but y has {len(classes)}: {classes.tolist()!s:.80}. "
                "For more that are ordered, pass family='cumulative'."
            )
        ranks = np.arange(2) if is_binary else _ranks(y, classes)
        self._fit(X, ranks[codes], sample_weight, family, False)
        self.classes_, self._ranks = classes, ranks
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of each class.

        Parameters
        ----------
        X
            As in `MerRegressor.predict`.

        Returns
        -------
        numpy.ndarray
            A row for each row of `X`, and a column for each class, in the order of ``classes_``.

        Examples
        --------
        >>> women = mk.datasets.load("Contraception")
        >>> model = mk.sklearn.MerClassifier("~ urban + (1 | district)").fit(women, women["use"])
        >>> model.predict_proba(pd.DataFrame({"urban": ["N", "Y"], "district": "new"})).round(2)
        array([[0.67, 0.33],
               [0.51, 0.49]])
        """
        check_is_fitted(self, "model_")
        family: Any = self.model_.family
        if family._is_ordinal:  # a class that has no weight is no category of the model's
            return np.asarray(self._predicted(X, "prob") @ (np.array(family.scores)[:, None] == self._ranks))
        second = self._predicted(X).clip(0, 1)  # the log link can pass 1 in new rows
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> NDArray[Any]:
        """Return each row's most probable class.

        Parameters
        ----------
        X
            As in `MerRegressor.predict`.

        Returns
        -------
        numpy.ndarray
            A label for each row.

        Examples
        --------
        >>> women = mk.datasets.load("Contraception")
        >>> model = mk.sklearn.MerClassifier("~ urban + (1 | district)").fit(women, women["use"])
        >>> model.predict(pd.DataFrame({"urban": ["N", "Y"], "district": "new"})).tolist()
        ['N', 'N']
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likelier])


def _with_target(text: str) -> tuple[str, str]:
    """Return the formula with a left side, and the name under which that reads y."""
    formula = parse_formula(text)
    if formula.response is None:
        return f"{_TARGET} ~ {formula.right.text}", _TARGET
    names = {name.name for name in formula.response.names()}
    if len(names) != 1 or not names.isdisjoint(name.name for name in formula.right.names()):
        raise FormulaError(
            f"The left side, {formula.response.text}, must use one name, which stands for y and is not on "
            "the right. Give proportions as y, with their numbers of trials as sample_weight."
        )
    return str(formula), names.pop()


def _has_names(X: Any) -> bool:
    if isinstance(X, pd.DataFrame):
        return any(isinstance(name, str) for name in X.columns)
    return not (isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and not X.dtype.names))


def _as_table(X: Any) -> Table:
    """Read X, giving columns that have no names those that scikit-learn's transformers give them."""
    if hasattr(X, "toarray"):
        raise DataError(
            "X is sparse. Have the step before give a data frame, with set_output(transform='pandas')."
        )
    if _has_names(X):
        return as_table(X)
    values = X if isinstance(X, pd.DataFrame | np.ndarray) else np.array(X, dtype=object)
    if values.ndim != 2:
        raise DataError(f"X must have rows and columns, but its shape is {values.shape}.")
    frame = pd.DataFrame(values).infer_objects()
    return as_table(frame.set_axis([f"x{place}" for place in range(frame.shape[1])], axis=1))


def _one_column(y: Any) -> NDArray[Any]:
    if y is None:
        raise DataError("fit needs y, the response, as well as X.")
    try:
        values = np.asarray(y)
    except ValueError:
        raise DataError("y must have one value for each row, but its entries differ in length.") from None
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise DataError(f"y must have one value for each row, but its shape is {values.shape}.")
    return values.ravel()


def _classes(y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    if pd.isna(y).any():
        raise DataError("y has a missing value. Drop such rows first.")
    try:
        classes, codes = np.unique(y, return_inverse=True)
    except TypeError:
        raise DataError("y mixes labels of different types, such as text and numbers.") from None
    return classes, codes


def _ranks(y: Any, classes: NDArray[Any]) -> NDArray[np.intp]:
    """Return each class's place in the response's own order. scikit-learn has them sorted."""
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return np.argsort(np.argsort(dtype.categories.get_indexer(pd.Index(classes))))
    if classes.dtype.kind not in "biuf":
        raise DataError(
            f"The classes {classes.tolist()!s:.80} have no order. Give y as whole numbers, or as "
            "pd.Categorical(y, categories=[...], ordered=True)."
        )
    return np.arange(len(classes))
