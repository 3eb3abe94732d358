defaults:
  - base
  - estimand: risk
  - _self_
  - experiment: quick

scenarios: [registry]
sizes: [1000]
replicates: 100
seed: 0
estimators: {}
baseline: null # by default the last estimator

interventions: null
subgroups: null
among: null
level: 0.95

workers: -1 # local processes; -1 is one for each core
scheduler: null # the address of a Dask scheduler, in place of local processes
progress: true # on a terminal
