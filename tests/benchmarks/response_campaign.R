# Fits the models in a folder's models.jsonl with glmmTMB, clmm or clmm2, and appends the answers to peers.jsonl.
# The second argument is the time allowed for each, in seconds.
suppressMessages({library(glmmTMB); library(ordinal)})
folder <- commandArgs(TRUE)[1]
seconds <- as.numeric(commandArgs(TRUE)[2])

describe_terms <- function(covariances, component) {
  unname(Map(function(group, covariance) {
    list(component = component, group = sub("\\.\\d+$", "", group), columns = I(rownames(covariance)),
         covariance = matrix(covariance, nrow(covariance)))
  }, names(covariances), covariances))
}

fit_glmmTMB <- function(model, data) {
  name <- if (model$family == "Gamma") "ziGamma" else model$family
  fit <- glmmTMB(as.formula(model$formula), data, do.call(name, list(link = model$link)), weights = w,
                 ziformula = as.formula(if (is.null(model$ziformula)) "~ 0" else model$ziformula),
                 dispformula = as.formula(if (is.null(model$dispformula)) "~ 1" else model$dispformula),
                 REML = model$REML, se = FALSE, start = if (model$family == "ordbeta") list(psi = c(-1, 1)))
  found <- fit$obj$env$parList(fit$fit$par, fit$fit$parfull)
  # Before version 1.1.9 a Gaussian dispersion model is for the variance.
  is_variance <- model$family == "gaussian" && packageVersion("glmmTMB") < "1.1.9"
  covariances <- VarCorr(fit)
  answer <- list(logLik = -fit$fit$objective, converged = fit$fit$convergence == 0, cond = I(found$beta),
       zi = I(found$betazi), disp = I(found[[grep("^betad", names(found))]] / (1 + is_variance)), psi = I(found$psi),
       terms = c(describe_terms(covariances$cond, "cond"), describe_terms(covariances$zi, "zi")))
  if (!is.null(data$point)) answer$points <- as.integer(data$point) - 1
  answer
}

# In ordinal 2022.11-16 the code for one scalar term has the cloglog and loglog links the wrong way round.
is_swapped <- abs(logLik(clmm2(rating ~ temp, random = judge, data = wine, link = "cloglog", sdFixed = 1e-4)) -
                  logLik(clm(rating ~ temp, data = wine, link = "cloglog"))) > 1e-3
scalar_link <- function(link) if (is_swapped && link == "cloglog") "loglog" else link

fit_clmm <- function(model, data) {
  if (identical(sapply(lme4::findbars(as.formula(model$formula)), deparse), "1 | g")) model$link <- scalar_link(model$link)
  fit <- clmm(as.formula(model$formula), data, weights = w, link = model$link, nAGQ = model$nAGQ, Hess = FALSE)
  list(logLik = fit$logLik, cond = I(unname(fit$beta)),
       psi = I(unname(fit$alpha)), terms = describe_terms(VarCorr(fit), "cond"))
}

fit_clmm2 <- function(model, data) {
  fit <- eval(bquote(clmm2(.(lme4::nobars(as.formula(model$formula))), .(as.formula(model$dispformula)), random = g,
                           data = data, weights = w, link = .(sub("logit", "logistic", scalar_link(model$link))),
                           nAGQ = .(model$nAGQ))))
  variance <- list(g = matrix(fit$stDev^2, dimnames = list("(Intercept)", NULL)))
  list(logLik = fit$logLik, cond = I(unname(fit$beta)),
       disp = I(unname(fit$zeta)), psi = I(unname(fit$Alpha)), terms = describe_terms(variance, "cond"))
}

fit_model <- function(model) {
  data <- as.data.frame(model$data)
  groups <- intersect(c("g", "h", "s"), names(data))
  data[groups] <- lapply(data[groups], factor)
  axes <- intersect(c("visit", "time", "east", "north"), names(data))
  if (length(axes)) data$point <- do.call(numFactor, unname(data[axes]))
  if (!model$weighted) data$w <- 1
  if (model$family == "gaussian" && !is.null(model$dispformula) && packageVersion("glmmTMB") < "1.1.9") {
    model$dispformula <- sub("offset(o)", "offset(2 * o)", model$dispformula, fixed = TRUE)
  }
  if (model$family != "cumulative") return(fit_glmmTMB(model, data))
  data$y <- ordered(data$y)
  if (is.null(model$dispformula)) fit_clmm(model, data) else fit_clmm2(model, data)
}

# In a child process, since compiled code cannot be interrupted, and may crash.
fit_in_time <- function(model) {
  job <- parallel::mcparallel(tryCatch(suppressWarnings(suppressMessages(fit_model(model))),
                                       error = function(e) list(error = conditionMessage(e))))
  answer <- parallel::mccollect(job, wait = FALSE, timeout = seconds)
  if (is.null(answer)) {
    tools::pskill(job$pid, tools::SIGKILL)
    suppressWarnings(parallel::mccollect(job))
    return(list(error = "out of time"))
  }
  if (is.null(answer[[1]])) list(error = "crashed") else answer[[1]]
}

# The children inherit what these load.
invisible(compiler::enableJIT(0))
invisible(VarCorr(glmmTMB(count ~ mined + (1 | site), Salamanders, poisson, se = FALSE)))
invisible(clmm(rating ~ temp + (1 | judge), wine))

for (line in readLines(file.path(folder, "models.jsonl"))) {
  model <- jsonlite::fromJSON(line)
  elapsed <- system.time(answer <- fit_in_time(model), gcFirst = FALSE)[["elapsed"]]
  answer <- jsonlite::toJSON(c(list(seed = model$seed, seconds = elapsed), answer), auto_unbox = TRUE, digits = NA, na = "null")
  cat(answer, "\n", sep = "", file = file.path(folder, "peers.jsonl"), append = TRUE)
}
