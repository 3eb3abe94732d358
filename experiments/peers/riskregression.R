# Times riskRegression::ate (AIPW on Cox and logistic models) for both causes, on the CSV file and times given.
suppressMessages({ library(survival); library(prodlim); library(riskRegression) })
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1])
d$treatment <- factor(d$treatment)
covariates <- paste(setdiff(names(d), c("time", "event", "treatment")), collapse = " + ")
model <- function(left) as.formula(paste(left, covariates), env = globalenv())
seconds <- system.time({
  events <- CSC(model("Hist(time, event) ~ treatment +"), data = d)
  censoring <- coxph(model("Surv(time, event == 0) ~ treatment +"), data = d, x = TRUE, y = TRUE)
  propensity <- glm(model("treatment ~"), data = d, family = binomial)
  for (cause in 1:2) {
    ate(events, treatment = propensity, censor = censoring, data = d, times = as.numeric(arguments[-1]),
        cause = cause, estimator = "AIPTW", known.nuisance = TRUE, se = TRUE, verbose = FALSE)
  }
})[["elapsed"]]
cat(sprintf('{"seconds": %f, "version": "%s"}\n', seconds, packageVersion("riskRegression")))
