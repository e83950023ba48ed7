"""Likelihood profiles: tracing them, reading limits from them, and drawing them."""
