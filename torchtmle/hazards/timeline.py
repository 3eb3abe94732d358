"""`Timeline`: the windows into which a fit cuts time, and the rows that subjects have in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import rows_of
from torchtmle.errors import ConfigError
from torchtmle.hazards.cells import Grid, quantile_positions

# Up to this many distinct times of visits each start a window. More are summed up by fewer.
_MOST_SHARED_TIMES = 12
_WINDOWS = 10


@dataclass(frozen=True, eq=False)
class Rows:
    """[row] each, sorted: a `subject`, with the values that hold from `start` on. Everyone has a row from time 0."""

    subject: np.ndarray
    start: np.ndarray

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, rows: np.ndarray) -> Rows:
        return Rows(self.subject[rows], self.start[rows])

    def until(self) -> np.ndarray:
        """[row]: the start of the subject's next row, or infinity."""
        return np.where(np.diff(self.subject, append=-1) == 0, np.roll(self.start, -1), np.inf)

    def take(self, subjects: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows of `subjects`, numbered as in `Cohort.take`, and where each came from."""
        rows, subject = rows_of(self.subject, subjects)
        return Rows(subject, self.start[rows]), rows


@dataclass(frozen=True, eq=False)
class Timeline:
    """Window k is (t_k, t_k+1]; the first holds time 0 too, and the last ends at the horizon.

    Where nothing is measured after baseline there is one window, and one row for each subject. At one time the order
    is: an event, a stop without a visit, the visit, a stop at the visit. A stop is a deviation or a drop-out.

    Attributes
    ----------
    starts
        [window]: t_k, from 0.
    windows
        A row for each window that a subject reaches, whether or not the subject has entered by then.
    visits
        A row for each visit while on the arm and before the horizon, baseline included.
    """

    starts: np.ndarray
    windows: Rows
    visits: Rows

    @classmethod
    def of(cls, cohort: Cohort, horizon: float, starts: np.ndarray | None = None) -> Timeline:
        """With the visits before `horizon`. By default the windows start at their times, or at their deciles."""
        visits = _visits_before(cohort, horizon)
        times, which = np.unique(visits.start, return_inverse=True)
        if starts is None and len(times) > 1 + _MOST_SHARED_TIMES:
            mass = np.bincount(which, cohort.weight[visits.subject])[1:]
            starts = np.append(0.0, times[1:][quantile_positions(mass, _WINDOWS)])
        starts = times if starts is None else starts
        is_shared, stops_at_visit = np.isin(times, starts).all(), _stops_at(visits, cohort)
        if is_shared:
            # A value that was not recorded again at a shared time has held, and whoever deviates then was seen.
            stops_at_visit |= cohort.deviated & np.isin(cohort.time, starts[1:])
        reaches = (cohort.time[:, None] > starts) | ((cohort.time[:, None] == starts) & stops_at_visit[:, None])
        subject, window = np.nonzero(reaches | (starts == 0))
        windows = Rows(subject, starts[window])
        return cls(starts, windows, windows if is_shared else visits)

    @property
    def has_visits(self) -> bool:
        """Whether any visit after baseline is read."""
        return bool(self.visits.start.any())

    @property
    def is_shared(self) -> bool:
        """Whether every visit starts a window."""
        return bool(np.isin(self.visits.start, self.starts).all())

    def subjects(self, window: int) -> np.ndarray:
        """Those who reach it."""
        return self.windows.subject[self.windows.start == self.starts[window]]

    def first_cells(self, grid: Grid) -> list[int]:
        """[window + 1]: the first cell of each window, and then the number of cells."""
        return [0, *grid.passed(self.starts[1:]).tolist(), len(grid)]

    def stops_at_visit(self, cohort: Cohort) -> np.ndarray:
        """[subject]: whether follow-up stops at one of the subject's visits after baseline."""
        return _stops_at(self.visits, cohort)

    def refuse_unobserved(self, cohort: Cohort) -> None:
        """Only those who are under observation at the start of a window link it to the one before."""
        for window, start in enumerate(self.starts[1:], 1):
            if not cohort.has_entered(start)[self.subjects(window)].any():
                raise ConfigError(
                    f"Nobody is under observation at the visit at time {start:g}, so the data cannot carry a curve "
                    "past it. Set landmark= to a later time, by which subjects have entered."
                )


def _visits_before(cohort: Cohort, horizon: float) -> Rows:
    history = cohort.history
    exits, censored = cohort.time[history.subject], cohort.status[history.subject] == 0
    is_seen = (history.time < exits) | ((history.time == exits) & censored)
    # The visits up to a landmark count as one, at the landmark.
    visits = Rows(history.subject, np.where(history.time > 0, history.time.clip(cohort.origin), 0.0))
    visits = visits[(history.time == 0) | (is_seen & (history.time < horizon))]
    return visits[visits.start < visits.until()]


def _stops_at(visits: Rows, cohort: Cohort) -> np.ndarray:
    stops = np.zeros(len(cohort), dtype=bool)
    stops[visits.subject[(visits.start == cohort.time[visits.subject]) & (visits.start > 0)]] = True
    return stops
