"""The fitted model: its accessors, printing, prediction, simulation and saving."""
