# Fits the campaign's models with lme4's defaults: reads models.json in a folder, and writes lme4.json there.
suppressMessages(library(lme4))
folder <- commandArgs(TRUE)[1]

fit_model <- function(model) {
  data <- as.data.frame(lapply(model$data, unlist))
  data[c("g", "h")] <- lapply(data[c("g", "h")], factor)
  formula <- as.formula(model$formula)
  if (model$linear) return(lmer(formula, data, weights = w, REML = model$REML))
  if (model$family == "negative_binomial") return(glmer.nb(formula, data, nAGQ = model$nAGQ))
  family <- get(sub("_", ".", model$family))(link = model$link)
  eval(bquote(glmer(.(formula), data, .(family), weights = w, nAGQ = .(model$nAGQ))))
}

describe <- function(model) {
  warned <- FALSE
  note <- function(condition) {
    warned <<- warned || grepl("converge|unidentifiable|Hessian", conditionMessage(condition))
    invokeRestart("muffleWarning")
  }
  fit <- tryCatch(withCallingHandlers(suppressMessages(fit_model(model)), warning = note), error = identity)
  if (inherits(fit, "error")) return(list(seed = model$seed, error = conditionMessage(fit)))
  dispersion <- if (model$family == "negative_binomial") 1 / getME(fit, "glmer.nb.theta") else sigma(fit)
  list(seed = model$seed, theta = as.list(getME(fit, "theta")), beta = I(unname(fixef(fit))),
       dispersion = dispersion, warned = warned)
}

models <- jsonlite::read_json(file.path(folder, "models.json"))
jsonlite::write_json(lapply(models, describe), file.path(folder, "lme4.json"), auto_unbox = TRUE, digits = NA)
