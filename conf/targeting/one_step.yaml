_target_: torchtmle.OneStep
norm: covariance
step: 0.5
tolerance: 1.0
max_steps: 500
polish: true
fluctuation: weighted
