defaults:
  - /model@event.proportional: proportional
  - /model@censoring.proportional: proportional
  - /model@propensity.logistic: logistic
