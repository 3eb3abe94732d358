"""What happened after baseline: time-varying covariates, changes of arm and recurrent events."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchtmle.data.labels import Label

_NO_SWITCHES = pd.DataFrame({"subject": np.zeros(0, int), "time": np.zeros(0), "arm": np.zeros(0, int)})
_NO_RECURRENCES = _NO_SWITCHES.rename(columns={"arm": "cause"})


@dataclass(frozen=True, eq=False)
class Rows:
    """Counting-process rows. Each has a `subject`, and holds from its `start` until that subject's next row.

    Rows are sorted by subject and then by start, unless a method says that it takes them in any order.
    """

    subject: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> Rows:
        """Make a row from each line of a `table` with the columns subject and time."""
        return cls(table["subject"].to_numpy(), table["time"].to_numpy())

    @classmethod
    def at_baseline(cls, subjects: int) -> Rows:
        """Make one row for each subject, from time 0."""
        return cls(np.arange(subjects), np.zeros(subjects))

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, rows: np.ndarray | slice) -> Rows:
        return Rows(self.subject[rows], self.start[rows])

    def until(self) -> np.ndarray:
        """Return the start of the same subject's next row, or infinity: [row]."""
        return np.where(np.diff(self.subject, append=-1) == 0, np.roll(self.start, -1), np.inf)

    def take(self, subjects: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Return the rows of the `subjects`, renumbered as in `Cohort.take`, and the position that each came from."""
        rows, subject = rows_of(self.subject, subjects)
        return Rows(subject, self.start[rows]), rows

    def latest(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Find, for each `subject` and `time`, the position of the last row that has started by then."""
        return latest_rows(self.subject, self.start, subject, time)

    def among(self, other: Rows) -> np.ndarray:
        """Say whether each row is also one of the `other` rows, which may be in any order: [row]."""
        if not (len(self) and len(other)):
            return np.zeros(len(self), dtype=bool)
        keys, own = np.sort(_keys(other.subject, other.start), kind="stable"), _keys(self.subject, self.start)
        return keys[np.searchsorted(keys, own).clip(max=len(keys) - 1)] == own

    def union(self, other: Rows) -> Rows:
        """Return the rows that are in either set, sorted and each once."""
        subject, start = np.append(self.subject, other.subject), np.append(self.start, other.start)
        both = Rows(subject, start)[np.argsort(_keys(subject, start), kind="stable")]
        return both[both.start < both.until()]


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """Everything that was recorded after baseline.

    Visits are sorted by subject and then by time, and every subject has one at time 0.

    Attributes
    ----------
    subject, time
        [visit]: whose visit it is, and when.
    values
        [visit, column]: the latest value of each time-varying covariate; missing until it is first measured.
    rank
        [subject]: the place of each identifier in sorted order, which breaks ties whatever the order of the rows.
    deviated
        [subject]: whether follow-up in the `Cohort` was artificially censored at a deviation.
    full_time, full_status
        [subject]: follow-up as it was before that censoring.
    switches, later_arms
        Each change of arm, sorted: its `subject`, `time` and new `arm`. That is a place among the cohort's arms,
        followed by the `later_arms`, which nobody has at baseline.
    recurrences
        Each event that does not end follow-up, sorted: its `subject`, `time`, and `cause`, a place among the causes.
    """

    subject: np.ndarray
    time: np.ndarray
    values: pd.DataFrame
    rank: np.ndarray
    deviated: np.ndarray
    full_time: np.ndarray
    full_status: np.ndarray
    switches: pd.DataFrame = field(default_factory=_NO_SWITCHES.copy)
    later_arms: list[Label] = field(default_factory=list)
    recurrences: pd.DataFrame = field(default_factory=_NO_RECURRENCES.copy)

    @classmethod
    def at_baseline(cls, time: np.ndarray, status: np.ndarray) -> History:
        """Make the history of subjects with this follow-up, for whom nothing changes after baseline."""
        count = len(time)
        return cls(
            subject=np.arange(count),
            time=np.zeros(count),
            values=pd.DataFrame(index=range(count)),
            rank=np.zeros(count, dtype=int),
            deviated=np.zeros(count, dtype=bool),
            full_time=time,
            full_status=status,
        )

    def latest(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Find the last visit of each `subject` at or before each `time`."""
        return latest_rows(self.subject, self.time, subject, time)

    def changed_at(self, subject: np.ndarray, time: np.ndarray, name: str) -> np.ndarray:
        """Find when the covariate `name` of each `subject` last changed, up to each `time`; 0 if it has not."""
        if name not in self.values.columns:
            return np.zeros(len(subject))
        is_new = changes(self.subject, self.values[[name]])[:, 0] | (self.time == 0)
        last_new = np.maximum.accumulate(np.arange(len(is_new)) * is_new)
        return self.time[last_new[self.latest(subject, time)]]

    def take(self, subjects: np.ndarray) -> History:
        """Return the history of the `subjects`, renumbered as in `Cohort.take`."""
        visits, subject = rows_of(self.subject, subjects)
        return History(
            switches=_of_subjects(self.switches, subjects),
            recurrences=_of_subjects(self.recurrences, subjects),
            later_arms=self.later_arms,
            subject=subject,
            time=self.time[visits],
            values=self.values.iloc[visits].reset_index(drop=True),
            **{name: getattr(self, name)[subjects] for name in ("rank", "deviated", "full_time", "full_status")},
        )


def _of_subjects(table: pd.DataFrame, subjects: np.ndarray) -> pd.DataFrame:
    rows, owner = rows_of(table["subject"].to_numpy(), subjects)
    return table.iloc[rows].assign(subject=owner).reset_index(drop=True)


def latest_rows(owner: np.ndarray, start: np.ndarray, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Find the last row of each `subject` that starts by each `time`, in a table sorted by `owner` and `start`."""
    return np.searchsorted(_keys(owner, start), _keys(subject, time), "right") - 1


def _keys(subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Join subjects and times into complex numbers, which NumPy orders by the real part and then the imaginary one."""
    keys = np.empty(np.broadcast_shapes(np.shape(subject), np.shape(time)), dtype=complex)
    keys.real, keys.imag = subject, time
    return keys


def rows_of(owner: np.ndarray, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the rows of the `subjects`, who may repeat, in a table sorted by `owner`.

    Also returns, for each of those rows, the position of its owner in `subjects`.
    """
    first, end = np.searchsorted(owner, subjects), np.searchsorted(owner, subjects, "right")
    place = np.repeat(np.arange(len(subjects)), end - first)
    return np.arange(len(place)) + (end - np.cumsum(end - first))[place], place


def changes(subject: np.ndarray, values: pd.DataFrame) -> np.ndarray:
    """Say whether each value differs from the same subject's value in the row before: [row, column]."""
    changed = np.zeros(values.shape, dtype=bool)
    for place in range(values.shape[1]):
        changed[1:, place] = (np.diff(pd.factorize(values.iloc[:, place])[0]) != 0) & (np.diff(subject) == 0)
    return changed
