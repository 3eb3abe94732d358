# @package _global_
# Each nuisance is either the truth or a model without covariates.
defaults:
  - /learners@estimators.both_right.learners: marginal
  - /learners@estimators.event_wrong.learners: marginal
  - /learners@estimators.weights_wrong.learners: marginal
  - /learners@estimators.both_wrong.learners: marginal
  - /learners@estimators.event_wrong_plugin.learners: marginal
  - _self_

scenarios: [registry]
sizes: [2000]
replicates: 300
baseline: both_right
estimators:
  both_right: {known: [event, censoring, propensity], cross_fit: false}
  event_wrong: {known: [censoring, propensity], cross_fit: false}
  weights_wrong: {known: [event], cross_fit: false}
  both_wrong: {cross_fit: false}
  event_wrong_plugin: {known: [censoring, propensity], cross_fit: false, report: plugin}
