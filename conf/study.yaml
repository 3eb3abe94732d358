defaults:
  - base
  - estimand: risk
  - _self_
  - experiment: quick

scenarios: [registry] # names, or sections with a _target_
sizes: [1000]
replicates: 100
seed: 0
estimators: {}
baseline: null # by default the last estimator

interventions: null
subgroups: null
among: null
level: 0.95
keep: null # module:function, which takes a fit's result and returns numbers of your own by name

on_change: refuse # if the folder was made with other settings or code: refuse, rerun or keep
errors: record # or raise, to stop at the first fit or learner that fails

workers: -1 # local processes; -1 is one for each core
scheduler: null # the address of a Dask scheduler, in place of local processes
progress: true # on a terminal
