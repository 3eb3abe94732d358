# Times mets::binregATE (doubly robust binomial regression on main terms, censoring stratified by arm) on the CSV
# file given: one call for each cause and each of the times given.
suppressMessages({ library(survival); library(mets) })
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
d$treatment <- factor(d$treatment)
covariates <- paste(setdiff(names(d), c("time", "event", "treatment")), collapse = " + ")
model <- function(left) as.formula(paste(left, covariates), env = globalenv())
seconds <- system.time({
  for (cause in 1:2) for (horizon in as.numeric(arguments[-1])) {
    binregATE(model("Event(time, event) ~ treatment +"), d, cause = cause, time = horizon,
              treat.model = model("treatment ~"), cens.model = ~ strata(treatment))
  }
})[["elapsed"]]
cat(sprintf('{"seconds": %f, "version": "%s"}\n', seconds, packageVersion("mets")))
