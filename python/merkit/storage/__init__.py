"""Saving and loading fits. The format is described in docs/saving.md."""

from merkit.storage.reading import load
from merkit.storage.writing import save

__all__ = ["load", "save"]
