"""The paper's analysis of contraceptive use in Bangladesh: its figures and tables."""

import merkit as mk
import numpy as np
import pandas as pd
from matplotlib import pyplot
from merkit.diagnostics import compare_intervals, plot_intervals
from reporting import arguments, save_figure, save_table

options = arguments(__doc__, nsim=500)
women = mk.datasets.load("Contraception")


def kernel(ages, grid, bandwidth):
    return np.exp(-0.5 * ((grid[:, None] - ages.to_numpy()) / bandwidth) ** 2) / (
        bandwidth * np.sqrt(2 * np.pi)
    )


def plot_data():
    figure, axes = pyplot.subplots(
        2, 2, figsize=(7.6, 4.8), sharex=True, sharey="row", height_ratios=[3, 1], layout="constrained"
    )
    looks = list(zip(["#0072B2", "#D55E00", "#009E73", "#CC79A7"], ["-", "--", "-.", ":"], strict=True))
    for (top, bottom), (urban, part) in zip(axes.T, women.groupby("urban", observed=True), strict=True):
        for (colour, dashes), (children, rows) in zip(
            looks, part.groupby("livch", observed=True), strict=True
        ):
            grid = np.linspace(*rows["age"].quantile([0.02, 0.98]), 80)
            weights = kernel(rows["age"], grid, 3.5)
            share = weights @ (rows["use"] == "Y").to_numpy() / weights.sum(axis=1)
            top.plot(grid, share, dashes, color=colour, linewidth=2, label=children)
        grid = np.linspace(women["age"].min(), women["age"].max(), 80)
        for use, dashes, label in (("Y", "-", "Users"), ("N", "--", "Others")):
            density = kernel(part.loc[part["use"] == use, "age"], grid, 2).mean(axis=1)
            bottom.plot(grid, density, dashes, color="#444444", linewidth=1, label=label)
        top.set_title("Urban" if urban == "Y" else "Rural", fontsize=10, loc="left")
        bottom.set(xlabel="Age (years, centred)", xticks=[-10, 0, 10, 20])
    axes[0, 0].set(ylabel="Share using contraception", ylim=(0, 0.8))
    axes[0, 0].legend(title="Living children", frameon=False, ncols=4, fontsize=9, columnspacing=1)
    axes[1, 0].set(ylabel="Density of age", ylim=(0, 0.07))
    axes[1, 0].legend(frameon=False, fontsize=8, ncols=2, loc="upper right", borderpad=0)
    for ax in axes.ravel():
        ax.spines[["top", "right"]].set_visible(False)
    return figure


save_figure(options, "contraception_data", plot_data())

cm1 = mk.glmer("use ~ age_s + I(age_s^2) + urban + livch + (1 | district)", women, "binomial")
cm2 = cm1.update(". ~ . - livch + ch")
cm3 = cm2.update(". ~ . + age_s:ch")
cm4 = cm3.update(". ~ . - (1 | district) + (1 + urban | district)")
cm5 = cm3.update(". ~ . - (1 | district) + (1 | district/urban)")
cm6 = cm3.update(". ~ . - (1 | district) + (1 | district:urban)")
fits = {"cm1": cm1, "cm2": cm2, "cm3": cm3, "cm4": cm4, "cm5": cm5, "cm6": cm6}

models = mk.anova(*fits.values(), names=list(fits)).sort_values("AIC")
differences = {
    "dnegloglik": models["logLik"].max() - models["logLik"],
    "dAIC": models["AIC"] - models["AIC"].min(),
}
save_table(options, "contraception_models", pd.DataFrame({"df": models["npar"], **differences}), 3)

save_figure(options, "contraception_predictions", cm5.plot_predictions("age_s", by="ch", panels="urban"))
save_figure(options, "contraception_check_model", cm5.check_model())

intervals = compare_intervals(fits, ["Wald", "profile", "boot"], nsim=options.nsim, seed=1)
# Two models name the same grouping in different orders.
intervals["parameter"] = intervals["parameter"].str.replace("urban:district", "district:urban")
save_table(options, "contraception_intervals", intervals)
save_figure(options, "contraception_intervals", plot_intervals(intervals, columns=5))

symmetric = mk.glmer("use ~ age*ch + I(age^2) + urban + cs(1 + urban | district)", women, "binomial")
print(symmetric.VarCorr())
