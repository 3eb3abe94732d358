"""The HTML report of one analysis."""
