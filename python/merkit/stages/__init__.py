"""The steps from a formula to a fit, and `glmer` and `lmer` made of them."""
