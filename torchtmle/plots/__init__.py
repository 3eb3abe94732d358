"""Plots of results, diagnostics and simulation studies. Each draws on `ax` or a new figure, and returns the Axes."""

from torchtmle.plots.comparisons import runs, study
from torchtmle.plots.fitting import calibration, hal_path, learners, trace
from torchtmle.plots.forests import forest
from torchtmle.plots.over_time import curves, effect
from torchtmle.plots.strategy import adherence, starts
from torchtmle.plots.tipping import tipping_point
from torchtmle.plots.treatment import balance, overlap

__all__ = [
    "adherence",
    "balance",
    "calibration",
    "curves",
    "effect",
    "forest",
    "hal_path",
    "learners",
    "overlap",
    "runs",
    "starts",
    "study",
    "tipping_point",
    "trace",
]
