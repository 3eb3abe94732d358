# The conditional risk difference at time 1 by grf, with its defaults. Arguments: the sample's file, and the new subjects'.
suppressMessages(library(grf))
files <- commandArgs(TRUE)
sample <- read.csv(files[1])
new <- read.csv(files[2])
start <- proc.time()[["elapsed"]]
forest <- causal_survival_forest(
  as.matrix(sample[names(new)]), sample$time, sample$treatment, sample$event,
  target = "survival.probability", horizon = 1, seed = 1
)
effect <- -predict(forest, as.matrix(new))$predictions
seconds <- proc.time()[["elapsed"]] - start
cat(sprintf('{"version": "%s", "seconds": %f, "effect": [%s]}\n', packageVersion("grf"), seconds, paste(effect, collapse = ",")))
