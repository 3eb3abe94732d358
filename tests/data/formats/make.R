# Makes the R and SAS fixtures. Run from this folder: Rscript make.R
trial <- data.frame(
  time = c(400, 4500, 1012),
  visits = c(1L, NA, 3L),
  arm = factor(c("None", "D-p\u00e9nicillamine", NA), levels = c("None", "D-p\u00e9nicillamine")),
  smoker = c(TRUE, NA, FALSE),
  site = c("Oslo", NA, "Bergen"),
  start = as.Date(c("2020-01-31", NA, "2020-03-01")),
  seen = as.POSIXct(c("2020-01-31 00:00", NA, "2020-03-01 12:00"), tz = "Europe/Paris"),
  wait = as.difftime(1:3, units = "weeks")
)
suppressWarnings(haven::write_sas(trial[c("time", "visits", "site", "start")], "trial.sas7bdat"))
trial$status <- haven::labelled(c(1, 0, 1), c(dead = 1, alive = 0))
trial$outcome <- survival::Surv(trial$time, c(1, 0, 1))
saveRDS(tibble::as_tibble(trial), "trial.rds")
saveRDS(list(a = 1), "list.rds")
