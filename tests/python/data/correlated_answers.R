# Writes correlated_answers.json: what R makes of the models in test_correlated_references.py.
# Run it from the repository's root.
suppressMessages({
  library(glmmTMB); library(nlme); library(mgcv); library(metafor); library(emmeans); library(clubSandwich)
})
read_set <- function(name, folder = "python/merkit/datasets/data") {
  table <- read.csv(file.path(folder, paste0(name, ".csv.gz")), check.names = FALSE)
  factors <- jsonlite::fromJSON(file.path(folder, "factors.json"))[[name]]
  for (column in names(factors)) table[[column]] <- factor(table[[column]], factors[[column]]$levels)
  table
}
rows <- function(...) unname(as.matrix(data.frame(...)))

# Beside its dropouts, the trial is given missed visits.
trial <- transform(read_set("BtheB"), k = as.integer(visit))
trial <- trial[-seq(6, nrow(trial), 11), ]
repeated <- function(...) {
  fit <- gls(bdi ~ bdi.pre + treatment * visit, trial, ...)
  means <- emmeans(fit, ~ treatment | visit, mode = "df.error", data = trial)
  robust <- linear_contrast(fit, vcov = "CR2", contrasts = pairs(means)@linfct)
  joint <- Wald_test(fit, constrain_zero(7:9), vcov = "CR2")
  list(means = rows(summary(means)[c("emmean", "SE")]), robust = rows(robust$Est, robust$SE, robust$df),
       joint = c(joint$Fstat, joint$df_denom), logLik = as.numeric(logLik(fit)))
}

effects <- read_set("lim2014")
nested <- rma.mv(yi, vi, mods = ~ amniotes, random = list(~ 1 | article, ~ 1 | effect), data = effects)
robust <- coef_test(nested, "CR2", cluster = effects$article)
shrunk <- blup(rma(yi, vi, data = effects))
limits <- confint(update(nested, method = "ML"), sigma2 = 1)$random[2, 2:3]

wheat <- transform(read_set("Wheat2"), place = numFactor(latitude, longitude), one = factor(1))
field <- glmmTMB(yield ~ 1 + exp(0 + place | one), wheat)
kriged <- predict(field, data.frame(place = numFactor(c(10, 30.5, 60), c(5, 20, 30)), one = factor(1)),
                  allow.new.levels = TRUE)

mares <- transform(read_set("Ovary"), early = factor(ifelse(as.integer(Mare) <= 5, "yes", "no")))
smooth <- function(formula, ...) {
  fit <- gam(formula, data = mares, ...)
  new <- data.frame(Time = c(0.1, 0.5, 1.3), early = c("no", "yes", "no"), Mare = "3")
  own <- head(summary(fit)$s.table, -1)
  list(table = unname(own[, -3, drop = FALSE]), given = rows(predict(fit, new, se.fit = TRUE)),
       mean = rows(predict(fit, new, se.fit = TRUE, exclude = "s(Mare)")),
       curve = rows(predict(fit, new, type = "terms", terms = rownames(own)[1], se.fit = TRUE))[c(1, 3), ])
}

jsonlite::write_json(list(
  us = repeated(corSymm(form = ~ k | subject), varIdent(form = ~ 1 | visit)),
  ou = repeated(corCAR1(form = ~ month | subject)),
  variances = as.numeric(logLik(gls(bdi ~ bdi.pre + treatment * visit, trial, weights = varIdent(form = ~ 1 | visit)))),
  independent = as.numeric(logLik(gls(bdi ~ bdi.pre + treatment * visit, trial))),
  meta = list(robust = rows(robust$SE, robust$df_Satt), shrunk = rows(shrunk$pred, shrunk$se)[1:5, ],
              limits = unname(limits), new_study = with(predict(nested), c(pi.lb[1], pi.ub[1]))),
  kriged = unname(kriged),
  plain = smooth(follicles ~ s(Time) + s(Mare, bs = "re"), method = "REML"),
  by = smooth(follicles ~ early + s(Time, by = early, bs = "cr", k = 6) + s(Mare, bs = "re"), method = "REML"),
  counts = smooth(follicles ~ s(Time) + s(Mare, bs = "re"), family = poisson, method = "ML")
), "tests/python/data/correlated_answers.json", digits = I(8), auto_unbox = TRUE)
