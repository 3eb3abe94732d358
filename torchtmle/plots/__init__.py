"""Plots of results, diagnostics and simulation studies. Each draws on `ax` or a new figure, and returns the Axes."""

from torchtmle.plots.assumptions import adherence, balance, overlap, starts, tipping_point
from torchtmle.plots.fitting import calibration, hal_path, learners, trace
from torchtmle.plots.forests import forest, runs
from torchtmle.plots.modifiers import effect_along, effect_groups, toc
from torchtmle.plots.over_time import curves, effect
from torchtmle.plots.states import states
from torchtmle.plots.studies import study
from torchtmle.plots.studies import zip_plot as zip

__all__ = [
    "adherence",
    "balance",
    "calibration",
    "curves",
    "effect",
    "effect_along",
    "effect_groups",
    "forest",
    "hal_path",
    "learners",
    "overlap",
    "runs",
    "starts",
    "states",
    "study",
    "tipping_point",
    "toc",
    "trace",
    "zip",
]
