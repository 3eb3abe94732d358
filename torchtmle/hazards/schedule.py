"""`Schedule`: the visits that a fit may read, and the landmarks that cut time into windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import History
from torchtmle.hazards.cells import Grid, quantile_positions

# Up to this many distinct times of visits are all landmarks. More are summed up by fewer.
_MOST_SHARED_TIMES = 12
_WINDOWS = 10


@dataclass(frozen=True, eq=False)
class Rows:
    """[row] each: a `subject`, at risk from `start` on, and the visit of the `History` whose values then hold."""

    subject: np.ndarray
    start: np.ndarray
    source: np.ndarray

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, rows: np.ndarray) -> Rows:
        return Rows(self.subject[rows], self.start[rows], self.source[rows])

    def until(self) -> np.ndarray:
        """[row]: the start of the subject's next row, or infinity. The rows must be sorted by subject and start."""
        return np.where(np.diff(self.subject, append=-1) == 0, np.roll(self.start, -1), np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """Window k is (t_k, t_k+1]; the first holds time 0 too, and the last ends at the horizon.

    At one time the order is: an event, a stop without a visit, the visit, a stop at the visit. A stop is a deviation
    or a drop-out.

    Attributes
    ----------
    landmarks
        [window]: t_k, from 0.
    is_shared
        Whether every visit is at a landmark.
    visits
        A row for each visit while on the arm and before the horizon, baseline included, by subject and time.
    windows
        A row for each landmark that a subject reaches, with the history then, by subject and time.
    stops_at_visit
        [subject]: whether follow-up stops at one of the subject's visits after baseline.
    """

    landmarks: np.ndarray
    is_shared: bool
    visits: Rows
    windows: Rows
    stops_at_visit: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, history: History, horizon: float) -> Schedule:
        exits, censored = cohort.time[history.subject], cohort.status[history.subject] == 0
        is_seen = (history.time < exits) | ((history.time == exits) & censored)
        source = np.flatnonzero((history.time == 0) | (is_seen & (history.time < horizon)))
        visits = Rows(history.subject[source], history.time[source], source)
        times, which = np.unique(visits.start, return_inverse=True)
        is_shared, stops_at_visit = len(times) <= 1 + _MOST_SHARED_TIMES, np.zeros(len(cohort), dtype=bool)
        stops_at_visit[visits.subject[(visits.start == cohort.time[visits.subject]) & (visits.start > 0)]] = True
        if is_shared:
            # A value that was not recorded again at a shared time has held, and whoever deviates then was seen.
            stops_at_visit |= cohort.deviated & np.isin(cohort.time, times[1:])
        else:
            mass = np.bincount(which, cohort.weight[visits.subject])[1:]
            times = np.append(0.0, times[1:][quantile_positions(mass, _WINDOWS)])
        reaches = (cohort.time[:, None] > times) | ((cohort.time[:, None] == times) & stops_at_visit[:, None])
        subject, window = np.nonzero(reaches | (times == 0))
        # The latest visit at each landmark: the one before the first that comes too late for it.
        span = len(times) + 1
        latest = np.searchsorted(
            visits.subject * span + np.searchsorted(times, visits.start), subject * span + window, "right"
        )
        windows = Rows(subject, times[window], visits.source[latest - 1])
        return cls(
            landmarks=times,
            is_shared=is_shared,
            visits=windows if is_shared else visits,
            windows=windows,
            stops_at_visit=stops_at_visit,
        )


def first_cells(landmarks: np.ndarray, grid: Grid) -> np.ndarray:
    """[window + 1]: the first cell of each window, and then the number of cells."""
    return np.concatenate([[0], grid.passed(landmarks[1:]), [len(grid)]])
