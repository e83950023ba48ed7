"""The record of a fit, and what follows from it with no choice to make."""
