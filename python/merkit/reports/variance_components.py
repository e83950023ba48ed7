"""The estimated covariance matrices of the random effects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from merkit.fit.record import Fit
from merkit.model.arguments import flag, whole_number
from merkit.model.keywords import explains_methods
from merkit.model.random_effects import make_unique
from merkit.reports.estimates import has_residual_sd
from merkit.reports.formatting import html_table, text_table
from merkit.reports.term_covariance import TermCovariance
from merkit.reports.variance_table import variance_cells

# The first and second effect, their covariance, and the SD or correlation.
Entry = tuple[str | None, str | None, float, float]


@explains_methods
@dataclass(frozen=True, eq=False, repr=False)
class VarCorr(Mapping[str, pd.DataFrame]):
    """What `MerMod.VarCorr` returns: the variances and correlations of the random effects.

    It prints as a table. It is also a mapping from each term's group to its covariance matrix.

    Attributes
    ----------
    terms : list of TermCovariance
        More on each random term.
    sigma : float or None
        The residual standard deviation, if the family has one and there is no ``dispformula``.
    """

    terms: list[TermCovariance]
    sigma: float | None
    _is_sigma_known: bool = False

    def __iter__(self) -> Iterator[str]:
        return iter(make_unique(term.group for term in self.terms))

    def __len__(self) -> int:
        return len(self.terms)

    def __contains__(self, group: object) -> bool:
        return group in self._by_name()

    def __getitem__(self, group: str) -> pd.DataFrame:
        return self._by_name()[group].cov

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VarCorr) and self.to_frame().equals(other.to_frame())

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        return html_table(self._cells(4, True, True))

    def to_string(self, digits: int = 5, variance: bool = False, sd: bool = True) -> str:
        """Lay the table out as lme4 does.

        Parameters
        ----------
        digits : int
            The number of significant digits.
        variance : bool
            Whether to show the variances.
        sd : bool
            Whether to show the standard deviations.

        Returns
        -------
        str
            The text.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> print(fit.VarCorr().to_string(digits=3, variance=True))
         Groups   Name        Variance Std.Dev. Corr
         Subject  (Intercept) 612.1    24.74
                  Days         35.1     5.92    0.07
         Residual             654.9    25.59
        """
        digits, variance, sd = (
            whole_number(digits, "digits", 1, 17),
            flag(variance, "variance"),
            flag(sd, "sd"),
        )
        return "\n".join(" " + line for line in text_table(self._cells(digits, variance, sd), "<"))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each variance and covariance.

        A long ``ar1`` has only those of its first time and its first pair. A ``rate`` or a ``smoothness`` is
        in ``sdcor``, in a row of that name.

        Returns
        -------
        pandas.DataFrame
            With the group ``grp``, the effects ``var1`` and ``var2``, their variance or covariance ``vcov``,
            and their standard deviation or correlation ``sdcor``.

        Examples
        --------
        >>> fit = mk.lmer("Reaction ~ Days + (Days | Subject)", mk.datasets.load("sleepstudy"))
        >>> fit.VarCorr().to_frame().fillna("").round(2)
                grp         var1  var2    vcov  sdcor
        0   Subject  (Intercept)        612.09  24.74
        1   Subject         Days         35.07   5.92
        2   Subject  (Intercept)  Days    9.60   0.07
        3  Residual                     654.94  25.59
        """
        rows = [(group, *entry) for group, term in self._by_name().items() for entry in entries_of(term)]
        if self.sigma is not None:
            rows.append(("Residual", None, None, self.sigma**2, self.sigma))
        return pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"])

    def _by_name(self) -> dict[str, TermCovariance]:
        return dict(zip(self, self.terms, strict=True))

    def _without_smooths(self) -> VarCorr:
        return replace(self, terms=[term for term in self.terms if term.structure != "smooth"])

    def _cells(self, digits: int, variance: bool, sd: bool) -> list[list[str]]:
        return variance_cells(self._by_name(), self.sigma, self._is_sigma_known, digits, variance, sd)


def entries_of(term: TermCovariance) -> list[Entry]:
    """List a term's variances, and then what correlates its effects."""
    if term._is_long:
        (first, second), (sd, cor) = term._names(2), term.parameters
        return [(first, None, sd**2, sd), (first, second, sd**2 * cor if sd else 0.0, cor)]
    names, cov, corr = list(term.cov.index), term.cov.to_numpy(), term.corr.to_numpy()
    entries: list[Entry] = [(name, None, cov[i, i], np.sqrt(cov[i, i])) for i, name in enumerate(names)]
    if term.structure in ("ou", "exp", "mat"):
        decay = term.parameters.drop(["sd", "range"])
        entries += [(str(name), None, np.nan, value) for name, value in decay.items()]
    elif term.structure != "diag":
        pairs = zip(*np.triu_indices(len(names), 1), strict=True)
        entries += [(names[i], names[j], cov[i, j], corr[i, j]) for i, j in pairs]
    return entries


def variance_components(fit: Fit) -> VarCorr:
    """Label the fit's covariance matrices."""
    random, theta = fit.problem.random, fit.estimates.theta
    shares = [theta[part] for _, part in random.structured] or [theta[:0]] * len(random.terms)
    terms = [
        TermCovariance(*own, fit.effect_scale)
        for own in zip(random.terms, shares, random.templates(theta), strict=True)
    ]
    return VarCorr(terms, fit.sigma if has_residual_sd(fit) else None, bool(fit.problem.known_sigma))


def principal_components(fit: Fit) -> dict[str, pd.DataFrame]:
    """Decompose the relative covariance matrix of each grouping factor. A long ar1 counts as one effect."""
    from scipy import linalg

    terms, components = variance_components(fit)._without_smooths().terms, {}
    unit = fit.phi if fit.is_lmm else 1.0
    for group in dict.fromkeys(term.group for term in terms):
        own = [
            pd.DataFrame(term._deviations**2, term._names(1)) if term._is_long else term.cov
            for term in terms
            if term.group == group
        ]
        variances, loadings = np.linalg.eigh(linalg.block_diag(*own) / unit)
        variances, loadings = np.clip(variances[::-1], 0, None), loadings[:, ::-1]
        shares = variances / variances.sum() if variances.any() else np.full(len(variances), np.nan)
        index = ["Standard deviation", "Proportion of Variance", "Cumulative Proportion"]
        components[group] = pd.DataFrame(
            np.vstack([np.sqrt(variances), shares, np.cumsum(shares), loadings]),
            index + [name for cov in own for name in cov.index],
            [f"PC{number + 1}" for number in range(len(variances))],
        )
    return components
