"""The paper's analysis of pleuropneumonia in cattle herds: its figures and tables."""

import merkit as mk
import pandas as pd
from matplotlib import pyplot
from merkit.diagnostics import compare_intervals, plot_intervals
from reporting import arguments, save_figure, save_table

options = arguments(__doc__, nsim=500)
cbpp = mk.datasets.load("cbpp")
cbpp["obs"] = range(1, len(cbpp) + 1)


def plot_data():
    figure, ax = pyplot.subplots(figsize=(5.4, 3.8), layout="constrained")
    x = cbpp["period"].astype(int) + 0.016 * (cbpp["herd"].astype(int) - 8)
    y = cbpp["incidence"] / cbpp["size"]
    for rows in cbpp.groupby("herd", observed=True).groups.values():
        ax.plot(x[rows], y[rows], color="#999999", linewidth=0.6, zorder=1)
    points = ax.scatter(x, y, 4 * cbpp["size"], color="#0072B2", alpha=0.7, linewidths=0)
    sizes = points.legend_elements("sizes", num=[5, 15, 30], func=lambda area: area / 4, color="#0072B2")
    ax.legend(*sizes, title="Animals at risk", frameon=False)
    ax.set(xlabel="Period", ylabel="Share of animals newly infected", xticks=[1, 2, 3, 4])
    ax.spines[["top", "right"]].set_visible(False)
    return figure


save_figure(options, "cbpp_data", plot_data())

herd = mk.glmer("incidence/size ~ period + (1 | herd)", cbpp, "binomial", weights="size")
both = herd.update(". ~ . + (1 | obs)")
obs = herd.update(". ~ . - (1 | herd) + (1 | obs)")
fits = {"herd": herd, "herd + obs": both, "obs": obs}
print(herd.summary())
save_table(options, "cbpp_models", mk.anova(*fits.values(), names=list(fits)))

laplace = herd.check_laplace()
print(laplace)
save_figure(options, "cbpp_density", laplace.plot("density"))
save_figure(options, "cbpp_ratio", laplace.plot("ratio"))

figure, axes = pyplot.subplots(2, 2, figsize=(7.6, 5.8), layout="constrained")
herd.plot(ax=axes[0, 0])
herd.plot("scale_location", ax=axes[0, 1])
herd.plot(by="period", ax=axes[1, 0])
herd.plot("qq", ax=axes[1, 1])
save_figure(options, "cbpp_residuals", figure)

figure, axes = pyplot.subplots(1, 2, figsize=(7.6, 3.6), layout="constrained")
herd.plot_ranef(ax=axes[0])
herd.plot_ranef("qq", ax=axes[1])
save_figure(options, "cbpp_modes", figure)

save_figure(options, "cbpp_check_model", herd.check_model())
quantiles = herd.quantile_residuals()
save_table(options, "cbpp_residual_tests", quantiles.tests)
save_figure(options, "cbpp_quantile_residuals", quantiles.plot())
save_figure(options, "cbpp_influence", herd.influence("herd").plot())

profile = both.profile()
save_figure(options, "cbpp_zeta", profile.plot())
save_figure(options, "cbpp_profile_density", profile.plot_density())
save_figure(options, "cbpp_pairs", profile.plot_pairs(parm=list(profile.estimates.index[:4])))

intervals = compare_intervals(fits, ["Wald", "profile", "boot"], nsim=options.nsim, seed=1)
save_table(options, "cbpp_intervals", intervals)
save_figure(options, "cbpp_intervals", plot_intervals(intervals))

optimizers = mk.allFit(herd).summary()
save_table(
    options, "cbpp_optimizers", pd.concat([optimizers.llik.rename("logLik"), optimizers.sdcor], axis=1), 6
)

ar1 = mk.glmer("incidence/size ~ ar1(1 + herd | period)", cbpp, "binomial", weights="size")
print(ar1.VarCorr())
