_target_: torchtmle.learners.ProportionalHazard
terms: null
ridge: null
time_knots: null
