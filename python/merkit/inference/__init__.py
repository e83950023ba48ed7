"""Predictions, simulations, tests and intervals."""
