"""Inference, written once on estimates and their influence values."""
