_target_: torchtmle.learners.SplinePropensity
knots: 4
ridge: 2.0
