"""The facade: `MerMod`, and the public functions that return one."""
