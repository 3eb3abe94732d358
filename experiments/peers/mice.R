# Imputes a table with mice's defaults, and writes its long format: Rscript mice.R IN.csv OUT.csv IMPUTATIONS
# As White and Royston advise, the model has the status and the Nelson-Aalen hazard in place of the time.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
table$EDUC <- factor(table$EDUC)
table$hazard <- mice::nelsonaalen(table, time, event)
predictors <- mice::make.predictorMatrix(table)
predictors[, "time"] <- 0
imputed <- mice::mice(table, m = as.integer(arguments[3]), predictorMatrix = predictors, printFlag = FALSE, seed = 1)
write.csv(subset(mice::complete(imputed, "long"), select = -hazard), arguments[2], row.names = FALSE)
