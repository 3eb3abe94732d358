"""Multiple imputation of missing baseline covariates."""
