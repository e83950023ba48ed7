"""The steps from a formula to the record of a fit."""
