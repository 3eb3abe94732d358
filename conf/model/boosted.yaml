_target_: torchtmle.learners.BoostedHazard
max_depth: 2
learning_rate: 0.2
min_events: 5.0
max_rounds: 500
patience: 15
time_knots: 6
max_covariates: 25
