"""Fits the cbpp model: the incidence of a cattle disease by period, with a random intercept for each herd."""

import merkit as mk

cbpp = mk.datasets.load("cbpp")
fit = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, family="binomial")
print(fit)
print()
print(fit.summary())
