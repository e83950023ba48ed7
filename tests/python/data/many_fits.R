# Writes many_fits.json: one model for each species of the Salamanders data, fitted by a loop.
# Run it from the repository's root.
suppressMessages({
  library(glmmTMB)
  library(lmerTest)
})

species <- c("PR", "DM", "EC-A", "EC-L", "DES-L", "DF")
tight <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))

stored <- function(name, formula, family, term, tolerance, figures, ...) {
  rows <- lapply(species, function(one) {
    data <- transform(subset(Salamanders, spp == one), y = count)
    figures(as.formula(formula), data)
  })
  expected <- as.list(as.data.frame(do.call(rbind, rows)))
  expected$fdr <- p.adjust(expected$p.value, "BH")
  list(name = name, formula = formula, family = family, term = term, tolerance = tolerance,
       responses = species, expected = expected, ...)
}

wald <- function(table, fit) {
  c(setNames(table["minedno", c(1, 2, ncol(table))], c("estimate", "std.error", "p.value")),
    logLik = as.numeric(logLik(fit)))
}

f_test <- function(ddf) function(formula, data) {
  table <- anova(lmer(formula, data), ddf = ddf)["factor(sample)", ]
  c(statistic = table[["F value"]], den.df = table$DenDF, p.value = table[["Pr(>F)"]])
}

logs <- "log(y + 1) ~ mined + factor(sample) + (1 | site)"
cases <- list(
  stored("lmerTest", logs, "gaussian", "mined", 1e-4, function(formula, data) {
    fit <- lmer(formula, data)
    c(wald(coef(summary(fit)), fit), df = coef(summary(fit))["minedno", "df"])
  }),
  stored("Satterthwaite", logs, "gaussian", "factor(sample)", 1e-4, f_test("Satterthwaite"), test = "anova"),
  stored("Kenward-Roger", logs, "gaussian", "factor(sample)", 1e-4, f_test("Kenward-Roger"), test = "anova",
         ddf = "Kenward-Roger"),
  stored("glmer", "y ~ mined + (1 | site)", "poisson", "mined", 1e-3, function(formula, data) {
    fit <- glmer(formula, data, poisson, control = tight)
    wald(coef(summary(fit)), fit)
  }),
  stored("drop1", "y ~ mined + (1 | site)", "poisson", "mined", 1e-4, function(formula, data) {
    fits <- lapply(c(formula, y ~ (1 | site)), glmer, data = data, family = poisson, control = tight)
    table <- anova(fits[[2]], fits[[1]])
    c(statistic = table$Chisq[2], p.value = table[["Pr(>Chisq)"]][2])
  }, test = "LRT"),
  stored("glmmTMB", "y ~ mined + (1 | site)", "nbinom2", "mined", 1e-3, function(formula, data) {
    fit <- glmmTMB(formula, data, nbinom2)
    wald(coef(summary(fit))$cond, fit)
  })
)

writeLines(jsonlite::toJSON(cases, auto_unbox = TRUE, digits = I(10), pretty = TRUE), "tests/python/data/many_fits.json")
