"""From variables to matrices, on the training data and on new data."""
