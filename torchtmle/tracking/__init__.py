"""Logging runs to MLflow, and reading them back."""
