# Writes fit_methods.json.gz: what lme4 makes of a few fits. Run it from the repository's root.
suppressMessages(library(lme4))
options(show.signif.stars = FALSE, width = 80)
tight <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
data(Owls, package = "glmmTMB")
dense <- function(x) unname(as.matrix(x))

describe <- function(fit) {
  kinds <- c("deviance", "pearson", "response", "working")
  modes <- as.data.frame(ranef(fit))
  parts <- c("X", "Z", "Lambda", "RX")
  list(
    fixef = as.list(fixef(fit)), vcov = dense(vcov(fit)), sigma = sigma(fit), ngrps = as.list(ngrps(fit)),
    logLik = c(logLik(fit)), AIC = AIC(fit), BIC = BIC(fit), df_residual = df.residual(fit),
    deviance = if (isREML(fit)) REMLcrit(fit) else deviance(fit), fitted = unname(fitted(fit)),
    residuals = sapply(kinds, function(kind) unname(residuals(fit, kind)), simplify = FALSE),
    prior = unname(weights(fit)), working = if (isGLMM(fit)) unname(weights(fit, "working")),
    modes = modes, coef = lapply(coef(fit), dense), varcorr = as.data.frame(VarCorr(fit)),
    pca = lapply(rePCA(fit), function(p) I(p$sdev)), theta = as.list(getME(fit, "theta")),
    matrices = sapply(parts, function(part) dense(getME(fit, part)), simplify = FALSE),
    vectors = sapply(c("u", "b", "y", "mu", "offset", "Gp", "Lind", "p_i", "l_i", "q_i"),
                     function(part) I(as.vector(getME(fit, part))), simplify = FALSE),
    summary = capture.output(summary(fit))
  )
}

fits <- list(
  cbpp = glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = tight),
  Owls = glmer(SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest), Owls, poisson,
               control = tight),
  sleepstudy = lmer(Reaction ~ Days + (Days | Subject), sleepstudy, control = exact),
  Penicillin = lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin, REML = FALSE, control = exact),
  Pastes = lmer(strength ~ 1 + (1 | batch/cask), Pastes, control = exact)
)
results <- lapply(fits, describe)
# lme4's differenced Hessian is good to only three digits on these counts; glmmTMB differentiates exactly.
results$Owls$vcov <- dense(vcov(glmmTMB::glmmTMB(formula(fits$Owls), Owls, poisson))$cond)
results$Owls$summary <- NULL
file <- gzfile("tests/python/data/fit_methods.json.gz", "w")
writeLines(jsonlite::toJSON(results, digits = I(9), auto_unbox = TRUE, null = "null", na = "null"), file)
close(file)
