# Writes the bundled data sets and the tests' own. Run it from the repository's root.

fetch <- function(name, package) get(data(list = name, package = package, envir = environment()))

export <- function(sources, folder) {
  factors <- list()
  for (name in names(sources)) {
    table <- as.data.frame(fetch(name, sources[[name]]))
    described <- lapply(Filter(is.factor, table), function(f) list(levels = I(levels(f)), ordered = is.ordered(f)))
    factors[[name]] <- described
    write.csv(table, gzfile(file.path(folder, paste0(name, ".csv.gz")), compression = 9), row.names = FALSE)
  }
  lines <- sprintf('"%s": %s', names(factors), sapply(factors, jsonlite::toJSON, auto_unbox = TRUE))
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), file.path(folder, "factors.json"))
}

export(c(cbpp = "lme4", Contraception = "mlmRev", toenail = "HSAUR3", sleepstudy = "lme4",
         grouseticks = "lme4", VerbAgg = "lme4", Salamanders = "glmmTMB", wine = "ordinal"),
       "python/merkit/datasets/data")
export(c(Dyestuff = "lme4", Dyestuff2 = "lme4", Pastes = "lme4", Penicillin = "lme4", cake = "lme4",
         guImmun = "mlmRev", Owls = "glmmTMB", epil = "MASS"), "tests/python/data")
