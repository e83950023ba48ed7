"""Tests and intervals: profiles, the bootstrap, comparisons of fits and marginal means."""
