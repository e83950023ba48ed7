"""The toenail trial, in which the Laplace approximation fails and quadrature is needed."""

import merkit as mk
from merkit.diagnostics import compare_intervals, plot_intervals
from reporting import arguments, save_figure, save_table

options = arguments(__doc__)
toenail = mk.datasets.load("toenail")
laplace = mk.glmer("outcome ~ treatment * time + (1 | patientID)", toenail, "binomial")

check = laplace.check_laplace()
print(check)
save_figure(options, "toenail_density", check.plot("density"))
save_figure(options, "toenail_ratio", check.plot("ratio"))

ladder = laplace.climb_nAGQ()
save_table(options, "toenail_nodes", ladder.to_frame())
intervals = compare_intervals({"Laplace": laplace, f"nAGQ = {ladder.nAGQ}": ladder.fit}, "Wald")
save_table(options, "toenail_intervals", intervals)
save_figure(options, "toenail_intervals", plot_intervals(intervals))
save_figure(options, "toenail_modes", ladder.fit.plot_ranef())
