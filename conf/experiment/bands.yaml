# @package _global_
# Simultaneous bands over 17 times, on continuous and on tied data.
defaults:
  - /learners@estimators.default.learners: super
  - _self_

scenarios: [registry, tied_times]
sizes: [1000]
replicates: 300
baseline: true_nuisances
estimand:
  times: [0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 2.0]
estimators:
  true_nuisances: {known: [event, censoring, propensity], cross_fit: false}
