# @package _global_
defaults:
  - /columns@data
  - _self_

data:
  dataset: rotterdam
  time_unit: days
estimand:
  times: [730, 1826, 2922]
