# Records what R and lme4 make of many formulas. Run it from the repository's root.

library(splines)
library(lme4)
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(20)

simulate_rows <- function(n, spread) {
  draw <- function(values) sample(rep_len(values, n))
  data.frame(
    y = round(rnorm(n), 2), x = round(runif(n, 1 - spread, 9 + spread), 2), z = round(runif(n, 1, 5 + spread), 2),
    k = draw(c(1, 2, 5, 10)), `my var` = round(rnorm(n), 2), m = replace(round(rnorm(n), 2), c(2, 5), NA),
    a = factor(draw(c("q", "p", "r")), c("q", "p", "r")), b = factor(draw(c("u", "v"))),
    o = ordered(draw(c("low", "mid", "high", "top", "max")), c("low", "mid", "high", "top", "max")),
    s = draw(c("pear", "Plum", "fig")), t = draw(c(TRUE, FALSE)), g = factor(draw(1:6)), check.names = FALSE
  )
}
train <- simulate_rows(48, 0)
fresh <- simulate_rows(8, 0.9)

lines <- function(text) strsplit(trimws(text), " *(\n|;) *")[[1]]
squeeze <- function(expression) gsub(" +", " ", deparse1(expression))

written <- lines('
  1; 0; x - 1; -1 + x; 0 + x + 1; x - 0; +x; x + x; a:a; x - z; x + z - x; (x + z) - (z + k); x - (z - 1)
  a*b*x; a*b*t - a:b:t; (a + b)*(x + z); (a + b):(x + z); (a + b + x + t)^3; (a + b + x)**2 - a:b; a^2; (a*b + x)^2
  a/b/x; (a + b)/x; a/(b + x); a/b - 1; x %in% a; (x + z) %in% (a + b); a + (b + t) %in% a; b:a + a; a:b + b:t
  0 + x + a + b; 0 + x:a + x:b; 0 + x + x:a; 0 + x + x:a + x:b; 0 + a*b; 0 + o; 0 + o:x; 0 + o*b; 0 + t + a; 0 + x:a + b
  a:b:t; a + a:b:t; a:b + a:b:t; x:a + z:a; a:x + b; s; s*b; t*a; o*x; o:b; o + o:b; b:o:x + b:x + o:x
  `my var`; `my var`:a; log(abs(`my var`)); m; m*a; scale(m); is.na(m); ifelse(is.na(m), 0, m); ns(m, 2); m > 0
  I(x^2) + I(x**3); I(-x^2); I(2^-x); I(2^z^0.5); I(x - z - k); I(x/z/k); I(x*-z); I((x + 1)*2); I(k %% 3); I(-k %% 3); I(k %/% 2)
  I(x*1e5) + I(z*100000); I(x*0.0001) + I(z*0.001); I(x + 1.50); I(x*123456.789); I(x*1e-15); I(x*.5); I(pi*x)
  I(x > 3 & z < 4); I(x > 6 | t); I(!t); I(!x > 5); I(x >= z); I(a != "p"); I(a %in% c("p", "r")); I(k %in% 1:2); (x > 5)
  I(m > 0 | t); I(m > 0 & t); I(o > "mid"); I(o <= "high"); I(s < "g"); I(k == "5"); I(t*x); I(t + (x > 5)); I(a:b); I(g == 2)
  log(z, base = 10); log10(z) + log2(k); log(base = 3, z); sin(x) + cos(2*pi*x/12) + tan(z); expm1(z) + abs(x - 5)
  floor(x) + ceiling(z); round(x, 1); round(x); sign(x - 5); pmin(x, 5) + pmax(x, z, 4); plogis(x) + qlogis(z/10); pnorm(z - 3)
  atan(x) + tanh(z); lgamma(z); as.integer(x); as.numeric(t); as.numeric(a); as.numeric(as.character(g)); as.logical(k - 1)
  ifelse(t, "yes", "no"); ifelse(x > 5, "big", s); ifelse(t, x > 5, FALSE); ifelse(m > 0, x, NA); as.character(k)
  factor(k); factor(k/4); factor(t); factor(s); factor(o); factor(o, ordered = FALSE); factor(k, ordered = TRUE); as.ordered(k)
  factor(k, levels = c(10, 5, 2, 1)); factor(a, c("r", "q", "p"), c("R", "Q", "P")); factor(b, labels = c("one", "two"))
  factor(k, levels = c(1, 2, 5, 10), labels = c("few", "few", "some", "many")); factor(a, labels = "L"); ordered(a); droplevels(a)
  relevel(a, "p"); relevel(a, 3); relevel(factor(k), ref = "5")*x; relevel(factor(s), "pear")
  C(a, sum); C(a, helmert):x + x; C(a, poly); C(o, treatment); C(a, contr.SAS); C(a, SAS); C(a, contr.treatment); C(a, "contr.sum"); C(a); C(o, poly, 2); C(o, how.many = 1)
  C(a, contr.treatment(3, base = 2)); C(a, contr.sum(3)); C(a, contr.treatment, base = 3); C(a, sum)*C(b, sum); 0 + C(a, sum); C(factor(k), sum)
  interaction(a, b); interaction(b, k, sep = "_"); interaction(a, b, lex.order = TRUE); interaction(b, t, drop = TRUE)
  cut(x, c(0, 3, 6.5, 10)); cut(x, c(-Inf, 4, Inf)); cut(k, c(1, 2, 10), include.lowest = TRUE); cut(k, c(1, 5, 11), right = FALSE)
  cut(x, c(0, 5, 10), labels = c("lo", "hi")); cut(x, c(0, 3, 6, 10), labels = FALSE); cut(x, c(0, 3, 6, 10), ordered_result = TRUE)
  scale(x); scale(x, center = FALSE); scale(x, center = 5, scale = 2); scale(log(z))*a; scale(x):scale(z)
  poly(x, 1); poly(x, 5); poly(x, degree = 2)*a; a:poly(x, 2); poly(x, 2):poly(z, 2); poly(x, z, degree = 2); poly(x, deg = 2, raw = T)
  poly(x, z, k, degree = 2, raw = TRUE); o*poly(x, 2); cbind(x, z); cbind(x^2, z^2); cbind(u = x, z^2):b
  ns(x); ns(x, 2); ns(x, df = 5); ns(x, knots = c(3, 6)); ns(x, df = 3, Boundary.knots = c(2, 8)); 0 + ns(x, 4, intercept = TRUE); splines::ns(x, 3)*b
  bs(x); bs(x, df = 6); bs(x, degree = 1, knots = 5); bs(x, df = 4, degree = 2); 0 + bs(x, df = 5, intercept = TRUE); bs(x, knots = c(6, 3), Boundary.knots = c(0, 10))
  x + offset(z); offset(log(z)) + a + offset(k); x + I(x + 1) + z; a + I(a == "p") + x; x + z + I(x - z) + I(0*x) + k; g*a*b
')
# R would learn these again from the new rows; merkit keeps what it learned.
training_only <- lines('
  I(x - mean(x)); I((x - median(x))/sd(x)); I((x - min(x))/(max(x) - min(x))); I(m - mean(m, na.rm = TRUE)); I(x/sum(x) + var(z))
  cut(x, 3); cut(x*1000, 4); cut(x, quantile(x), include.lowest = TRUE); I(scale(x)^2); I(x > quantile(x, 0.3)); . - g - `my var`
')

random_side <- function(depth) {
  if (depth == 0 || runif(1) < 0.15) return(sample(c("a", "b", "t", "x", "z"), 1))
  operator <- sample(c("+", "+", "+", "*", ":", ":", "/", "%in%"), 1)
  side <- paste(random_side(depth - 1), operator, random_side(depth - 1))
  sprintf(sample(c("%s", "%s", "(%s)", "(%s)^2"), 1), side)
}
generated <- unique(paste0(replicate(150, random_side(3)), sample(c("", "", " - 1", " - a", " - x:b"), 150, TRUE)))

fixed_case <- function(side, with_new) {
  text <- paste("y ~", side)
  frame <- model.frame(as.formula(text), train, drop.unused.levels = TRUE)
  X <- model.matrix(terms(frame), frame)
  kept <- if (ncol(X)) with(qr(X), sort(pivot[seq_len(rank)])) else integer()
  case <- list(
    formula = text, deparsed = squeeze(as.formula(text)), terms = I(labels(terms(frame))),
    rows = I(as.integer(rownames(frame)) - 1L), names = I(as.character(colnames(X)[kept])),
    dropped = I(as.character(colnames(X)[setdiff(seq_len(ncol(X)), kept)])), assign = I(attr(X, "assign")[kept]),
    X = I(c(X[, kept]))
  )
  case$offset <- model.offset(frame)
  if (with_new) {
    right <- delete.response(terms(frame))
    new <- suppressWarnings(model.frame(right, fresh, na.action = na.pass, xlev = .getXlevels(right, frame)))
    case$new_X <- I(c(model.matrix(right, new, contrasts.arg = attr(X, "contrasts"))[, kept]))
  }
  case
}

random_case <- function(side) {
  text <- paste("y ~", side)
  lenient <- lmerControl(check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore")
  parsed <- suppressMessages(lFormula(as.formula(text), train, control = lenient))$reTrms
  list(formula = text, terms = lapply(seq_along(parsed$cnms), function(i) {
    group <- parsed$flist[[attr(parsed$flist, "assign")[i]]]
    names <- parsed$cnms[[i]]
    Zt <- as.matrix(parsed$Ztlist[[i]])
    list(
      group = names(parsed$cnms)[i], label = names(parsed$Ztlist)[i], names = I(names), levels = I(levels(group)),
      codes = as.integer(group) - 1L, values = c(t(rowsum(Zt, rep_len(seq_along(names), nrow(Zt)))))
    )
  }))
}
bars <- lines('
  (1 | g); (x | g); (0 + x | g); (x - 1 | g); (1 + x + z | g); (a | g); (0 + a | g); (x*b | g); (o | b); (t | g); (poly(x, 2) | g)
  (x || g); (0 + x + z || g); (x*z || g); (x + b || g); (1 | a/b); (1 | a/b/t); (x | g/b); (x || a/b); (1 | a:b); (1 | g:o); (1 | b:g:a)
  (1 | a) + (1 | s); (1 | b) + (1 | a) + (1 | s); (1 | g) + (1 | a) + (1 | s); (1 | a) + (1 | g) + (1 | s) + (0 + x | g)
  (1 | k); (1 | s); (1 | t); (1 | k:s); m + (1 | g:o); (m | g); (1 | `my var`); (log(z) | g) + x - 1
')

update_case <- function(pair) {
  parts <- strsplit(pair, " => ")[[1]]
  list(old = parts[1], new = parts[2], result = squeeze(update(as.formula(parts[1]), as.formula(parts[2]))))
}
updates <- lines('
  y ~ x + (1 | g) => . ~ . + z; y ~ x + (1 | g) => . ~ . - (1 | g) + (1 | h); y ~ a*b + (x || g) => . ~ . - a:b
  y ~ a*b + (1 | g) => . ~ . - b:a - b; y ~ x + offset(log(w)) + (1 | g) => . ~ . + x:z; y ~ x - 1 => . ~ . + z; y ~ 0 + x => . ~ . + 1
  y ~ x => log(.) ~ .; y ~ x => w ~ .; y ~ x => ~ . - x; y ~ x => . ~ . - x - 1; y ~ x + z => . ~ .^2; y ~ x + z => . ~ .*a; y ~ x => . ~ z
  cbind(s, n - s) ~ p + (1 | h) => . ~ . - p; s/n ~ p + (1 | h/k) => . ~ . + I(p^2)
  ~ x + (1 | g) => ~ . + z; ~ x => y ~ .; y ~ x + (1 | g) => . ~ . - w; y ~ `a b` + x => . ~ . - x
')

cases <- list(
  train = train, fresh = fresh, levels = lapply(Filter(is.factor, train), levels),
  fixed = c(lapply(written, fixed_case, TRUE), lapply(c(training_only, generated), fixed_case, FALSE)),
  random = lapply(bars, random_case), updates = lapply(updates, update_case)
)
json <- jsonlite::toJSON(cases, dataframe = "columns", auto_unbox = TRUE, digits = I(11), na = "null")
writeLines(json, gzfile("tests/python/data/formula_cases.json.gz", compression = 9))
