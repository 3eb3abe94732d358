defaults:
  - base
  - _self_
  - estimand: risk
  - data: pbc
  - learners: super
  - targeting: one_step

# The question, beside `estimand`.
interventions: null # such as [0, 1, {rule: "age > 50"}, {probability: 0.3}]; by default each arm
# Or strategies over time: [{always: 0}, {start: 1, when: "cd4 < 350", within: 90}, natural_course]
reference: null
subgroups: null
among: null # an arm, or overlap
level: 0.95

# The estimator, beside `learners` and `targeting`.
cross_fit: true
folds: 5
seed: 0
ensemble: convex
calibrate: true
repeats: 1
imputations: 0 # of missing baseline covariates, such as 20; with 0 a gap gets the median and an indicator
workers: -1 # processes that fit imputations side by side; -1 is one for each core
variance: larger
bound: null # weight truncation: the least probability of an arm and of remaining uncensored
cells: 64
windows: null # with visits: their number, or the times that start them
lags: true
device: cpu

# The output.
overwrite: false
progress: true # on a terminal
report: true
title: null # of the report
labels: {} # names for columns: '+labels.age=Age in years'
value_labels: {} # and for their values: '+value_labels.treatment={0:Placebo,1:Drug}'
sensitivity: true
tipping_point: false
benchmarks: false # true, a list of covariates, or names mapped to groups of them
bootstrap: 0 # replicates
modifiers: null # who benefits: true for every baseline covariate, or a list of them
modified: {} # which difference they modify, as in +modified.time=730; by default the first at its last time
save_nuisances: false
