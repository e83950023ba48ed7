"""The data sets that the tests use, exported from R: the bundled ones and those in data/."""

from pathlib import Path

import pandas as pd
from merkit import datasets
from merkit.datasets.catalog import read_exported

FOLDER = Path(__file__).parent / "data"


def load(name: str) -> pd.DataFrame:
    return datasets.load(name) if name in datasets.names() else read_exported(FOLDER, name)
