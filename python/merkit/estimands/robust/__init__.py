"""Cluster-robust covariance matrices: the clusters, and the sandwich of each kind of model."""

from merkit.estimands.robust.choice import choose_uncertainty

__all__ = ["choose_uncertainty"]
