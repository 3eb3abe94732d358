# @package _global_
# The default estimator with visits and switching, and with delayed entry.
defaults:
  - /learners@estimators.default.learners: super
  - _self_

scenarios: [switching, delayed_entry]
sizes: [2000]
replicates: 300
