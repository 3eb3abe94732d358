_target_: torchtmle.learners.LogisticPropensity
ridge: null
