# @package _global_
# Confounded data with no effect: power is the rate of false rejections.
defaults:
  - /learners@estimators.default.learners: super
  - _self_

scenarios: [null_effect]
sizes: [1000]
replicates: 500
baseline: true_nuisances
estimators:
  true_nuisances: {known: [event, censoring, propensity], cross_fit: false}
