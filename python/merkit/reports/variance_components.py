"""The estimated covariance matrices of the random effects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from merkit.fit.record import Fit
from merkit.model.arguments import flag, whole_number
from merkit.model.keywords import explains_methods
from merkit.model.random_effects import make_unique
from merkit.reports.estimates import has_residual_sd
from merkit.reports.formatting import format_numbers, html_table, text_table


@dataclass(frozen=True, eq=False)
class TermCovariance:
    """One random term's covariance matrix.

    Attributes
    ----------
    group : str
    cov : pandas.DataFrame
    structure : str
        ``"us"``, ``"diag"``, ``"cs"`` or ``"ar1"``.
    hom : bool
        Whether its effects share one variance.
    """

    group: str
    cov: pd.DataFrame
    structure: str
    hom: bool

    @property
    def sd(self) -> pd.Series[float]:
        """The standard deviations."""
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self.cov.index)

    @property
    def corr(self) -> pd.DataFrame:
        """The correlation matrix, with NaN beside a zero variance."""
        sd = self.sd.to_numpy()
        with np.errstate(invalid="ignore", divide="ignore"):
            values = np.clip(self.cov.to_numpy() / np.outer(sd, sd), -1, 1)
        np.fill_diagonal(values, 1)
        return pd.DataFrame(values, self.cov.index, self.cov.columns)


@explains_methods
@dataclass(frozen=True, eq=False, repr=False)
class VarCorr(Mapping[str, pd.DataFrame]):
    """The variances and correlations of the random effects; also a mapping from group to covariance matrix.

    Attributes
    ----------
    terms : list of TermCovariance
    sigma : float or None
        The residual standard deviation, if the family has one and no ``dispformula`` makes it vary.
    """

    terms: list[TermCovariance]
    sigma: float | None

    def __iter__(self) -> Iterator[str]:
        return iter(make_unique(term.group for term in self.terms))

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, group: str) -> pd.DataFrame:
        return dict(zip(self, self.terms, strict=True))[group].cov

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VarCorr) and self.to_frame().equals(other.to_frame())

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        return html_table(self._cells(4, True, True))

    def to_string(self, digits: int = 5, variance: bool = False, sd: bool = True) -> str:
        """Lay the table out as lme4 does, with the variances, the standard deviations, or both."""
        digits, variance, sd = (
            whole_number(digits, "digits", 1, 17),
            flag(variance, "variance"),
            flag(sd, "sd"),
        )
        return "\n".join(" " + line for line in text_table(self._cells(digits, variance, sd), "<"))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each variance and covariance, with ``grp, var1, var2, vcov, sdcor``."""
        rows: list[tuple[str, str | None, str | None, float, float]] = []
        for group, term in zip(self, self.terms, strict=True):
            names, cov, corr = list(term.cov.index), term.cov.to_numpy(), term.corr.to_numpy()
            rows += [(group, name, None, cov[i, i], np.sqrt(cov[i, i])) for i, name in enumerate(names)]
            if term.structure != "diag":
                pairs = zip(*np.triu_indices(len(names), 1), strict=True)
                rows += [(group, names[i], names[j], cov[i, j], corr[i, j]) for i, j in pairs]
        if self.sigma is not None:
            rows.append(("Residual", None, None, self.sigma**2, self.sigma))
        return pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"])

    def _cells(self, digits: int, variance: bool, sd: bool) -> list[list[str]]:
        labels, deviations, correlations = [], [], []
        for group, term in zip(self, self.terms, strict=True):
            shown = 1 if term.structure == "ar1" and term.hom else len(term.cov)
            labels += [[group if i == 0 else "", name] for i, name in enumerate(term.cov.index[:shown])]
            deviations += term.sd.tolist()[:shown]
            correlations += _correlation_cells(term, max(2, digits - 2))[:shown]
        if self.sigma is not None:
            labels.append(["Residual", ""])
            deviations.append(self.sigma)
            correlations.append([])
        columns = {"Variance": np.square(deviations)} if variance else {}
        columns |= {"Std.Dev.": np.array(deviations)} if sd else {}
        numbers = [_padded(format_numbers(values, digits)) for values in columns.values()]
        width = max(map(len, correlations), default=0)
        spread = [_padded([(row + [""] * width)[j] for row in correlations]) for j in range(width)]
        correlation_titles = ["Corr" if column == 0 else "" for column in range(width)]
        header = ["Groups", "Name", *columns, *correlation_titles]
        return [
            header,
            *([*label, *(column[i] for column in numbers + spread)] for i, label in enumerate(labels)),
        ]


def variance_components(fit: Fit) -> VarCorr:
    """Label the fit's covariance matrices."""
    terms = [
        TermCovariance(
            term.group, pd.DataFrame(cov.copy(), list(term.names), list(term.names)), term.structure, term.hom
        )
        for term, cov in zip(fit.problem.random.terms, fit.covariances, strict=True)
    ]
    return VarCorr(terms, fit.sigma if has_residual_sd(fit) else None)


def principal_components(fit: Fit) -> dict[str, pd.DataFrame]:
    """Decompose the relative covariance matrix of each grouping factor."""
    from scipy import linalg

    terms, components = fit.problem.random.terms, {}
    unit = fit.phi if fit.is_lmm else 1.0
    for group in dict.fromkeys(term.group for term in terms):
        own = [(term, cov) for term, cov in zip(terms, fit.covariances, strict=True) if term.group == group]
        variances, loadings = np.linalg.eigh(linalg.block_diag(*(cov for _, cov in own)) / unit)
        variances, loadings = np.clip(variances[::-1], 0, None), loadings[:, ::-1]
        shares = variances / variances.sum() if variances.any() else np.full(len(variances), np.nan)
        index = ["Standard deviation", "Proportion of Variance", "Cumulative Proportion"]
        components[group] = pd.DataFrame(
            np.vstack([np.sqrt(variances), shares, np.cumsum(shares), loadings]),
            index + [name for term, _ in own for name in term.names],
            [f"PC{number + 1}" for number in range(len(variances))],
        )
    return components


def _correlation_cells(term: TermCovariance, decimals: int) -> list[list[str]]:
    corr, width = term.corr.to_numpy(), len(term.cov)

    def text(value: float) -> str:
        return "NaN" if np.isnan(value) else f"{value:.{decimals}f}"

    if term.structure == "diag" or width == 1:
        return [[] for _ in range(width)]
    if term.structure == "us":
        return [[text(value) for value in corr[i, :i]] for i in range(width)]
    neighbours = np.diag(corr, 1)  # any pair with variances shows the one correlation
    known = neighbours[~np.isnan(neighbours)]
    return [
        [text(known[0] if len(known) else np.nan), f"({term.structure})"],
        *([] for _ in range(width - 1)),
    ]


def _padded(texts: list[str]) -> list[str]:
    return [text.rjust(max(map(len, texts))) for text in texts]
