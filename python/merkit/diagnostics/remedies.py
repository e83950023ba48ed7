"""What to change in a model whose residuals fail a check."""

from __future__ import annotations

from merkit.fit.record import Fit

SIGNIFICANT = 0.05


def for_overdispersion(fit: Fit) -> str:
    """Say what would allow for more variation."""
    problem, family, opening = (
        fit.problem,
        fit.problem.family,
        "The responses vary more than the model allows",
    )
    if family._dispersion_slope is None:
        return f"{opening}, and {family._why_no_dispersion}."
    remedy = "Another dispformula" if "disp" in problem.components else "A dispformula"
    return f"{opening}. {remedy}, or a family with heavier tails, may fit better."


def for_zeros(fit: Fit, are_too_many: bool) -> str:
    """Say what would give the right number of zeros."""
    if "zi" in fit.problem.components and are_too_many:
        return "There are more zeros than the model expects. Its ziformula may lack a term."
    if are_too_many:
        return (
            "There are more zeros than the model expects. If overdispersion is not why, add ziformula='~1'."
        )
    return "There are fewer zeros than the model expects. A hurdle model gives them a ziformula of their own."
