# Writes the bundled data sets and the tests' own. Run it from the repository's root.

fetch <- function(name, package) get(data(list = name, package = package, envir = environment()))

# A row for each visit that took place.
long_trial <- function() {
  wide <- fetch("BtheB", "HSAUR3")
  months <- c(2, 3, 5, 8)
  rows <- expand.grid(month = months, subject = seq_len(nrow(wide)))
  long <- data.frame(subject = factor(rows$subject), wide[rows$subject, c("treatment", "drug", "length", "bdi.pre")],
                     visit = factor(paste0("m", rows$month)), month = rows$month,
                     bdi = c(t(wide[paste0("bdi.", months, "m")])))
  droplevels(na.omit(long))
}

# As metadat's help page prepares them: Fisher's z, and Grafen's branch lengths.
meta_analysis <- function() {
  source <- fetch("dat.lim2014", "metadat")
  studies <- with(source$o_o_unadj, data.frame(
    article = factor(article), effect = factor(seq_along(ri)), species = factor(species), phylo = factor(species),
    amniotes = factor(amniotes), environment = factor(environment), ri, ni, yi = atanh(ri), vi = 1 / (ni - 3)))
  related <- ape::vcv(ape::compute.brlen(source$o_o_unadj_tree), corr = TRUE)
  list(lim2014 = studies, lim2014_phylogeny = data.frame(species = rownames(related), related, check.names = FALSE))
}

# The lexical decision task alone, without the column that is the logarithm of another.
lexical_decisions <- function() {
  trials <- fetch("fhch2010", "afex")
  droplevels(subset(trials, task == "lexdec", select = -c(task, log_rt)))
}

export <- function(sources, folder, prepared = list()) {
  tables <- c(Map(fetch, names(sources), sources), prepared)
  factors <- list()
  for (name in names(tables)) {
    table <- as.data.frame(tables[[name]])
    described <- lapply(Filter(is.factor, table), function(f) list(levels = I(levels(f)), ordered = is.ordered(f)))
    factors[[name]] <- described
    write.csv(table, gzfile(file.path(folder, paste0(name, ".csv.gz")), compression = 9), row.names = FALSE)
  }
  lines <- sprintf('"%s": %s', names(factors), sapply(factors, jsonlite::toJSON, auto_unbox = TRUE))
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), file.path(folder, "factors.json"))
}

export(c(cbpp = "lme4", Contraception = "mlmRev", toenail = "HSAUR3", sleepstudy = "lme4",
         grouseticks = "lme4", VerbAgg = "lme4", Salamanders = "glmmTMB", wine = "ordinal",
         Ovary = "nlme", Wheat2 = "nlme", mcycle = "MASS"),
       "python/merkit/datasets/data", c(list(BtheB = long_trial()), meta_analysis(),
                                        list(fhch2010 = lexical_decisions())))
export(c(Dyestuff = "lme4", Dyestuff2 = "lme4", Pastes = "lme4", Penicillin = "lme4", cake = "lme4",
         guImmun = "mlmRev", Owls = "glmmTMB", epil = "MASS"), "tests/python/data")
