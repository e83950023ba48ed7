# Writes response_answers.json.gz: predictions, marginal means, tests and profile limits for zero-inflated,
# hurdle, dispersion and ordinal models, from glmmTMB, ordinal, nlme, car and emmeans.
# Run it from the top of the repository.
suppressMessages({library(glmmTMB); library(ordinal); library(nlme); library(emmeans)})
data(sleepstudy, package = "lme4")
Salamanders$site <- factor(Salamanders$site, ordered = FALSE)

numbers <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns, drop = FALSE]))
means <- function(grid) { table <- as.data.frame(summary(grid)); numbers(table, which(names(table) == "SE") - 1:0) }
rows <- c(1, 4, 30, 200, 420, 644)
out <- list()

predictions <- function(fit, types) sapply(types, simplify = FALSE, function(type) {
  with_modes <- predict(fit, Salamanders[rows, ], type = type, se.fit = TRUE)
  without <- predict(fit, Salamanders[rows, ], type = type, se.fit = TRUE, re.form = NA)
  list(modes = cbind(unname(with_modes$fit), with_modes$se.fit), none = cbind(unname(without$fit), without$se.fit))
})

inflated <- glmmTMB(count ~ spp + mined + (1 | site), Salamanders, nbinom2, ziformula = ~DOP, dispformula = ~DOY)
out$inflated <- list(
  predictions = predictions(inflated, c("link", "response", "conditional", "zprob", "disp")),
  cond = means(emmeans(inflated, "mined", type = "response")),
  zi = means(emmeans(inflated, "DOP", at = list(DOP = c(-1, 1)), component = "zi", type = "response")),
  zi_pairs = means(pairs(emmeans(inflated, "DOP", at = list(DOP = c(-1, 1)), component = "zi", type = "response"))),
  disp = means(emmeans(inflated, "DOY", component = "disp", at = list(DOY = c(-1, 1)), type = "response")),
  zi_slope = unname(coef(summary(inflated))$zi["DOP", 1:2]),
  cond_terms = numbers(car::Anova(inflated), 1:3),
  zi_terms = numbers(car::Anova(inflated, component = "zi"), 1:3),
  wald = unname(confint(inflated, parm = "beta_")[, 1:2]),
  without_DOP = 2 * as.numeric(logLik(inflated) - logLik(update(inflated, ziformula = ~1))),
  without_DOY = 2 * as.numeric(logLik(inflated) - logLik(update(inflated, dispformula = ~1))),
  without_spp = 2 * as.numeric(logLik(inflated) - logLik(update(inflated, . ~ . - spp)))
)

hurdle <- glmmTMB(count ~ mined + (1 | site), Salamanders, truncated_poisson, ziformula = ~ mined + (1 | site))
out$hurdle <- list(  # In glmmTMB 1.1.5, re.form = NA leaves the effects of zi in.
  predictions = predictions(hurdle, c("response", "conditional", "zprob")),
  without_cond = 2 * as.numeric(logLik(hurdle) - logLik(update(hurdle, . ~ mined))),
  without_zi = 2 * as.numeric(logLik(hurdle) - logLik(update(hurdle, ziformula = ~mined))),
  profile = unname(confint(hurdle, method = "uniroot", parm = 1:6)[, 1:2])
)

plain <- glmmTMB(count ~ mined + (1 | site), Salamanders, poisson)
out$any_zeros <- numbers(anova(plain, update(plain, ziformula = ~1)), c("Chisq", "Pr(>Chisq)"))[2, ]

# The same ratings with and without a random term. emmeans has scale effects for clm alone.
ratings <- clmm(rating ~ temp * contact + (1 | judge), wine)
additive <- update(ratings, . ~ . - temp:contact)
scaled <- clm(rating ~ temp + contact, scale = ~temp, data = wine)
new <- expand.grid(temp = levels(wine$temp), contact = levels(wine$contact))
chances <- predict(scaled, new, se.fit = TRUE, interval = TRUE)
out$ratings <- list(
  latent = means(emmeans(ratings, "temp")),
  latent_pairs = means(pairs(emmeans(ratings, ~ temp | contact))),
  prob = means(emmeans(ratings, ~ rating | temp, mode = "prob")),
  prob_pairs = means(pairs(emmeans(ratings, ~ temp | rating, mode = "prob"))),
  cum.prob = means(emmeans(ratings, ~ cut | temp, mode = "cum.prob")),
  exc.prob = means(emmeans(ratings, ~ cut | temp, mode = "exc.prob")),
  mean.class = means(emmeans(ratings, "temp", mode = "mean.class")),
  type3 = numbers(joint_tests(ratings), c("df1", "F.ratio")),
  without_interaction = 2 * as.numeric(logLik(ratings) - logLik(additive)),
  wald = unname(confint(additive))
)
out$scaled <- list(
  prob = means(emmeans(scaled, ~ rating | temp, mode = "prob")),
  chances = lapply(chances, unname),
  class = as.integer(predict(scaled, new, type = "class")$fit),
  profile = unname(confint(scaled))
)

sleepstudy$phase <- factor(pmin(sleepstudy$Days %/% 3, 2))
uneven <- sleepstudy[seq_len(180) %% 7 != 0, ]
linear <- function(weights) {
  control <- lmeControl(tolerance = 1e-10, msTol = 1e-12, niterEM = 100, msMaxIter = 500)
  fit <- lme(Reaction ~ Days + phase, uneven, ~ Days | Subject, weights = weights, control = control)
  list(logLik = as.numeric(logLik(fit)), coefficients = numbers(summary(fit)$tTable, 1:2),
       fitted = unname(fitted(fit)[1:5]), sd = unname(attr(fit$residuals, "std")[1:9]))
}
out$varIdent <- linear(varIdent(form = ~ 1 | phase))
out$varExp <- linear(varExp(form = ~Days))

file <- gzfile("tests/python/data/response_answers.json.gz", "w")
writeLines(jsonlite::toJSON(out, digits = 10, auto_unbox = TRUE), file)
close(file)
