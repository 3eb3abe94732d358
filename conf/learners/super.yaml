defaults:
  - /model@event.marginal: marginal
  - /model@event.proportional: proportional
  - /model@event.hal: hal
  - /model@event.neural: neural
  - /model@event.boosted: boosted
  - /model@event.additive: additive
  - /model@censoring.marginal: marginal
  - /model@censoring.proportional: proportional
  - /model@censoring.hal: hal
  - /model@censoring.neural: neural
  - /model@censoring.boosted: boosted
  - /model@propensity.mean: mean
  - /model@propensity.logistic: logistic
  - /model@propensity.spline: spline
  - /model@propensity.xgboost: xgboost
  - /model@propensity.additive: additive_propensity
  - /model@propensity.neural: neural_propensity
  - _self_

# An entry on standby is fitted only if you change one of its keys, or set standby to false.
# A list names the ensembles under which it is on standby.
# Among other learners, a smoother proportional model competes better.
event:
  marginal: {standby: true}
  proportional: {ridge: 2.0, time_knots: 10}
  hal: {order: 1, knots: 4}
  neural: {standby: [undersmoothed]}
  boosted: {controls: 4, standby: [convex, discrete]}
  additive: {undersmooth: null} # as the ensemble is
censoring:
  marginal: {standby: true}
  proportional: {ridge: 2.0, time_knots: 10}
  hal: {order: 1, knots: 4}
  neural: {standby: [undersmoothed]}
  boosted: {controls: 4, standby: [convex, discrete]}
propensity:
  spline: {standby: true}
  neural: {standby: [undersmoothed]}
