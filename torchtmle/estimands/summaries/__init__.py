"""Estimands that are functions of the population's curves (docs/method.md, "Summaries")."""
