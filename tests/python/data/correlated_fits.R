# Writes correlated_fits.jsonl: fits by glmmTMB, nlme, mgcv and metafor, each with the arguments that give the same
# model in merkit. Run it from the repository's root.
suppressMessages({library(glmmTMB); library(nlme); library(mgcv); library(metafor)})
numbers <- function(x) I(unname(as.numeric(x)))
errors <- function(covariance) numbers(sqrt(diag(as.matrix(covariance))))

read_set <- function(name, folder = "python/merkit/datasets/data") {
  table <- read.csv(file.path(folder, paste0(name, ".csv.gz")), check.names = FALSE)
  factors <- jsonlite::fromJSON(file.path(folder, "factors.json"))[[name]]
  for (column in names(factors)) table[[column]] <- factor(table[[column]], factors[[column]]$levels)
  table
}
sets <- sapply(c("BtheB", "Ovary", "Wheat2", "mcycle", "lim2014", "Salamanders", "sleepstudy", "toenail"), read_set)
sets$epil <- read_set("epil", "tests/python/data")
sets$Ovary <- transform(sets$Ovary, day = ave(Time, Mare, FUN = seq_along), phase = Time %% 1)
sets$Wheat2 <- transform(sets$Wheat2, one = factor(1))
phylogeny <- read_set("lim2014_phylogeny")
phylogeny <- `rownames<-`(as.matrix(phylogeny[-1]), phylogeny$species)

described <- function(source, data, formula, arguments, fit, beta, vcov, ...) {
  list(source = source, data = data, formula = formula, arguments = arguments, logLik = c(logLik(fit)),
       npar = attr(logLik(fit), "df"), beta = numbers(beta), se = errors(vcov), ...)
}

# `own` makes the parameters of merkit's relation from glmmTMB's theta, less its first element.
by_glmmTMB <- function(data, formula, family, theirs = formula, own = function(theta) NULL, ziformula = NULL, ...) {
  fit <- glmmTMB(as.formula(theirs), sets[[data]], family, as.formula(c(ziformula, "~ 0")[1]), ...)
  stopifnot(fit$fit$convergence == 0, fit$sdr$pdHess)
  first <- VarCorr(fit)$cond[[1]]
  relation <- numbers(own(getME(fit, "theta")[-1]))
  arguments <- if (family == "gaussian") list(REML = FALSE) else Filter(length, list(family = family, ziformula = ziformula))
  rows <- round(seq(1, nobs(fit), length.out = 5))
  described("glmmTMB", data, formula, arguments, fit, fixef(fit)$cond, vcov(fit)$cond, relation = relation,
            covariance = if (length(relation)) matrix(first[1, 1]) else matrix(first, nrow(first)),
            rows = I(rows - 1), link_values = numbers(predict(fit)[rows]))
}
rho <- function(theta) theta[1] / sqrt(1 + theta[1]^2)
inverse_range <- function(theta) exp(-theta[1])

by_gls <- function(data, fixed, term, correlation, weights = NULL, method = "REML", own = NULL, dispformula = "~ 0") {
  fit <- do.call(gls, list(as.formula(fixed), sets[[data]], correlation, weights, method = method,
                           control = glsControl(msMaxIter = 500)))
  found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  variance <- fit$sigma^2 * (1 - c(found[names(found) == "nugget"], 0)[[1]])
  described("gls", data, paste(fixed, "+", term), Filter(length, list(REML = method == "REML", dispformula = dispformula)),
            fit, coef(fit), vcov(fit), relation = if (!is.null(own)) numbers(own(found[1])),
            covariance = if (is.null(own)) matrix(getVarCov(fit, individual = "2"), 4) else matrix(variance))
}

by_lme <- function(fixed, term, correlation, own) {
  fit <- do.call(lme, list(as.formula(fixed), sets$Ovary, ~ 1 | Mare, correlation, control = lmeControl(msTol = 1e-12)))
  found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  described("lme", "Ovary", paste(fixed, "+", term, "+ (1 | Mare)"), list(dispformula = "~ 0"), fit, fixef(fit), vcov(fit),
            relation = numbers(own(found)), covariance = matrix(fit$sigma^2))
}

# Without REMLf = FALSE, metafor's REML criterion has a constant that lme4's lacks.
by_metafor <- function(fixed, groups, method) {
  random <- lapply(paste("~ 1 |", groups), as.formula)
  related <- if ("phylo" %in% groups) list(phylo = phylogeny)
  fit <- rma.mv(as.formula(fixed), vi, random = random, R = related, data = sets$lim2014, method = method,
                control = list(REMLf = FALSE))
  described("metafor", "lim2014", paste(c(fixed, sprintf("(1 | %s)", groups)), collapse = " + "),
            list(REML = method == "REML", weights = "1 / vi", sigma = 1), fit, coef(fit), vcov(fit),
            variances = as.list(setNames(fit$sigma2, groups)))
}

# By ML, mgcv's criterion is the mixed model's log-likelihood, with beta found in PIRLS as nAGQ = 0 finds it.
by_gam <- function(data, formula, method = "REML", family = "gaussian") {
  theirs <- gsub("\\(1 \\| (\\w+)\\)", "s(\\1, bs = 're')", formula)
  fit <- gam(as.formula(theirs), family, sets[[data]], method = method, control = gam.control(newton = list(conv.tol = 1e-10)))
  rows <- round(seq(1, nobs(fit), length.out = 8))
  predicted <- predict(fit, se.fit = TRUE)
  # By ML, gam's errors rest on another estimate of the residual variance than its likelihood does.
  if (family == "gaussian") predicted$se.fit <- predicted$se.fit * sqrt(fit$reml.scale / fit$sig2)
  curves <- Filter(function(smooth) !inherits(smooth, "random.effect"), fit$smooth)
  list(source = "mgcv", data = data, formula = formula, logLik = if (method == "ML") -fit$gcv.ubre[[1]],
       arguments = if (family == "gaussian") list(REML = method == "REML") else list(family = family, nAGQ = 0),
       edf = numbers(sapply(curves, function(smooth) sum(fit$edf[smooth$first.para:smooth$last.para]))),
       rows = I(rows - 1), link_values = numbers(predicted$fit[rows]), link_errors = numbers(predicted$se.fit[rows]))
}

cycle <- "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
trial <- "bdi ~ bdi.pre + treatment * visit"
by_visit <- varIdent(form = ~ 1 | visit)
in_order <- ~ as.integer(visit) | subject
plots <- ~ latitude + longitude
fits <- list(
  long_ar1 = by_glmmTMB("Ovary", paste(cycle, "+ ar1(0 + factor(day) | Mare)"), "poisson", own = rho),
  long_ar1_lmm = by_glmmTMB("Ovary", paste(cycle, "+ ar1(0 + factor(day) | Mare)"), "gaussian", own = rho),
  ou = by_glmmTMB("Ovary", paste(cycle, "+ ou(day | Mare)"), "poisson", paste(cycle, "+ ou(0 + numFactor(day) | Mare)"),
                  function(theta) exp(theta[1])),
  ou_inflated = by_glmmTMB("epil", "y ~ trt + lbase + ou(0 + numFactor(period^2) | subject)", "poisson",
                           own = function(theta) exp(theta[1]), ziformula = "~ 1"),
  exp = by_glmmTMB("Wheat2", "yield ~ 1 + exp(latitude + longitude | 1) + (1 | variety)", "gaussian",
                   "yield ~ 1 + exp(0 + numFactor(latitude, longitude) | one) + (1 | variety)", inverse_range),
  exp_in_blocks = by_glmmTMB("Wheat2", "round(yield) ~ 1 + exp(0 + numFactor(latitude, longitude) | Block)", "poisson",
                             own = inverse_range, start = list(theta = c(-1, 2))),
  mat = by_glmmTMB("Wheat2", "yield ~ 1 + mat(latitude + longitude | 1)", "gaussian",
                   "yield ~ 1 + mat(0 + numFactor(latitude, longitude) | one)",
                   function(theta) c(exp(-theta[1]) / sqrt(2 * exp(theta[2])), exp(theta[2])), start = list(theta = c(2, 2, 0))),
  toep = by_glmmTMB("epil", "y ~ trt + lbase + toep(0 + factor(period) | subject)", "poisson"),
  rr = by_glmmTMB("Salamanders", "count ~ spp + mined + rr(0 + spp | site, d = 2)", "nbinom2"),
  rr_lmm = by_glmmTMB("sleepstudy", "Reaction ~ Days + rr(0 + factor(Days) | Subject, d = 1)", "gaussian",
                      start = list(theta = rep(30, 10))),
  us = by_gls("BtheB", trial, "us(0 + visit | subject)", corSymm(form = in_order), by_visit),
  us_ML = by_gls("BtheB", trial, "us(0 + visit | subject)", corSymm(form = in_order), by_visit, "ML"),
  cs = by_gls("BtheB", trial, "cs(0 + visit | subject)", corCompSymm(form = in_order), by_visit),
  homogeneous_cs = by_gls("BtheB", trial, "cs(0 + visit | subject, hom = TRUE)", corCompSymm(form = in_order)),
  ar1 = by_gls("BtheB", trial, "ar1(0 + visit | subject)", corAR1(form = in_order)),
  heterogeneous_ar1 = by_gls("BtheB", trial, "ar1(0 + visit | subject, hom = FALSE)", corAR1(form = in_order), by_visit),
  toep_residual = by_gls("BtheB", trial, "toep(0 + visit | subject)", corARMA(form = in_order, p = 3), by_visit),
  homogeneous_toep = by_gls("BtheB", trial, "toep(0 + visit | subject, hom = TRUE)", corARMA(form = in_order, p = 3)),
  ou_residual = by_gls("BtheB", trial, "ou(month | subject)", corCAR1(form = ~ month | subject), own = function(phi) -log(phi)),
  exp_residual = by_gls("Wheat2", "yield ~ variety", "exp(latitude + longitude | 1)", corExp(3, plots),
                        own = function(range) 1 / range),
  exp_with_nugget = by_gls("Wheat2", "yield ~ latitude + longitude", "exp(latitude + longitude | 1)", corExp(c(6, 0.3), plots, TRUE),
                           method = "ML", own = function(range) 1 / range, dispformula = NULL),
  ar1_in_groups = by_lme(cycle, "ar1(0 + factor(day) | Mare)", corAR1(form = ~ day | Mare), identity),
  ou_in_groups = by_lme(cycle, "ou(Time | Mare)", corCAR1(0.01, ~ Time | Mare), function(phi) -log(phi)),
  meta_analysis = by_metafor("yi ~ 1", "effect", "REML"),
  meta_regression = by_metafor("yi ~ amniotes + environment", c("article", "effect"), "ML"),
  phylogeny = by_metafor("yi ~ environment", c("article", "effect", "species", "phylo"), "REML"),
  thin_plate = by_gam("mcycle", "accel ~ s(times, k = 20)"),
  thin_plate_ML = by_gam("mcycle", "accel ~ s(times)", "ML"),
  cubic = by_gam("mcycle", 'accel ~ s(times, bs = "cr", k = 15)'),
  cyclic = by_gam("Ovary", 'follicles ~ s(phase, bs = "cc") + (1 | Mare)'),
  by_a_factor = by_gam("Salamanders", 'Wtemp ~ mined + s(DOY, by = mined, k = 6) + (1 | site)'),
  two_smooths = by_gam("Wheat2", 'yield ~ s(latitude, k = 6) + s(longitude, bs = "cr")', "ML"),
  smooth_counts = by_gam("Ovary", "follicles ~ s(Time) + (1 | Mare)", "ML", "poisson")
)
as_line <- function(name, fit) jsonlite::toJSON(c(name = name, Filter(length, fit)), auto_unbox = TRUE, digits = I(9))
writeLines(unlist(Map(as_line, names(fits), fits)), "tests/python/data/correlated_fits.jsonl")
