"""One fit over a Dask cluster, for random terms that nest within one outer factor.

The likelihood is then a sum over shards of whole groups. `fitting` has the steps in order. Only `cluster`
knows Dask, and imports it when it is first needed.
"""
