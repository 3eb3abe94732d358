_target_: torchtmle.learners.KnownPropensity
probability: 0.5
