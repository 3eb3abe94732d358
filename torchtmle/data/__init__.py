"""The cohort and its history, as every later layer reads them. Nothing here needs PyTorch."""
