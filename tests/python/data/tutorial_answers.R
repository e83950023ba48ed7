# Prints R's answers to the tutorials' questions, which test_examples.py holds. Run it from the repository's root.

suppressMessages(for (package in c("lmerTest", "glmmTMB", "ordinal", "nlme", "metafor", "emmeans"))
  library(package, character.only = TRUE))
options(digits = 8, width = 150)
emm_options(lmerTest.limit = 1e4, lmer.df = "satterthwaite", opt.digits = FALSE)

read_set <- function(name, folder = "python/merkit/datasets/data") {
  table <- read.csv(file.path(folder, paste0(name, ".csv.gz")), check.names = FALSE)
  factors <- jsonlite::fromJSON(file.path(folder, "factors.json"))[[name]]
  for (column in names(factors))
    table[[column]] <- factor(table[[column]], factors[[column]]$levels, ordered = column == "rating")
  table
}

cat("\n== Reaction times\n")
trials <- subset(read_set("fhch2010"), correct)
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- lmer(log(rt) ~ stimulus + length + (1 + stimulus | id) + (1 | item), trials, control = tight)
print(REMLcrit(fit))
print(VarCorr(fit), digits = 7)
print(coef(summary(fit)))
print(coef(summary(update(fit, . ~ stimulus + length + (1 | id) + (1 | item)))))
print(coef(summary(update(fit, -1 / rt ~ .))))
means <- emmeans(fit, "stimulus", type = "response")
print(means)
print(contrast(means, "revpairwise", infer = TRUE))

cat("\n== Salamanders\n")
counts <- read_set("Salamanders")
plain <- glmmTMB(count ~ mined + spp + (1 | site), counts, poisson)
hurdle <- update(plain, family = truncated_nbinom1, ziformula = ~ mined + spp + (1 | site))
additive <- update(plain, family = nbinom1)
print(sapply(list(plain, update(plain, ziformula = ~mined), update(plain, family = nbinom2),
                  update(plain, family = nbinom2, ziformula = ~mined), additive, hurdle), AIC))
print(coef(summary(hurdle))$cond["minedno", ])
print(coef(summary(hurdle))$zi["minedno", ])
print(pairs(emmeans(additive, "mined", type = "response", df = Inf), infer = TRUE))
fit <- update(additive, . ~ . + mined:spp)
print(anova(additive, fit))
print(pairs(emmeans(fit, ~ mined | spp, type = "response", df = Inf), infer = TRUE))

cat("\n== Wine\n")
wine <- read_set("wine")
fit <- clmm(rating ~ temp + contact + (1 | judge), data = wine)
print(coef(summary(fit)))
print(c(logLik(fit), fit$ST$judge, logLik(update(fit, nAGQ = 11))))
print(emmeans(fit, ~ cut | temp * contact, mode = "exc.prob", at = list(cut = "3|4")))

cat("\n== Trial\n")
trial <- transform(read_set("BtheB"), k = as.integer(visit))
fit <- gls(bdi ~ treatment * visit + bdi.pre * visit + drug + length, trial,
           corSymm(form = ~ k | subject), varIdent(form = ~ 1 | visit),
           control = glsControl(tolerance = 1e-10, msTol = 1e-12))
print(c(logLik(fit), logLik(update(fit, correlation = corCompSymm(form = ~ k | subject), weights = NULL)),
        logLik(update(fit, correlation = corCAR1(form = ~ month | subject), weights = NULL))))
baseline <- mean(trial$bdi.pre[!duplicated(trial$subject)])
means <- emmeans(fit, ~ treatment | visit, at = list(bdi.pre = baseline), mode = "df.error", data = trial)
print(means)
print(contrast(means, "revpairwise"))

cat("\n== Phylogeny\n")
studies <- read_set("lim2014")
tree <- read_set("lim2014_phylogeny")
tree <- `rownames<-`(as.matrix(tree[-1]), tree$species)
terms <- list(~ 1 | effect, ~ 1 | article, ~ 1 | species, ~ 1 | phylo)
fit <- rma.mv(yi, vi, random = terms, R = list(phylo = tree), data = studies)
unrelated <- rma.mv(yi, vi, random = terms[1:2], data = studies)
for (model in list(rma.mv(yi, vi, random = terms[1], data = studies), unrelated, fit, update(fit, mods = ~ sqrt(vi)))) {
  print(coef(summary(model)))
  print(sqrt(model$sigma2))
}
print(2 * c(logLik(fit) - logLik(unrelated)))
