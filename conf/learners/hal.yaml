defaults:
  - /model@event.hal: hal
  - /model@censoring.hal: hal
  - /model@propensity.mean: mean
  - /model@propensity.logistic: logistic
  - /model@propensity.spline: spline
  - /model@propensity.xgboost: xgboost
  - /model@propensity.additive: additive_propensity
  - /model@propensity.neural: neural_propensity
  - _self_

propensity:
  spline: {standby: true}
  neural: {standby: [undersmoothed]}
