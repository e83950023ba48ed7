"""Power by simulation: designs of other sizes, the simulated studies, and their curve."""
