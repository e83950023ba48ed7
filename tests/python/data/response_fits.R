# Writes response_fits.jsonl: fits by glmmTMB, ordinal and nlme to public data. Run it from the repository's root.
suppressMessages({library(glmmTMB); library(ordinal); library(nlme)})
data(sleepstudy, cbpp, package = "lme4")
data(epil, package = "MASS")
numbers <- function(x) I(unname(as.numeric(x)))
errors <- function(covariance) numbers(sqrt(diag(as.matrix(covariance))))
deviations <- function(terms) lapply(terms, errors)

by_glmmTMB <- function(data, formula, family, link = NULL, ziformula = NULL, dispformula = NULL) {
  chosen <- do.call(if (family == "Gamma") "ziGamma" else family, as.list(c(link = link)))
  fit <- glmmTMB(as.formula(formula), get(data), chosen, as.formula(c(ziformula, "~ 0")[1]),
                 as.formula(c(dispformula, "~ 1")[1]),
                 start = if (family == "ordbeta") list(psi = c(-1, 1)))
  stopifnot(fit$fit$convergence == 0, fit$sdr$pdHess)
  components <- c("cond", if (!is.null(ziformula)) "zi", if (!is.null(dispformula)) "disp")
  parts <- sapply(components, simplify = FALSE, function(component) {
    # Before version 1.1.9 a Gaussian dispersion model is for the variance.
    unit <- 1 + (component == "disp" && family == "gaussian" && packageVersion("glmmTMB") < "1.1.9")
    list(beta = numbers(fixef(fit)[[component]] / unit), se = errors(vcov(fit)[[component]] / unit^2),
         sd = deviations(VarCorr(fit)[[component]]))
  })
  rows <- round(seq(1, nobs(fit), length.out = 5))
  list(source = "glmmTMB", data = data, formula = formula, family = family, link = chosen$link, ziformula = ziformula,
       dispformula = dispformula, logLik = c(logLik(fit)), npar = attr(logLik(fit), "df"), parts = parts,
       sigma = if (is.null(dispformula)) sigma(fit), family_params = numbers(fit$fit$par[names(fit$fit$par) == "psi"]),
       rows = I(rows - 1), link_values = numbers(predict(fit)[rows]))
}

by_clmm <- function(formula, link, nAGQ = 1) {
  # Without useMatrix, ordinal 2022.11-16 fits the loglog link when asked for the cloglog.
  fit <- clmm(as.formula(formula), wine, link = link, nAGQ = nAGQ, control = clmm.control(useMatrix = link == "cloglog"))
  cond <- list(beta = numbers(fit$beta), se = errors(vcov(fit)[names(fit$beta), names(fit$beta)]), sd = deviations(VarCorr(fit)))
  list(source = "clmm", data = "wine", formula = formula, family = "cumulative", link = link, nAGQ = nAGQ,
       logLik = fit$logLik, npar = fit$edf, parts = list(cond = cond), family_params = numbers(fit$alpha))
}

by_clmm2 <- function() {
  fit <- clmm2(rating ~ temp + contact, ~ temp, random = judge, data = wine, nAGQ = 15, Hess = TRUE)
  se <- errors(vcov(fit))
  parts <- list(cond = list(beta = numbers(fit$beta), se = numbers(se[5:6]), sd = list(judge = numbers(fit$stDev))),
                disp = list(beta = numbers(fit$zeta), se = numbers(se[7]), sd = list()))
  list(source = "clmm2", data = "wine", formula = "rating ~ temp + contact + (1 | judge)", family = "cumulative",
       link = "logit", dispformula = "~ temp", nAGQ = 15, logLik = fit$logLik, npar = fit$edf, parts = parts,
       family_params = numbers(fit$Alpha))
}

# The logarithm of sigma and nlme's unconstrained variance parameters are the dispersion model's coefficients.
by_lme <- function(data, fixed, random, variance, dispformula, method) {
  fit <- eval(bquote(lme(.(as.formula(fixed)), .(as.name(data)), .(as.formula(paste("~", random))), weights = variance,
                         method = method, control = lmeControl(msTol = 1e-12, niterEM = 100))))
  cond <- list(beta = numbers(fixef(fit)), se = errors(fit$varFix),
               sd = setNames(list(errors(unclass(getVarCov(fit)))), names(fit$groups)))
  disp <- list(beta = numbers(c(log(fit$sigma), coef(fit$modelStruct$varStruct))), sd = list())
  list(source = "nlme", data = data, formula = sprintf("%s + (%s)", fixed, random), family = "gaussian", link = "identity",
       dispformula = dispformula, REML = method == "REML", logLik = c(logLik(fit)), npar = attr(logLik(fit), "df"),
       parts = list(cond = cond, disp = disp))
}

salamanders <- "count ~ mined + cover + (1 | site)"
calls <- "NegPerChick ~ FoodTreatment + ArrivalTime + (1 | Nest)"
bitterness <- "I(pmax(response - 25, 0) / 75) ~ temp + contact + (1 | judge)"
herds <- "cbind(incidence, size - incidence) ~ period + (1 | herd)"
reaction <- "Reaction ~ Days + (Days | Subject)"
fits <- list(
  inflated_poisson = by_glmmTMB("Salamanders", salamanders, "poisson", ziformula = "~ mined + (1 | spp)"),
  inflated_nbinom2 = by_glmmTMB("Owls", "SiblingNegotiation ~ FoodTreatment + offset(logBroodSize) + (1 | Nest)",
                                "nbinom2", ziformula = "~ FoodTreatment + (1 | Nest)", dispformula = "~ FoodTreatment"),
  inflated_binomial = by_glmmTMB("cbpp", herds, "binomial", ziformula = "~ 1"),
  nbinom1 = by_glmmTMB("Salamanders", "count ~ mined + (1 | site) + (1 | spp)", "nbinom1", dispformula = "~ DOY"),
  compois = by_glmmTMB("cbpp", "incidence ~ period + offset(log(size)) + (1 | herd)", "compois"),
  hurdle_poisson = by_glmmTMB("Salamanders", salamanders, "truncated_poisson", ziformula = "~ mined + (1 | site)"),
  hurdle_nbinom1 = by_glmmTMB("epil", "y ~ trt + lbase + (1 | subject)", "truncated_nbinom1", ziformula = "~ lbase"),
  hurdle_nbinom2 = by_glmmTMB("epil", "y ~ trt + lbase + (1 | subject)", "truncated_nbinom2", ziformula = "~ lbase"),
  hurdle_gamma = by_glmmTMB("Owls", calls, "Gamma", "log", "~ FoodTreatment", "~ FoodTreatment"),
  hurdle_beta = by_glmmTMB("wine", bitterness, "beta_family", ziformula = "~ 1"),
  ordbeta = by_glmmTMB("wine", "I(pmin(pmax(response - 25, 0) / 50, 1)) ~ temp + contact + (1 | judge)", "ordbeta"),
  betabinomial = by_glmmTMB("epil", "cbind(y, base) ~ trt + period + (1 | subject)", "betabinomial", "probit"),
  tweedie = by_glmmTMB("Owls", calls, "tweedie"),
  tweedie_dispersion = by_glmmTMB("Owls", calls, "tweedie", dispformula = "~ FoodTreatment"),
  t = by_glmmTMB("sleepstudy", "I(Reaction / 30) ~ Days + (Days | Subject)", "t_family"),
  gaussian = by_glmmTMB("sleepstudy", reaction, "gaussian", dispformula = "~ Days"),
  ordinal_logit = by_clmm("rating ~ temp + contact + (1 | judge)", "logit"),
  ordinal_probit = by_clmm("rating ~ temp * contact + (1 | judge)", "probit", 10),
  ordinal_cloglog = by_clmm("rating ~ temp + contact + (1 | judge)", "cloglog"),
  ordinal_scale = by_clmm2(),
  varExp_REML = by_lme("sleepstudy", "Reaction ~ Days", "Days | Subject", varExp(form = ~ Days), "~ Days", "REML"),
  varExp_ML = by_lme("sleepstudy", "Reaction ~ Days", "1 | Subject", varExp(form = ~ Days), "~ Days", "ML"),
  varIdent_REML = by_lme("wine", "response ~ temp + contact", "1 | judge", varIdent(form = ~ 1 | temp), "~ temp", "REML")
)
as_line <- function(name, fit) jsonlite::toJSON(c(name = name, Filter(length, fit)), auto_unbox = TRUE, digits = I(9))
writeLines(unlist(Map(as_line, names(fits), fits)), "tests/python/data/response_fits.jsonl")
