"""The families that come with merkit. `merkit.model.builtin_families` finds them by name."""
