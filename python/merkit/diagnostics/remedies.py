"""What to change in a model whose residuals fail a check."""

from __future__ import annotations

from merkit.fit.record import Fit

SIGNIFICANT = 0.05


def for_overdispersion(fit: Fit) -> str:
    """Say what would allow for more variation."""
    problem, family = fit.problem, fit.problem.family
    opening = "The responses vary more than the model allows"
    if problem.random.residual is not None:
        advice = f"{opening}. A freer covariance structure for the residual may fit better."
    elif problem.known_sigma is not None:
        advice = f"{opening}. Estimate sigma, or add a random term with a level for each row."
    elif family._dispersion_slope is None:
        advice = f"{opening}, and {family._why_no_dispersion}."
    else:
        remedy = "Another dispformula" if "disp" in problem.components else "A dispformula"
        advice = f"{opening}. {remedy}, or a family with heavier tails, may fit better."
    has_zeros = family._support.may_inflate and (problem.response.y[problem.response.counted] == 0).any()
    return advice + " If extra zeros are the cause, add a ziformula." * bool(
        has_zeros and "zi" not in problem.components
    )


def for_zeros(fit: Fit, are_too_many: bool) -> str:
    """Say what would give the right number of zeros."""
    if "zi" in fit.problem.components and are_too_many:
        return "There are more zeros than the model expects. Its ziformula may lack a term."
    if are_too_many:
        return "There are more zeros than the model expects. Try ziformula='~1'."
    return "There are fewer zeros than the model expects. A hurdle model gives them a ziformula of their own."
