"""One design fitted to each column of a matrix: the work of `fit_many`."""
