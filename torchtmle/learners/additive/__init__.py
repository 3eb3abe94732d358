"""Penalised additive models, with curves and products whose smoothness is tuned by marginal likelihood."""
