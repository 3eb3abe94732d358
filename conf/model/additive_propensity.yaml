_target_: torchtmle.learners.AdditivePropensity
products: true
max_covariates: 50
