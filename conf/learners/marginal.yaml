defaults:
  - /model@event.marginal: marginal
  - /model@censoring.marginal: marginal
  - /model@propensity.mean: mean
