"""Plots of data with awkward names and values, and a measure of what is wrong with a figure's layout."""

import warnings
from functools import cache
from itertools import combinations

import merkit as mk
import numpy as np
import pandas as pd
from matplotlib.legend import Legend
from matplotlib.text import Text
from merkit.diagnostics import compare_intervals, plot_intervals

ARMS = [
    "Placebo plus standard of care",
    "Low-dose dexamethasone (6 mg daily)",
    "High-dose dexamethasone (20 mg daily, tapered over the following fortnight)",
    "_reserve arm at $5^ or $6_",
    "Convalescent_plasma_from_donors_who_had_recovered",
]
RESPONSE = "days_alive_and_free_of_organ_support_within_the_first_four_weeks_after_randomisation"
ARM, SITE = "_treatment_arm_as_randomised", "recruiting_hospital_or_community_clinic"
AGE = "age of the patient at enrolment in $ years $ as reported by the admitting physician"


@cache
def trial(rows=900):
    rng, row = np.random.default_rng(1), np.arange(rows)
    site, day = row % 45, rng.integers(0, 400, rows)
    data = pd.DataFrame(
        {
            ARM: rng.choice(ARMS, rows),
            SITE: [f"University Hospital of the Northern District, ward ${number}^$" for number in site],
            AGE: rng.normal(size=rows),
            "site": [f"S{number}" for number in site],
            "block": [f"B{number}" for number in row // 45 % 20],
            "sex": rng.choice(["female", "male"], rows),
            "date": pd.Timestamp("2021-01-20") + pd.to_timedelta(day, "D"),
            "moment": pd.Timestamp("2021-03-27 20:00", tz="Europe/Berlin") + pd.to_timedelta(3 * day, "min"),
            "wait": pd.to_timedelta(day, "min"),
            "visit": pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * (day % 30), "D"),
            "income": 1e5 + 1500.0 * day,
        }
    )
    eta = 1 + 0.2 * data[AGE] + day / 900 + rng.normal(0, 0.4, 45)[site]
    data[RESPONSE], data["y"] = rng.poisson(np.exp(eta)), eta + rng.normal(size=rows)
    return data.set_axis([f"patient number {number} of the intention-to-treat set" for number in row])


@cache
def counts(rows=900):
    return mk.glmer(f"{RESPONSE} ~ `{ARM}` * `{AGE}` + sex + (1 | {SITE})", trial(rows), "poisson")


@cache
def linear(terms):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mk.MerkitWarning)
        return mk.lmer(f"y ~ {terms}", trial())


@cache
def profile():
    names = counts().fixef().index
    return counts().profile([names[1], names[-1], names[-2], f"sd_(Intercept)|{SITE}"])


def intervals(**options):
    table = compare_intervals(dict.fromkeys(ARMS[1:4], counts()), "Wald")
    return plot_intervals(pd.concat([table, table.assign(method="_another method, at $1 or $2")]), **options)


def along(x, **options):
    return linear(f"{x} + sex + (1 | site)").plot_predictions(x, **options)


PLOTS = {
    **{
        kind: lambda kind=kind, **options: counts().plot(kind, **options)
        for kind in ("fitted", "scale_location", "qq", "binned", "leverage")
    },
    "boxes_of_groups": lambda **options: counts().plot(by=SITE, **options),
    "boxes_of_arms": lambda **options: counts().plot(by=ARM, **options),
    "boxes_of_dates": lambda **options: counts().plot(by="visit", **options),
    "boxes_of_hundreds": lambda **options: counts().plot(by="moment", **options),
    "modes": lambda **options: counts().plot_ranef(**options),
    "modes_qq": lambda **options: counts().plot_ranef("qq", **options),
    "modes_of_slopes": lambda **options: linear(f"(`{AGE}` | {SITE}) + (1 | visit)").plot_ranef(**options),
    "along_arms": lambda **options: counts().plot_predictions(ARM, by="sex", **options),
    "by_arms": lambda **options: counts().plot_predictions(AGE, by=ARM, **options),
    "panels_of_arms": lambda **options: counts().plot_predictions(AGE, by="sex", panels=ARM, **options),
    "arms_in_panels": lambda **options: counts().plot_predictions(ARM, panels=AGE, **options),
    "along_groups": lambda **options: linear(f"{SITE} + (1 | block)").plot_predictions(SITE, **options),
    "groups_in_panels": lambda **options: linear("site + date + (1 | block)").plot_predictions(
        "site", panels="date", **options
    ),
    "twenty_panels": lambda **options: linear("block + date + (1 | site)").plot_predictions(
        "date", panels="block", **options
    ),
    **{
        f"along_{x}": lambda x=x, **options: along(x, **options) for x in ("date", "moment", "wait", "income")
    },
    "check_model": lambda **options: counts().check_model(20, **options),
    "quantiles": lambda **options: counts().quantile_residuals(20).plot(**options),
    "influence_of_groups": lambda **options: linear("sex + (1 | site)").influence(SITE).plot(**options),
    "influence_of_arms": lambda **options: linear("sex + (1 | site)").influence(ARM).plot(**options),
    "laplace": lambda **options: counts().check_laplace().plot(**options),
    "zeta": lambda **options: profile().plot(**options),
    "density": lambda **options: profile().plot_density(**options),
    "pairs": lambda **options: profile().plot_pairs(**options),
    "intervals": intervals,
    "forest": lambda **options: counts().plot_fixef(exponentiate=True, **options),
    "forest_of_groups": lambda **options: linear(f"{SITE} + (1 | block)").plot_fixef(**options),
    "means": lambda **options: counts().emmeans(ARM, "sex", type="response").plot(**options),
    "means_by_arm": lambda **options: counts().emmeans("sex", ARM).plot(**options),
    "means_of_groups": lambda **options: linear(f"{SITE} + (1 | block)").emmeans(SITE).plot(**options),
}


def drawn_texts(figure):
    """Draw the figure, and return each text that reached the page with its box in pixels."""
    seen, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            seen[text] = Text.get_window_extent(text, renderer)

    Text.draw = record
    try:
        figure.canvas.draw()
    finally:
        Text.draw = draw
    return [(text.get_text(), box) for text, box in seen.items()]


def words_in(figure):
    """Return the texts as they read, without the spaces and line breaks that depend on the layout."""
    return ["".join(text.replace(r"\$", "$").split()) for text, _ in drawn_texts(figure)]


def layout_faults(figure):
    texts, page = drawn_texts(figure), figure.bbox.padded(0.5)
    faults = [
        f"clipped: {text}" for text, box in texts if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    faults += [
        f"overprinted: {first} and {second}"
        for (first, one), (second, other) in combinations(texts, 2)
        if one.padded(-0.5).overlaps(other)
    ]
    for ax in figure.axes:
        own = {text.get_text() for text in ax.texts}
        own |= {text.get_text() for legend in ax.findobj(Legend) for text in legend.get_texts()}
        faults += [f"on a panel: {text}" for text, box in texts if text not in own and box.overlaps(ax.bbox)]
    share = sum(ax.get_position().width * ax.get_position().height for ax in figure.axes)
    return faults + [f"the panels have {share:.0%} of the figure"] * bool(share < 0.25)
