# @package _global_
# Where the asymptotics give out: a rare event, and poor overlap, in 300 subjects.
defaults:
  - /learners@estimators.default.learners: super
  - _self_

scenarios: [rare_event, poor_overlap]
sizes: [300]
replicates: 400
baseline: true_nuisances
estimators:
  true_nuisances: {known: [event, censoring, propensity], cross_fit: false}
