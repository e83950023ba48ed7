# Writes smooth_cases.json.gz: simulated data, and mgcv's fits and predictions of smooths on them.
# Run from the repository's root: Rscript tests/python/data/smooth_cases.R
suppressMessages(library(mgcv))
set.seed(15)

rows <- function(n, margin) {
  draw <- function(low, high) round(runif(n, low - margin * (high - low), high + margin * (high - low)), 4)
  data.frame(
    x = draw(0, 1), z = draw(-2, 3), v = draw(0, 2), w = round(rnorm(n, 1), 3), hour = draw(0.5, 23),
    skewed = round(rexp(n)^2 * 100, 2) + 1, visit = sample(0:11, n, TRUE),
    f = factor(rep_len(c("a", "b", "c", "c"), n)), g = factor(sample(sprintf("g%02d", 1:15), n, TRUE))
  )
}
d <- rows(450, 0)
new <- rows(24, 0.4)
new$g <- factor(new$g, levels(d$g))
d$o <- as.ordered(d$f)
new$o <- as.ordered(new$f)
eta <- with(d, sin(6 * x) + 0.5 * cos(z * as.integer(f)) + 0.6 * sin(hour * pi / 12) + 0.3 * w * sin(3 * v) +
  0.2 * log(skewed) + 0.4 * sin(visit / 2) - 0.5 + rnorm(15, 0, 0.5)[g])
d$y <- round(eta + rnorm(nrow(d), 0, 0.4), 4)
d$count <- rpois(nrow(d), exp(eta))
d$successes <- rbinom(nrow(d), 6, plogis(eta))
d$gappy <- replace(d$y, d$x > 0.8 | d$x < 0.05, NA)

case <- function(formula, family = "gaussian", method = if (family == "gaussian") "REML" else "ML", knots = NULL) {
  theirs <- sub("(1 | g)", 's(g, bs = "re")', formula, fixed = TRUE)
  theirs <- gsub(", knots = c\\([^)]*\\)", "", theirs)
  fit <- gam(as.formula(theirs), family, d, method = method, knots = knots,
             control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-8)))
  curves <- Filter(function(smooth) smooth$label != "s(g)", fit$smooth)
  list(
    formula = formula, family = family, method = method,
    labels = I(vapply(curves, function(smooth) smooth$label, "")),
    sizes = I(vapply(curves, function(smooth) smooth$last.para - smooth$first.para + 1, 0)),
    fitted = unname(fit$linear.predictors[1:40]), predicted = as.vector(predict(fit, new)),
    first_curve = unname(predict(fit, new, type = "terms")[, curves[[1]]$label]),
    sigma = sqrt(fit$sig2)
  )
}
cases <- list(
  case("y ~ s(x) + (1 | g)"),
  case("y ~ s(x) + (1 | g)", method = "ML"),
  case("y ~ s(x, k = 25) + s(z)"),
  case("y ~ s(x, m = 3) + (1 | g)"),
  case("y ~ s(x, m = 1) + (1 | g)"),
  case("y ~ s(skewed) + (1 | g)"),
  case("y ~ s(log(skewed), k = 5) + s(visit, k = 12) + (1 | g)"),
  case("gappy ~ s(x) + (1 | g)"),
  case('y ~ s(x, bs = "cr") + (1 | g)'),
  case('y ~ s(visit, bs = "cr", k = 5) + (1 | g)', method = "ML"),
  case('y ~ s(x, bs = "cr", k = 5, knots = c(0.1, 0.3, 0.4, 0.7, 0.9))', knots = list(x = c(0.1, 0.3, 0.4, 0.7, 0.9))),
  case('y ~ s(hour, bs = "cc") + (1 | g)'),
  case('y ~ s(hour, bs = "cc", k = 6, knots = c(0, 24)) + s(x)', knots = list(hour = c(0, 24))),
  case('y ~ s(hour, bs = "cc", k = 4, knots = c(0, 5, 14, 24))', knots = list(hour = c(0, 5, 14, 24))),
  case("y ~ f + s(z, by = f) + s(x) + (1 | g)"),
  case('y ~ s(z, by = f, bs = "cr", k = 7) + s(x)'),
  case("y ~ o + s(z, by = o) + s(z) + s(x)"),
  case("y ~ s(v, by = w) + s(x) + (1 | g)"),
  case('y ~ s(v, by = w, bs = "cr") + s(x)', method = "ML"),
  case('y ~ s(hour, by = w, bs = "cc") + s(x)', method = "ML"),
  case("y ~ s(x, v) + (1 | g)"),
  case("y ~ f + s(x, z, k = 15, by = f)"),
  case("y ~ s(x, v, z)"),
  case("y ~ s(x, v, z, m = 2, k = 30)"),
  case("count ~ s(x) + (1 | g)", "poisson"),
  case('count ~ f + s(z, by = f, bs = "cr") + s(hour, bs = "cc") + (1 | g)', "poisson"),
  case("count ~ s(x, v) + (1 | g)", "poisson"),
  case("cbind(successes, 6 - successes) ~ s(x) + s(v, by = w) + (1 | g)", "binomial")
)
file <- gzfile("tests/python/data/smooth_cases.json.gz", "w")
writeLines(jsonlite::toJSON(list(data = d, new = new, cases = cases), dataframe = "columns", digits = 9,
                            auto_unbox = TRUE, na = "null"), file)
close(file)
