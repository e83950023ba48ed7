"""Listing, describing and reading the bundled data sets."""

from __future__ import annotations

import json
import textwrap
from pathlib import Path

import pandas as pd

from merkit.datasets.entries import ENTRIES
from merkit.errors import DataError
from merkit.model.keywords import explains_keywords

_FOLDER = Path(__file__).parent / "data"


@explains_keywords
def names() -> list[str]:
    """List the bundled data sets.

    Returns
    -------
    list of str
        The names that `load`, `describe` and `citation` take.

    Examples
    --------
    >>> mk.datasets.names()[:4]
    ['cbpp', 'Contraception', 'toenail', 'sleepstudy']
    """
    return list(ENTRIES)


@explains_keywords
def describe(name: str) -> str:
    """Say what a data set records, and what each of its columns means.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        Text to print: a few sentences on the study, and then a line for each column.

    Examples
    --------
    >>> print(mk.datasets.describe("mcycle"))
    mcycle: A simulated motorcycle crash, used to test helmets. A row is one measurement.
      times  the milliseconds since the impact
      accel  the acceleration of the head, in g
    """
    _require_known(name)
    entry = ENTRIES[name]
    width = max(map(len, entry.columns), default=0)
    columns = [f"  {column:{width}}  {meaning}" for column, meaning in entry.columns.items()]
    return "\n".join([*textwrap.wrap(f"{name}: {entry.study}", 88), *columns])


@explains_keywords
def citation(name: str) -> str:
    """Give the publication to credit for a data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        The reference, and the R package from which the data were taken.

    Examples
    --------
    >>> mk.datasets.citation("VerbAgg")
    'De Boeck, P. and Wilson, M. (2004). Explanatory Item Response Models. Springer. From the R package lme4.'
    """
    _require_known(name)
    return ENTRIES[name].citation


@explains_keywords
def load(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    The data are installed with merkit, so nothing is downloaded. `describe` says what the columns mean.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A new frame whose factors are categorical columns, with R's order of levels. The levels are text,
        even where they look like numbers.

    Examples
    --------
    >>> sleep = mk.datasets.load("sleepstudy")
    >>> sleep.head(3)
       Reaction  Days Subject
    0  249.5600     0     308
    1  258.7047     1     308
    2  250.8006     2     308
    >>> len(sleep[sleep["Subject"] == "308"])
    10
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
    if not isinstance(name, str) or name not in ENTRIES:
        raise DataError(f"There is no data set {name!r}. Choose one of {', '.join(ENTRIES)}.")
