_target_: torchtmle.learners.HistoryRegression
terms: products
