"""Fitting the work to the machine: blocks of subjects, threads and memory. Nothing here changes a number's meaning."""
