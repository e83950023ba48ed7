"""Penalized splines, as columns of a mixed model."""
