_target_: torchtmle.learners.MeanPropensity
