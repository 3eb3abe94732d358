"""What would make a fit confidently wrong: outcomes among the covariates, repeated subjects, a misread status.

Each test asks whether the values could plausibly come from a baseline covariate, even a very strong one.
`experiments/false_alarms.py` measures how often clean data fail them.
"""
