defaults:
  - base
  - _self_

runs: null # ids or names; by default the latest
last: 5
estimator: tmle
overwrite: false
