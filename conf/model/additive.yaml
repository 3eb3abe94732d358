_target_: torchtmle.learners.AdditiveHazard
products: true
undersmooth: true
time_knots: 10
max_covariates: 50
