"""merkit's estimates beside those that the paper prints."""

import merkit as mk
import pandas as pd
from reporting import arguments, save_table

options = arguments(__doc__, cbpp2="a CSV file of lme4's cbpp2, which adds the model gm1")
cbpp, women = mk.datasets.load("cbpp"), mk.datasets.load("Contraception")
rows = []


def compare(model, computed, printed):
    rows.extend(
        (model, name, value, ours) for (name, ours), value in zip(computed.items(), printed, strict=True)
    )


def spreads(fit):
    return fit.VarCorr().to_frame()["sdcor"]


m1 = mk.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
overall = {"logLik": m1.logLik(), "AIC": m1.AIC(), "BIC": m1.BIC(), "SD of herd": spreads(m1).iloc[0]}
compare("m1", overall, [-92.0266, 194.0531, 204.1799, 0.6421])
compare("m1", m1.fixef(), [-1.3983, -0.9919, -1.1282, -1.5797])

rule = mk.GHrule(5).iloc[-1]
compare("GHrule(5)", rule, [2.856970, 0.01125741, -5.0000774])

ar1 = spreads(mk.glmer("incidence/size ~ ar1(1 + herd | period)", cbpp, "binomial", weights="size"))
compare("gm.ar1", {"SD": ar1.iloc[0], "correlation": ar1.iloc[15]}, [0.78959, -0.041])

cs = spreads(mk.glmer("use ~ age*ch + I(age^2) + urban + cs(1 + urban | district)", women, "binomial"))
compare("cm.cs", {"SD of (Intercept)": cs.iloc[0], "SD of urbanY": cs.iloc[1]}, [0.615, 0.725])
compare("cm.cs", {"correlation": cs.iloc[2]}, [-0.79])

if options.cbpp2:
    cbpp2 = pd.read_csv(options.cbpp2, dtype={"period": str})
    cbpp2["treatment"] = pd.Categorical(cbpp2["treatment"], ["Partial/null", "Complete", "Unknown"])
    gm1 = mk.glmer(
        "incidence/size ~ period + treatment + avg_size + (1 | herd)", cbpp2, "binomial", weights="size"
    )
    table, residuals = gm1.summary().coefficients, gm1.residuals("pearson")
    overall = {"logLik": gm1.logLik(), "AIC": gm1.AIC(), "BIC": gm1.BIC(), "SD of herd": spreads(gm1).iloc[0]}
    compare("gm1", overall, [-90.9, 197.8, 214.0, 0.5582])
    compare(
        "gm1", {"least residual": residuals.min(), "greatest residual": residuals.max()}, [-2.2311, 2.7557]
    )
    estimates = [-1.005623, -0.986283, -1.125147, -1.561098, -0.376225, -0.683246, -0.006135]
    errors = [0.708418, 0.303381, 0.323142, 0.422631, 0.503000, 0.645179, 0.045608]
    compare("gm1", table["Estimate"], estimates)
    compare("gm1", table["Std. Error"].add_prefix("SE of "), errors)

numbers = pd.DataFrame(rows, columns=["model", "quantity", "paper", "merkit"]).set_index("model")
save_table(options, "paper_numbers", numbers, digits=6)
