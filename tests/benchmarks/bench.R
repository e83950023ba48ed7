# Times one task for bench.py. Arguments: package, task, data file, factor columns, formula, family, nAGQ, dispformula.
arguments <- setNames(as.list(commandArgs(TRUE)), c("package", "task", "file", "factors", "formula", "family", "nAGQ", "disp"))
with(arguments, {
  suppressMessages(library(package, character.only = TRUE))
  factors <- strsplit(factors, ",")[[1]]
  data <- read.csv(file, colClasses = setNames(rep("factor", length(factors)), factors))
  formula <- as.formula(formula)
  fit_once <- function() {
    fit <- if (package == "glmmTMB") {
      glmmTMB(formula, data, family, dispformula = as.formula(disp), REML = family == "gaussian")
    } else if (family == "gaussian") {
      lmer(formula, data)
    } else {
      glmer(formula, data, family, nAGQ = as.integer(nAGQ))
    }
    vcov(fit)
    fit
  }
  seconds <- system.time(fit <- fit_once())[["elapsed"]]
  if (task == "profile") {
    seconds <- system.time(profile(fit))[["elapsed"]]
  } else if (seconds < 2) {
    seconds <- median(replicate(3, system.time(fit_once())[["elapsed"]]))
  }
  cat(sprintf('{"seconds": %g, "loglik": %.6f}\n', seconds, logLik(fit)))
})
