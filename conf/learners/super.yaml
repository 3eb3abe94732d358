defaults:
  - /model@event.marginal: marginal
  - /model@event.proportional: proportional
  - /model@event.hal: hal
  - /model@event.neural: neural
  - /model@event.boosted: boosted
  - /model@censoring.marginal: marginal
  - /model@censoring.proportional: proportional
  - /model@censoring.hal: hal
  - /model@censoring.neural: neural
  - /model@censoring.boosted: boosted
  - /model@propensity.mean: mean
  - /model@propensity.logistic: logistic
  - /model@propensity.spline: spline
  - /model@propensity.xgboost: xgboost
  - _self_

# Among other learners, a smoother proportional model competes better.
event:
  proportional: {ridge: 2.0, time_knots: 10}
censoring:
  proportional: {ridge: 2.0, time_knots: 10}
