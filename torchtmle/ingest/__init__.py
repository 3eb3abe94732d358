"""From the user's files and tables to a checked `Cohort`. Nothing here needs PyTorch."""
