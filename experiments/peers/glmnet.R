# Times cv.glmnet on the expanded Poisson data in the folder given, and writes its coefficients there.
suppressMessages(library(glmnet))
folder <- commandArgs(trailingOnly = TRUE)[1]
integers <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "integer", file.size(path) / 4)
}
rows <- read.csv(file.path(folder, "rows.csv"))
lambda <- scan(file.path(folder, "lambda.txt"), quiet = TRUE)
starts <- integers("indptr.bin")
design <- Matrix::sparseMatrix(
  i = integers("indices.bin"), p = starts, x = 1, index1 = FALSE, dims = c(nrow(rows), length(starts) - 1)
)
seconds <- system.time(
  fit <- cv.glmnet(design, rows$event, family = "poisson", offset = log(rows$exposure), foldid = rows$fold + 1,
                   lambda = lambda, standardize = FALSE)
)[["elapsed"]]
write.table(as.matrix(coef(fit$glmnet.fit)), file.path(folder, "beta.txt"), row.names = FALSE, col.names = FALSE)
cat(sprintf('{"seconds": %f, "chosen": %d, "version": "%s"}\n', seconds, which.min(fit$cvm) - 1L,
            packageVersion("glmnet")))
