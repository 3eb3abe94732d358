_target_: torchtmle.Iterative
norm: covariance
tolerance: 1.0
max_steps: 500
polish: true
fluctuation: weighted
