"""The one way from a fit to an answer.

Rows or a grid give a `LinearFunction`, which knows whether it is estimable. An `Uncertainty` adds errors and
degrees of freedom, which makes an `Estimate` with limits. A `Scale` carries that to the response.
"""
