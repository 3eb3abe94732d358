# Regenerates mgus2_years.csv and expected.csv: Rscript tests/data/make_reference.R [OUTPUT_FOLDER]
# Run it from the top of the repository. The committed numbers are from R 4.2.2, survival 3.5-3 and
# riskRegression 2022.11.28. mgus2_years.csv derives from survival::mgus2 (T. Therneau; LGPL >= 2).
suppressMessages({ library(survival); library(prodlim); library(riskRegression) })
output <- c(commandArgs(trailingOnly = TRUE), "tests/data")[1]

mgus <- with(mgus2, data.frame(
  time = ceiling(ifelse(pstat == 1, ptime, futime) / 12), event = ifelse(pstat == 1, 1, 2 * death),
  treatment = as.integer(sex == "M"), age = age
))
write.csv(mgus, file.path(output, "mgus2_years.csv"), row.names = FALSE)

count_events <- function(d, arms, causes, time) {
  min(sapply(arms, function(arm) sum(d$treatment == arm & d$event %in% causes & d$time <= time)))
}

unadjusted <- function(d, times) do.call(rbind, lapply(0:1, function(arm) {
  own <- d[d$treatment == arm, ]
  fit <- summary(survfit(Surv(time, factor(event)) ~ 1, data = own), times = times)
  risks <- lapply(1:2, function(cause) data.frame(
    method = "aalen_johansen", estimand = "risk", cause = cause, time = times, arm = arm,
    estimate = fit$pstate[, cause + 1], se = fit$std.err[, cause + 1],
    events = sapply(times, function(time) count_events(d, arm, cause, time))
  ))
  means <- lapply(times, function(time) {
    table <- summary(survfit(Surv(time, event > 0) ~ 1, data = own), rmean = time)$table
    data.frame(method = "kaplan_meier", estimand = "rmst", cause = NA, time = time, arm = arm,
               estimate = table[["rmean"]], se = table[["se(rmean)"]], events = count_events(d, arm, 1:2, time))
  })
  do.call(rbind, c(risks, means))
}))

aipw <- function(d, times) {
  covariates <- paste(setdiff(names(d), c("time", "event", "treatment")), collapse = " + ")
  model <- function(left) as.formula(paste(left, covariates), env = globalenv())
  d$treatment <- factor(d$treatment)
  d <<- d
  events <- do.call("CSC", list(model("Hist(time, event) ~ treatment +"), data = quote(d)))
  censoring <- do.call("coxph", list(model("Surv(time, event == 0) ~ treatment +"), quote(d), x = TRUE, y = TRUE))
  propensity <- glm(model("treatment ~"), data = d, family = binomial)
  do.call(rbind, lapply(1:2, function(cause) {
    fit <- ate(events, treatment = propensity, censor = censoring, data = d, times = times, cause = cause,
               estimator = "AIPTW", known.nuisance = TRUE, se = TRUE, verbose = FALSE)
    rows <- rbind(
      with(fit$meanRisk, data.frame(time, arm = as.character(treatment), estimate, se)),
      with(fit$diffRisk, data.frame(time, arm = "1-0", estimate, se))
    )
    rows$events <- mapply(function(arm, time) count_events(d, strsplit(arm, "-")[[1]], cause, time), rows$arm, rows$time)
    cbind(method = "riskRegression_aipw", estimand = "risk", cause = cause, rows)
  }))
}

bundled <- lapply(c("pbc", "rotterdam"), function(name) {
  d <- read.csv(file.path("torchtmle/data/bundled", paste0(name, ".csv")), stringsAsFactors = TRUE)
  times <- c(730, 1826, 2922)
  cbind(data = name, rbind(unadjusted(d, times), aipw(d, times)))
})
expected <- do.call(rbind, c(bundled, list(cbind(data = "mgus2_years", unadjusted(mgus, c(2, 5, 10, 20))))))
write.csv(expected, file.path(output, "expected.csv"), row.names = FALSE, quote = FALSE, na = "")
