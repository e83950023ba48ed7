"""Public data sets for examples, with their factors declared as they are in R."""

from merkit.datasets.catalog import citation, load, names

__all__ = ["citation", "load", "names"]
