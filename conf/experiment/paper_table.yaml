# @package _global_
# Table 1 of Rytgaard, Eriksson and van der Laan, under the printed model and under the constants of their code.
scenarios: [paper, paper_independent, paper_code, paper_code_independent]
sizes: [1000]
replicates: 1000
baseline: kaplan_meier
estimators:
  hal_tmle:
    cross_fit: false
    learners:
      event:
        hal: {_target_: torchtmle.learners.PoissonHAL, time_knots: 10, knots: 8}
      censoring: &correct_censoring
        # These terms hold the true censoring model of all four scenarios.
        proportional:
          _target_: torchtmle.learners.ProportionalHazard
          terms: [L3, "treatment:L1", L1**2, "treatment:L1**2"]
      propensity: &randomised
        mean: {_target_: torchtmle.learners.MeanPropensity}
  cox_tmle:
    cross_fit: false
    learners:
      event:
        proportional: {_target_: torchtmle.learners.ProportionalHazard, terms: [treatment, L1]}
      censoring: *correct_censoring
      propensity: *randomised
  kaplan_meier:
    report: unadjusted
    known: [event, censoring, propensity] # the cheapest nuisances; this estimate uses none
    cross_fit: false
