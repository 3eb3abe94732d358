"""Checks of a result that go back to its nuisances: informative censoring, omitted covariates, the bootstrap."""
