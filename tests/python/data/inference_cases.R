# Writes inference_cases.json: tests, marginal means and profile limits from lmerTest, pbkrtest, car,
# emmeans, glmmTMB and lme4. Run it from the top of the repository.
suppressMessages({library(lmerTest); library(emmeans)})
data(Owls, package = "glmmTMB")

uneven <- cake[seq_len(270) %% 7 != 0 & seq_len(270) %% 11 != 3 & seq_len(270) > 20, ]
uneven$heat <- factor(uneven$temperature, ordered = FALSE)
uneven$x <- seq_len(nrow(uneven)) %% 5 + uneven$temp / 50
holed <- uneven[!(uneven$recipe == "B" & uneven$heat == "195"), ]
sleep <- sleepstudy[seq_len(180) %% 7 != 0 & seq_len(180) > 6, ]
sleep$w <- 1 + seq_len(nrow(sleep)) %% 3
sleep$phase <- factor(sleep$Days %% 3)

numbers <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns, drop = FALSE]))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

linear <- function(formula, name, weighted = FALSE) {
  rows <- get(name)
  fit <- do.call(lmer, list(as.formula(formula), rows, control = tight, weights = if (weighted) rows$w))
  f <- c("NumDF", "DenDF", "F value", "Pr(>F)")
  t <- c("Std. Error", "df", "Pr(>|t|)")
  out <- list(formula = formula, data = name, weighted = weighted, t = numbers(coef(summary(fit)), t))
  for (type in 1:3) out[[paste0("type", type)]] <- numbers(anova(fit, type = type), f)
  if (!weighted) {
    out$kr_t <- numbers(coef(summary(fit, ddf = "Kenward-Roger")), t)
    out$kr_type3 <- numbers(anova(fit, ddf = "Kenward-Roger"), f)
  }
  out
}

means <- function(fit, specs, ..., adjust = "tukey") {
  grid <- emmeans(fit, specs, ..., lmer.df = "satterthwaite")
  table <- as.data.frame(summary(grid))
  contrasts <- as.data.frame(summary(pairs(grid, adjust = adjust)))
  at <- match("SE", names(contrasts))
  list(means = numbers(table, ncol(table) - 4:0), pairs = numbers(contrasts, c(at - 1, at, at + 1, ncol(contrasts))))
}

exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13)
calls <- SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)
owls <- glmmTMB::glmmTMB(calls, Owls, poisson) # its Hessian is more exact than lme4's
owls_sum <- update(owls, contrasts = list(FoodTreatment = "contr.sum", SexParent = "contr.sum"))
herds <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = exact)
cakes <- lmer(angle ~ recipe * heat + x + (1 | recipe:replicate), uneven, control = tight)
gaps <- lmer(angle ~ recipe * heat + (1 | recipe:replicate), holed, control = tight)
limits <- function(fit) {
  table <- confint(fit, oldNames = FALSE, quiet = TRUE)
  setNames(lapply(seq_len(nrow(table)), function(row) unname(table[row, ])), rownames(table))
}

cases <- list(
  linear = list(
    factorial = linear("angle ~ recipe * heat + (1 | recipe:replicate)", "uneven"),
    covariate = linear("angle ~ recipe * x + heat + (1 | replicate) + (1 | recipe:replicate)", "uneven"),
    empty_cell = linear("angle ~ recipe * heat + (1 | recipe:replicate)", "holed"),
    slopes = linear("Reaction ~ Days + phase + (Days | Subject)", "sleep"),
    weighted = linear("Reaction ~ poly(Days, 2) + phase + (Days || Subject)", "sleep", TRUE),
    singular = linear("Reaction ~ Days + (1 | Subject) + (1 | phase)", "sleep")
  ),
  owls_type2 = numbers(car::Anova(owls, type = 2), 1:3),
  owls_type3 = numbers(car::Anova(owls_sum, type = 3), 1:3)[-1, ],
  cakes_drop1 = numbers(drop1(as(cakes, "lmerMod"), test = "Chisq"), 1:4),
  means = list(
    recipe = means(cakes, ~recipe),
    within = means(cakes, ~ heat | recipe, at = list(x = 4), adjust = "holm"),
    cells = means(cakes, ~ recipe * heat, adjust = "fdr"),
    slope = means(cakes, ~x, at = list(x = c(4, 5, 7)), adjust = "sidak"),
    gaps = means(gaps, ~recipe, adjust = "none"),
    herds = means(herds, ~period, type = "response", adjust = "bonferroni"),
    owls = means(glmer(calls, Owls, poisson, control = exact), ~ FoodTreatment | SexParent, type = "response")
  ),
  profiles = list(
    herds = limits(herds),
    sleepstudy = limits(lme4::lmer(Reaction ~ Days + (Days | Subject), sleepstudy)),
    Penicillin = limits(lme4::lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin)),
    Dyestuff2 = limits(lme4::lmer(Yield ~ 1 + (1 | Batch), Dyestuff2))
  )
)
writeLines(jsonlite::toJSON(cases, digits = I(8), auto_unbox = TRUE, na = "string"), "tests/python/data/inference_cases.json")
