# Writes pooling.json.gz: imputed data, and what mice's pool() makes of lme4's fits to them.
# Run from the repository's root: Rscript tests/python/data/pooling.R
suppressMessages({library(lme4); library(mice)})

# mice reads a fit through these two, which otherwise come from broom.mixed.
registerS3method("tidy", "merMod", function(x, ...) {
  data.frame(term = names(fixef(x)), estimate = fixef(x), std.error = sqrt(diag(as.matrix(vcov(x)))))
}, asNamespace("generics"))
registerS3method("glance", "merMod", function(x, ...) {
  data.frame(nobs = nobs(x), df.residual = df.residual(x))
}, asNamespace("generics"))

set.seed(1)
g <- rep(1:12, each = 8)
data <- data.frame(g = g, arm = g %% 2, x = round(rnorm(96), 2))
eta <- 0.5 * data$arm + 0.6 * data$x + rnorm(12, 0, 0.7)[g]
data$y <- round(eta + rnorm(96, 0, 0.8), 2)
data$count <- rpois(96, exp(0.5 + eta))
data$x[sample(96, 25)] <- NA
data$y[sample(96, 15)] <- NA
sets <- complete(mice(data, m = 5, printFlag = FALSE), "all")

pooled <- function(fits, dfcom = NULL) {
  table <- summary(pool(as.mira(fits), dfcom = dfcom), type = "all", conf.int = TRUE, conf.level = 0.9)
  as.list(table[c("estimate", "std.error", "statistic", "df", "p.value", "5 %", "95 %", "riv", "lambda", "fmi")])
}
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
linear <- lapply(sets, function(set) lmerTest::lmer(y ~ arm + x + (1 | g), set, control = tight))
counts <- lapply(sets, function(set) glmer(count ~ arm + x + (1 | g), set, poisson, nAGQ = 9,
  control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))))

# mice takes one dfcom for all coefficients, so each gets a run of its own.
own <- rowMeans(sapply(linear, function(fit) coef(summary(fit))[, "df"]))
runs <- lapply(own, function(df) pooled(linear, df))
satterthwaite <- lapply(setNames(nm = names(runs[[1]])), function(column) {
  sapply(seq_along(runs), function(row) runs[[row]][[column]][row])
})

result <- list(
  sets = unname(lapply(sets, as.list)),
  residual = pooled(linear), twenty = pooled(linear, 20), satterthwaite = c(satterthwaite, list(dfcom = unname(own))),
  poisson = pooled(counts, Inf)
)
file <- gzfile("tests/python/data/pooling.json.gz", "w")
writeLines(jsonlite::toJSON(result, digits = 12), file)
close(file)
