"""The bundled data sets: where each comes from, and how it is read."""

from __future__ import annotations

import json
from pathlib import Path

import pandas as pd

from merkit.errors import DataError
from merkit.model.keywords import explains_keywords

_FOLDER = Path(__file__).parent / "data"

_CITATIONS = {
    "cbpp": (
        "Lesnoff, M. et al. (2004). Within-herd spread of contagious bovine pleuropneumonia in Ethiopian "
        "highlands. Preventive Veterinary Medicine 64, 27-40. From the R package lme4."
    ),
    "Contraception": (
        "Steele, F., Diamond, I. and Amin, S. (1996). Immunization uptake in rural Bangladesh: a multilevel "
        "analysis. Journal of the Royal Statistical Society A 159, 289-299. From the R package mlmRev."
    ),
    "toenail": (
        "De Backer, M. et al. (1998). Twelve weeks of continuous oral therapy for toenail onychomycosis "
        "caused by dermatophytes. Journal of the American Academy of Dermatology 38, S57-S63. "
        "From the R package HSAUR3."
    ),
    "sleepstudy": (
        "Belenky, G. et al. (2003). Patterns of performance degradation and restoration during sleep "
        "restriction and subsequent recovery: a sleep dose-response study. Journal of Sleep Research 12, "
        "1-12. From the R package lme4."
    ),
    "grouseticks": (
        "Elston, D. A. et al. (2001). Analysis of aggregation, a worked example: numbers of ticks on red "
        "grouse chicks. Parasitology 122, 563-569. From the R package lme4."
    ),
    "VerbAgg": (
        "De Boeck, P. and Wilson, M. (2004). Explanatory Item Response Models. Springer. "
        "From the R package lme4."
    ),
    "Salamanders": (
        "Price, S. J. et al. (2016). Effects of mountaintop removal mining and valley filling on the "
        "occupancy and abundance of stream salamanders. Journal of Applied Ecology 53, 459-468; and their "
        "data in Dryad, doi:10.5061/dryad.5m8f6. From the R package glmmTMB."
    ),
    "wine": (
        "Randall, J. (1989). The analysis of sensory data by generalised linear model. Biometrical "
        "Journal, 781-793. From the R package ordinal."
    ),
    "BtheB": (
        "Proudfoot, J. et al. (2003). Computerized, interactive, multimedia cognitive-behavioural program "
        "for anxiety and depression in general practice. Psychological Medicine 33, 217-227. "
        "From the R package HSAUR3."
    ),
    "Ovary": (
        "Pierson, R. A. and Ginther, O. J. (1987). Follicular population dynamics during the estrus cycle "
        "of the mare. Animal Reproduction Science 14, 219-231. From the R package nlme."
    ),
    "Wheat2": (
        "Pinheiro, J. C. and Bates, D. M. (2000). Mixed-Effects Models in S and S-PLUS. Springer. "
        "From the R package nlme."
    ),
    "mcycle": (
        "Silverman, B. W. (1985). Some aspects of the spline smoothing approach to non-parametric curve "
        "fitting. Journal of the Royal Statistical Society B 47, 1-52. From the R package MASS."
    ),
    **dict.fromkeys(
        ["lim2014", "lim2014_phylogeny"],
        "Lim, J. N., Senior, A. M. and Nakagawa, S. (2014). Heterogeneity in individual quality and "
        "reproductive trade-offs within species. Evolution 68, 2306-2318. From the R package metadat.",
    ),
}


@explains_keywords
def names() -> list[str]:
    """Return the names of the bundled data sets."""
    return list(_CITATIONS)


@explains_keywords
def citation(name: str) -> str:
    """Return the publication to credit for a data set, and the R package it was taken from."""
    _require_known(name)
    return _CITATIONS[name]


@explains_keywords
def load(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A new frame whose factors are categorical columns, with R's order of levels.

    Notes
    -----
    Contraception has two derived columns: ``ch``, whether the woman has a living child (``"N"`` or
    ``"Y"``), and ``age_s``, the already centred ``age`` divided by twice its standard deviation.

    BtheB is in long form, with a row for each visit that took place: ``bdi`` at a ``visit`` (a factor)
    or ``month`` (a number).

    lim2014 has correlations ``ri`` between the size and the number of offspring, with their Fisher's z
    ``yi`` and its variance ``vi``. ``effect`` numbers the rows, and ``phylo`` is a copy of ``species``.
    lim2014_phylogeny is the correlation matrix of those species, labelled on both sides, from their
    tree with Grafen's branch lengths.
    """
    _require_known(name)
    table = read_exported(_FOLDER, name)
    if name == "Contraception":
        table["ch"] = pd.Categorical(["N" if count == "0" else "Y" for count in table["livch"]])
        table["age_s"] = table["age"] / (2 * table["age"].std())
    if name == "lim2014_phylogeny":
        return table.set_index("species").rename_axis(None)
    return table


def read_exported(folder: Path, name: str) -> pd.DataFrame:
    """Read ``<name>.csv.gz`` from a folder whose ``factors.json`` gives the levels of its factors."""
    factors = json.loads((folder / "factors.json").read_text(encoding="utf-8"))[name]
    table = pd.read_csv(
        folder / f"{name}.csv.gz",
        dtype=dict.fromkeys(factors, str),
        keep_default_na=False,
        na_values=["NA"],
    )
    for column, factor in factors.items():
        table[column] = pd.Categorical(table[column], categories=factor["levels"], ordered=factor["ordered"])
    return table


def _require_known(name: str) -> None:
    if not isinstance(name, str) or name not in _CITATIONS:
        raise DataError(f"There is no data set {name!r}. Choose one of {', '.join(_CITATIONS)}.")
