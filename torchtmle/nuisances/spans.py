"""The samples of a cohort with a history: rows that are at risk over a span of time, with the values that held then."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from torchtmle.data.cohort import Cohort
from torchtmle.data.encoding import Encoding, encode
from torchtmle.data.history import History, changes
from torchtmle.data.sampling import Sampling
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.schedule import Rows, Schedule
from torchtmle.learners import HazardSample
from torchtmle.learners.features import Layout

# The status of a row that ends with nothing happening.
GOES_ON = -1


class Spans:
    """Makes samples from `Rows`. `baseline` is the sample of the subjects, in their own order.

    A row's features are the arm, the baseline covariates, and the latest value of each covariate that changes. That
    value goes by the covariate's name, and its first one by "<name> at baseline".
    """

    def __init__(self, cohort: Cohort, history: History, schedule: Schedule, baseline: HazardSample) -> None:
        self._cohort, self._baseline = cohort, baseline
        # Only what the fit may read decides the encoding, so that no later value can change an estimate.
        self._sources = np.unique(schedule.visits.source)
        values = history.values.iloc[self._sources].reset_index(drop=True)
        changed = changes(history.subject[self._sources], values).any(0)
        encoding, self._current, notes = encode(values.loc[:, changed])
        self.notes = [f"Over the visits: {note}" for note in notes]
        changing = list(dict.fromkeys(column.source for column in encoding.columns))
        renamed = [
            replace(column, source=f"{column.source} at baseline") if column.source in changing else column
            for column in cohort.encoding.columns
        ]
        both = Encoding((*renamed, *encoding.columns), cohort.encoding.levels | encoding.levels, ())
        self._layout = Layout.of(replace(cohort, encoding=both))

    def sample(self, rows: Rows, follow_up: FollowUp) -> HazardSample:
        own = self._baseline[torch.as_tensor(rows.subject, device=follow_up.cell.device)]
        current = own.features.new_tensor(self._current[np.searchsorted(self._sources, rows.source)])
        return replace(own, features=torch.cat([own.features, current], 1), layout=self._layout, follow_up=follow_up)

    def sampling(self, rows: Rows) -> Sampling:
        """A subject's rows are one unit."""
        cohort = self._cohort
        unit = rows.subject if cohort.cluster is None else cohort.cluster[rows.subject]
        return Sampling(cohort.weight[rows.subject], unit)

    def follow_up(self, rows: Rows, until: np.ndarray, status: np.ndarray, grid: Grid) -> FollowUp:
        """Each row is at risk `until` [row] a time, or until its subject's exit, which has a `status` [subject]."""
        exits = self._cohort.time[rows.subject]
        ends_here = (exits <= until) & ((exits > rows.start) | (rows.start == 0))
        own_status = np.where(ends_here, status[rows.subject], GOES_ON)
        return FollowUp.between(grid, rows.start, np.minimum(exits, until), own_status, self._baseline.weights.device)

    def at_visits(self, rows: Rows, stops: np.ndarray, landmarks: np.ndarray) -> FollowUp:
        """Each visit as one chance to stop, taken if `stops` [row]. It is an atom: the next landmark, or the last."""
        atoms, device = landmarks[1:], self._baseline.weights.device
        grid, cell = Grid(atoms, atoms, float(atoms[-1])), np.searchsorted(atoms, rows.start).clip(max=len(atoms) - 1)
        at_risk = FollowUp.locate(grid, atoms[cell], stops.astype(np.int64), device)
        return replace(at_risk, unwatched=replace(at_risk, share=torch.zeros_like(at_risk.share, device=device)))
