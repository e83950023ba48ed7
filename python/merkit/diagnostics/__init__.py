"""Checks and plots of fitted models. Those of one fit are its methods; those of several are here."""

from merkit.diagnostics.comparison import compare_intervals, plot_intervals

__all__ = ["compare_intervals", "plot_intervals"]
