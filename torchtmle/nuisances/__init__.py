"""The first stage: super learning and cross-fitting of the hazards and the propensity."""
