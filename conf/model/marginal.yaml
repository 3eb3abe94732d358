_target_: torchtmle.learners.MarginalHazard
