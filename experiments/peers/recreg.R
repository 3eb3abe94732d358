# Times mets::recregIPCW on counting-process rows: Rscript recreg.R FILE TIME...
suppressMessages(library(mets))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
seconds <- system.time(for (time in as.numeric(arguments[-1])) {
  recregIPCW(
    Event(start, stop, event) ~ treatment + L1 + L2 + cluster(id), rows,
    cause = 1, death.code = 2, cens.code = 0, times = time, cens.model = ~ strata(treatment)
  )
})[["elapsed"]]
cat(sprintf('{"version": "%s", "seconds": %f}\n', packageVersion("mets"), seconds))
