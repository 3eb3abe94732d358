defaults:
  - base
  - _self_
  - estimand: risk
  - data: pbc
  - learners: super
  - targeting: one_step

# The question, beside `estimand`.
interventions: null # such as [0, 1, {rule: "age > 50"}, {probability: 0.3}]; by default each arm
reference: null
subgroups: null
among: null
level: 0.95

# The estimator, beside `learners` and `targeting`.
cross_fit: true
folds: 5
seed: 0
ensemble: convex
bound: null
cells: 64
device: cpu

# The output.
overwrite: false
progress: true
report: true
sensitivity: true
save_nuisances: false
