"""The second stage: influence functions by automatic differentiation, and the fluctuation of the hazards."""
