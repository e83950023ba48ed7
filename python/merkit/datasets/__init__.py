"""Public data sets for examples, with their factors declared as they are in R."""

from merkit.datasets.catalog import citation, describe, load, names

__all__ = ["citation", "describe", "load", "names"]
