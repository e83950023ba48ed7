"""Saving and loading fits. The format is described in docs/format.md."""

from merkit.storage.reading import load
from merkit.storage.writing import save

__all__ = ["load", "save"]
