# @package _global_
# A first study, done in under a minute: adjustment against none, on confounded data.
defaults:
  - /learners@estimators.cox_tmle.learners: cox
  - /learners@estimators.unadjusted.learners: marginal
  - _self_

scenarios: [registry]
sizes: [500]
replicates: 20
baseline: true_tmle
estimators:
  unadjusted: {report: unadjusted, cross_fit: false}
  true_tmle: {known: [event, censoring, propensity], cross_fit: false}
