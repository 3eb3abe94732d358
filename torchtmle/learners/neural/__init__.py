"""Neural networks for a hazard and for the propensity, regularised by weight decay or by early stopping."""
