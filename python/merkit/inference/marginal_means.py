"""Estimated marginal means, and contrasts among them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from merkit.errors import DataError
from merkit.fit.mermod import MerMod
from merkit.formula.data.levels import label_of
from merkit.inference.linear_tests import LinearTests
from merkit.inference.reference_grid import margins
from merkit.inference.term_tests import warn_if_separated
from merkit.model.arguments import Floats, confidence_level, one_of
from merkit.model.links import covariate_argument

ADJUSTMENTS = ("tukey", "bonferroni", "holm", "sidak", "fdr", "none")
_ESTIMABLE = 1e-7


class MarginalMeans:
    """What ``fit.emmeans()`` returns. A mean or contrast that the data do not determine is NaN."""

    def __init__(
        self,
        fit: MerMod,
        specs: str | Sequence[str],
        by: str | Sequence[str] | None,
        at: Mapping[str, Any] | None,
        type: str,
        level: float,
        ddf: str | None,
        offset: float | None,
    ) -> None:
        self._compared, self._by = _read_specs(specs, by, fit._problem.design.spec.variables)
        self._level, self._link = confidence_level(level), fit._problem.family.link
        self._on_response = one_of(type, ("link", "response"), "type") == "response" and not fit.isLMM()
        self._margins = margins(fit._problem, [*self._compared, *self._by], at, offset)
        self._tests = LinearTests.of(fit, ddf)
        self._eta = self._margins.X @ self._tests.beta + self._margins.offset
        warn_if_separated(fit)

    def __repr__(self) -> str:
        return f"{self.to_frame().to_string(index=False)}\n\n{self._note()}"

    def _repr_html_(self) -> str:
        return f"{self.to_frame().to_html(index=False)}<p>{escape(self._note())}</p>"

    def to_frame(self) -> pd.DataFrame:
        """Return the variables, then ``emmean, SE, df, lower.CL, upper.CL``.

        On the response's scale the limits are transformed, and the error comes by the delta method.
        """
        from scipy import special

        X, mean = self._margins.X, self._eta
        errors, df = self._tests.errors(X), self._tests.df(X)
        margin = errors * special.stdtrit(df, (1 + self._level) / 2)
        lower, upper = mean - margin, mean + margin
        if self._on_response:
            ends = [self._through(self._link.linkinv, end) for end in (lower, upper)]
            lower, upper = np.minimum(*ends), np.maximum(*ends)
            errors = errors * np.abs(self._through(self._link.mu_eta, mean))
            mean = self._through(self._link.linkinv, mean)
        table = pd.DataFrame({"emmean": mean, "SE": errors, "df": df, "lower.CL": lower, "upper.CL": upper})
        table.loc[~_is_estimable(self._margins.aliasing)] = np.nan
        return pd.concat([self._margins.labels, table], axis=1)

    def pairs(self, adjust: str = "tukey") -> pd.DataFrame:
        """Compare each mean with each later one, within each level of the ``by`` variables.

        On the response's scale, the log link gives ratios and the logit link odds ratios, both tested on the
        link's scale. Any other link gives differences of the means, by the delta method.

        Parameters
        ----------
        adjust : {"tukey", "bonferroni", "holm", "sidak", "fdr", "none"}
            For the number of comparisons within one level of the ``by`` variables.

        Returns
        -------
        pandas.DataFrame
            ``contrast``, any ``by`` variables, ``estimate, SE, df, t.ratio`` (or ``z.ratio``), ``p.value``.
        """
        one_of(adjust, ADJUSTMENTS, "adjust")
        labels, X, means, aliasing = self._margins.labels, self._margins.X, self._eta, self._margins.aliasing
        size = len(labels[self._compared].drop_duplicates()) if self._compared else 1
        if size < 2:
            raise DataError("There is one mean, and so no pair. Give a covariate several values with at=.")
        starts = np.arange(0, len(labels), size)[:, None]
        first, second = ((starts + side).ravel() for side in np.triu_indices(size, 1))
        is_ratio = self._on_response and self._link.name in ("log", "logit")
        estimable = _is_estimable(aliasing[first] - aliasing[second])
        if self._on_response and not is_ratio:
            X, means = (
                X * self._through(self._link.mu_eta, means)[:, None],
                self._through(self._link.linkinv, means),
            )
            estimable &= _is_estimable(aliasing[first])

        L, estimate = X[first] - X[second], np.where(estimable, means[first] - means[second], np.nan)
        errors, df = (
            np.where(estimable, part, np.nan) for part in (self._tests.errors(L), self._tests.df(L))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = estimate / errors
        families = zip(np.split(ratio, len(starts)), np.split(df, len(starts)), strict=True)
        names = np.array(self._mean_names(), dtype=object)
        table = labels.loc[first, self._by].reset_index(drop=True)
        table.insert(0, "contrast", names[first] + (" / " if is_ratio else " - ") + names[second], True)
        results = {
            "estimate": np.exp(estimate) if is_ratio else estimate,
            "SE": np.exp(estimate) * errors if is_ratio else errors,
            "df": df,
            "t.ratio" if self._tests.method else "z.ratio": ratio,
            "p.value": np.concatenate([_p_values(*family, adjust) for family in families]),
        }
        return pd.concat([table, pd.DataFrame(results)], axis=1)

    def _through(self, function: Any, eta: Floats) -> Floats:
        covariate = self._margins.covariate
        return np.asarray(function(eta, *covariate_argument(covariate)), dtype=float)

    def _mean_names(self) -> list[str]:
        """Label the means. A number takes its variable's name, so that "1 - 2" is never read as a sum."""
        columns = []
        for name in self._compared:
            texts = [label_of(value) for value in self._margins.labels[name].tolist()]
            columns.append([name + text for text in texts] if all(map(_is_number, texts)) else texts)
        return [" ".join(parts) for parts in zip(*columns, strict=True)]

    def _note(self) -> str:
        scale = (
            "response's"
            if self._on_response or self._link.name == "identity"
            else f"{self._link.name} link's"
        )
        return f"On the {scale} scale, with {100 * self._level:g}% {self._tests.method or 'Wald'} limits."


def _read_specs(specs: Any, by: Any, variables: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the variables to compare, and those to compare them within."""

    def names(given: Any) -> list[str]:
        if isinstance(given, str) and given not in variables:
            pieces = re.findall(r"`[^`]*`|[^~*:+`]+", given)
            return [piece.strip().strip("`") for piece in pieces if piece.strip() not in ("", "1")]
        return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]

    within = ""
    if isinstance(specs, str) and specs not in variables:
        if re.match(r"\s*pairwise\s*~", specs):
            raise DataError("Leave out 'pairwise', and call .pairs() on the result.")
        specs, _, within = specs.partition("|")
    compared, groups = names(specs), names(within) + names(by)
    if len(set(map(str, compared + groups))) < len(compared + groups):
        raise DataError(f"emmeans was given a variable twice: {', '.join(map(str, compared + groups))}.")
    return compared, groups


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text) is not None


def _is_estimable(aliasing: Floats) -> Any:
    return (np.abs(aliasing) < _ESTIMABLE).all(axis=1)


def _p_values(ratio: Floats, df: Floats, adjust: str) -> Floats:
    """Return the two-sided p-values of one family of pairs, which counts only those that are estimable."""
    from scipy import special

    known, result = np.flatnonzero(~np.isnan(ratio)), np.full(len(ratio), np.nan)
    known = known[np.argsort(special.stdtr(df[known], -np.abs(ratio[known])))]
    count, size = len(known), np.abs(ratio[known])
    p = 2 * special.stdtr(df[known], -size)
    if adjust == "tukey" and count > 1:
        from scipy import stats

        means = (1 + np.sqrt(1 + 8 * count)) / 2
        # Far in the tail the integral is rounding error, and the bounds that hold for it are nearly exact.
        tail = stats.studentized_range.sf(np.sqrt(2) * size, means, df[known])
        p = np.where(count * p < 1e-10, count * p, np.clip(tail, p, count * p))
    elif adjust == "bonferroni":
        p = count * p
    elif adjust == "sidak":
        p = -special.expm1(count * special.log1p(-p))
    elif adjust == "holm":
        p = np.maximum.accumulate(p * np.arange(count, 0, -1))
    elif adjust == "fdr":
        p = np.minimum.accumulate((p * count / np.arange(1, count + 1))[::-1])[::-1]
    result[known] = p.clip(max=1)
    return result
