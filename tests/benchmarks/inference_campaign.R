# Answers the inference campaign's questions: reads cases.json in a folder, and writes answers.json there.
# An LMM is fitted by lmerTest. A GLMM is a glm that holds merkit's estimates in R's own coding.
suppressMessages({library(lmerTest); library(emmeans); library(clubSandwich)})
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)
folder <- commandArgs(TRUE)[1]

as_frame <- function(columns, like = NULL) {
  data <- as.data.frame(lapply(columns, unlist), stringsAsFactors = TRUE)
  data$o <- factor(data$o, c("low", "mid", "high"), ordered = TRUE)
  data$date <- as.Date(as.character(data$date))
  for (name in c("a", "b", "site")) if (!is.null(like)) data[[name]] <- factor(data[[name]], levels(like[[name]]))
  data
}

as_rows <- function(rows) do.call(rbind, lapply(rows, unlist))

# The estimates are carried over through the linear predictor, so the two codings need not agree.
holding_estimates <- function(case, data, contrasts = NULL) {
  model <- eval(bquote(glm(.(as.formula(case$fixed)), data = data, contrasts = .(contrasts))))
  kept <- !is.na(coef(model))
  change <- qr.coef(qr(model.matrix(model)[, kept]), as_rows(case$X))
  model$coefficients[kept] <- change %*% unlist(case$beta)
  model$family <- if (case$link == "identity") gaussian() else quasi(make.link(case$link))
  model$own_vcov <- change %*% as_rows(case$vcov) %*% t(change)
  model
}

in_label_order <- function(grid, data) {
  table <- as.data.frame(confint(grid))
  labels <- do.call(paste, table[sort(intersect(names(table), names(data)))])
  table[order(labels, method = "radix"), tail(names(table), 5)]
}

tests_of <- function(contrasts) {
  table <- as.data.frame(summary(contrasts, infer = TRUE))
  first <- match("SE", names(table)) - 1
  cbind(table[first + 0:4], table$p.value)
}

answer <- function(case) {
  data <- as_frame(case$data)
  new <- as_frame(case$new, data)
  is_linear <- is.null(case$family)
  extra <- list()
  if (is_linear) {
    control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), check.scaleX = "ignore")
    weights <- if (case$weighted) quote(w)
    model <- eval(bquote(lmer(.(as.formula(case$formula)), data, REML = .(case$REML), weights = .(weights),
                              control = .(control))))
    beta <- fixef(model)
    covariance <- as.matrix(vcov(model))
  } else {
    model <- holding_estimates(case, data)
    beta <- na.omit(coef(model))
    covariance <- model$own_vcov
    extra <- list(vcov. = covariance, df = Inf)
  }
  grid <- function(...) do.call(ref_grid, c(list(model, data = data, ...), extra))
  means <- function(from = grid(), ...) emmeans(from, case$specs, by = case$by, type = "response", ...)
  # merkit compares on the response's scale where there is no ratio to give.
  stays_linear <- case$link %in% c("log", "logit", "identity") && !startsWith(case$formula, "sqrt")
  compared <- function() if (stays_linear) means() else regrid(means())
  last_two <- tail(diag(length(beta)), 2)
  equations <- rbind(last_two[1, ] + 2 * last_two[2, ], last_two[2, ])
  is_full_rank <- is_linear && is.null(attr(getME(model, "X"), "col.dropped")) || !is_linear && !anyNA(coef(model))

  questions <- list(
    means = function() in_label_order(means(), data),
    proportional = function() if (!grepl("site|/", case$fixed)) in_label_order(means(weights = "proportional"), data),
    pairs = function() if (case$specs == "a") tests_of(pairs(compared())),
    contrast = function() if (case$specs == "a") tests_of(contrast(compared(), case$method, adjust = case$adjust)),
    interaction = function() if (!is.null(case$by) && !grepl("site", case$fixed)) {
      tests_of(contrast(emmeans(grid(), c(case$specs, case$by)), interaction = c("consec", "pairwise")))
    },
    trends = function() if (grepl("x", case$fixed)) {
      arguments <- list(model, case$specs, by = case$by, var = "x", delta.var = 1e-7, data = data)
      in_label_order(do.call(emtrends, c(arguments, extra)), data)
    },
    predict = function() {
      rows <- lapply(seq_len(nrow(new)), function(row) {
        at <- as.list(droplevels(new[row, all.vars(as.formula(case$fixed)[-2])]))
        at <- lapply(at, function(value) if (is.factor(value)) as.character(value) else value)
        point <- grid(at = at, nesting = NULL)
        point@grid$.offset. <- if (grepl("offset", case$fixed)) log(new$n[row])
        table <- as.data.frame(summary(point, type = "response"))
        unlist(table[match("SE", names(table)) - 1:0])
      })
      do.call(rbind, rows)
    },
    predict_groups = function() if (is_linear && is_full_rank) predict(model, new),
    equations = function() if (is_full_rank) {
      if (is_linear) {
        each <- contest(model, equations, joint = FALSE)
        return(c(t(each[c(1, 2, ncol(each))]), contest(model, equations)[["Pr(>F)"]]))
      }
      value <- drop(equations %*% beta)
      error <- sqrt(diag(equations %*% covariance %*% t(equations)))
      joint <- car::linearHypothesis(model, equations, test = "Chisq", vcov. = covariance)
      c(rbind(value, error, 2 * pnorm(-abs(value / error))), joint[2, "Pr(>Chisq)"])
    }
  )
  if (is_linear) {
    for (kind in 1:3) questions[[paste0("type_", kind)]] <- local({
      kind <- kind
      function() anova(model, type = kind)[3:6]
    })
    is_plain <- !case$weighted  # neither pbkrtest nor clubSandwich takes weights
    is_clustered <- is_plain && !grepl("| h)", case$formula, fixed = TRUE) && !grepl("offset", case$fixed)
    robust <- function() vcovCR(as(model, "lmerMod"), cluster = data$g, type = case$robust)
    questions <- c(questions, list(
      outer_factor = function() if (grepl("a/", case$fixed)) {
        weights <- contrast(emmeans(grid(), "a"), "consec", adjust = "none")
        if (!anyNA(summary(weights)$estimate)) {
          unlist(contest(model, weights@linfct[, !is.na(weights@bhat)])[c("NumDF", "F value")])
        }
      },
      kenward_roger = function() if (case$REML && is_plain) coef(summary(model, ddf = "Kenward-Roger")),
      ranova = function() ranova(model)[-1, 4:6],
      robust = function() if (is_clustered) {
        coef_test(as(model, "lmerMod"), robust())[c("beta", "SE", "df_Satt", "tstat", "p_Satt")]
      },
      robust_joint = function() if (is_clustered) {
        unlist(Wald_test(as(model, "lmerMod"), last_two, robust())[c("Fstat", "df_num", "df_denom", "p_val")])
      },
      robust_means = function() if (is_clustered) {
        in_label_order(means(grid(vcov. = as.matrix(robust()), lmer.df = "asymptotic")), data)
      }
    ))
  } else if (is_full_rank && !grepl("0 +", case$fixed, fixed = TRUE)) {
    factors <- grep("^(a|b|o|site|factor.k.)$", names(model$model), value = TRUE)
    summed <- holding_estimates(case, data, sapply(factors, function(name) "contr.sum", simplify = FALSE))
    wald <- function(kind) {
      table <- car:::Anova.default(summed, type = kind, test.statistic = "Chisq", vcov. = summed$own_vcov)
      table[!rownames(table) %in% c("(Intercept)", "Residuals"), c("Chisq", "Df", "Pr(>Chisq)")]
    }
    questions <- c(questions, list(type_2 = function() wald(2), type_3 = function() wald(3)))
  }
  answers <- lapply(questions, function(ask) tryCatch(ask(), error = function(error) conditionMessage(error)))
  answers <- lapply(Filter(Negate(is.null), answers), function(x) if (is.character(x)) x else unname(as.matrix(x)))
  list(logLik = if (is_linear) as.numeric(logLik(model)), answers = answers)
}

set.seed(1)
results <- lapply(jsonlite::read_json(file.path(folder, "cases.json")), function(case) {
  tryCatch(suppressWarnings(suppressMessages(answer(case))), error = function(error) list(error = conditionMessage(error)))
})
jsonlite::write_json(results, file.path(folder, "answers.json"), auto_unbox = TRUE, digits = I(12), na = "string", null = "null")
