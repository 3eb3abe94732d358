# @package _global_
# The default estimator on confounded data whose form it does not know.
defaults:
  - /learners@estimators.default.learners: super
  - /learners@estimators.main_terms.learners: cox
  - _self_

scenarios: [registry]
sizes: [2000]
replicates: 400
baseline: true_nuisances
estimators:
  true_nuisances: {known: [event, censoring, propensity], cross_fit: false}
