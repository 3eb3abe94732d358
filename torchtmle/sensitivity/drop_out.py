"""Telling drop-out from the planned end of follow-up, after which nobody fares worse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from torchtmle.data.cohort import Cohort
from torchtmle.nuisances.initial import InitialFit
from torchtmle.survival.grid import quantile_positions

_STOPS_PER_PIECE, _MOST_PIECES = 20, 16


def is_shifted(cohort: Cohort) -> np.ndarray:
    """[subject]: whether follow-up ended by deviation or drop-out. Unless the user says otherwise, all censoring is."""
    return cohort.deviated | (cohort.dropped_out & (True if cohort.completed is None else ~cohort.completed))


def only_drop_out(initial: InitialFit) -> InitialFit:
    """With the hazards of stopping multiplied by the chance that a stop at that time is one to shift."""
    if initial.cohort.completed is None:
        return initial
    share, visits = initial.censoring_hazards.new_tensor(_shifted_share(initial)), initial.timeline.visits
    cell = initial.grid.locate(visits.start)[0].clip(max=len(initial.grid) - 1)
    at_visits = -(share[:, visits.subject, cell] * (-initial.censoring_at_visits).expm1()).log1p()
    return replace(initial, censoring_hazards=initial.censoring_hazards * share, censoring_at_visits=at_visits)


def _shifted_share(initial: InitialFit) -> np.ndarray:
    """[arm, subject, cell]: that chance, by logistic regression among those who stopped.

    Each arm has a line in each baseline covariate, and a level for each piece of time. An atom is a piece by itself if
    it holds as many stops, as the common end of a study does.
    """
    cohort, grid = initial.cohort, initial.grid
    share = np.zeros((len(cohort.arms), len(cohort), len(grid)))
    values = (cohort.matrix - cohort.matrix.mean(0)) / cohort.matrix.std(0)
    for arm, own in enumerate(share):
        stopped = (cohort.status == 0) & (cohort.arm == arm) & (cohort.time < grid.horizon)
        shifted, cell = is_shifted(cohort)[stopped], grid.locate(cohort.time[stopped])[0].clip(max=len(grid) - 1)
        if shifted.all() or not shifted.any():
            own[:] = shifted.any()
            continue
        mass = np.bincount(cell, minlength=len(grid))
        ends = quantile_positions(mass, min(_MOST_PIECES, len(cell) // _STOPS_PER_PIECE + 1))
        heavy = np.flatnonzero(grid.is_atom & (mass >= max(_STOPS_PER_PIECE, len(cell) / _MOST_PIECES)))
        piece = np.searchsorted(np.unique([*ends, *heavy, *(heavy - 1)]), np.arange(len(grid)))
        # Ten times an indicator is all but free of the ridge.
        levels = 10 * np.eye(piece.max() + 1)[piece]
        model = LogisticRegression(max_iter=1000)
        model.fit(np.hstack([levels[cell], values[stopped]]), shifted, sample_weight=cohort.weight[stopped])
        by_time, by_covariate = np.split(model.coef_[0], [levels.shape[1]])
        own[:] = expit(model.intercept_ + levels @ by_time + (values @ by_covariate)[:, None])
    return share
