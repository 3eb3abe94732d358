"""The Poisson highly adaptive lasso: its basis, its loss, the solver and the learner."""
