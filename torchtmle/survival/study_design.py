"""The rules that infer a study's design from its data, where no table states it.

They say which times of visits and of changes of arm are scheduled, whether a censored subject was measured first,
whether people leave at their recurrences, whether recurrences before a late entry were recorded, and whether times are
in whole days. docs/method.md gives each rule.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammainc

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import Rows

# Up to this many distinct times of visits are all taken to be scheduled, and each starts a window.
MOST_WINDOWS = 60
# So many subjects at one time show that it is a set time.
TIES = 5
_BY_CHANCE = 1e-4


def scheduled_times(times: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Pick the scheduled visit times: all the `times` if they are few, and otherwise those whose `mass` stands out."""
    if len(times) <= MOST_WINDOWS:
        return times
    return times[(mass >= 10 * np.median(mass)) & (mass > np.sort(mass)[-MOST_WINDOWS - 1])]


def scheduled_changes(cohort: Cohort, horizon: float) -> np.ndarray:
    """Return the times at which arms change before the `horizon` if they are few and shared, and otherwise none."""
    times = cohort.history.switches["time"].to_numpy()
    distinct = np.unique(times[times < horizon])
    return distinct if len(distinct) <= min(MOST_WINDOWS, np.sum(times < horizon) / TIES) else distinct[:0]


def taken_at_changes(visits: Rows, cohort: Cohort) -> bool:
    """Say whether nine in ten of these `visits` come with a change of arm. They are then no occasions for one."""
    return bool(len(visits) and visits.among(Rows.of(cohort.history.switches)).mean() >= 0.9)


def measured_at_exit(recorded: Rows, changed: Rows, shared: np.ndarray, cohort: Cohort) -> np.ndarray:
    """Say whether each subject who is censored at a scheduled time was measured first.

    A new value shows it, and so does a table that records such subjects' unchanged values. Otherwise all who are
    censored in one way are treated alike, since counting only those with a new value as measured would select on that
    value.
    """
    has_row, has_changed = exits_at(recorded, cohort), exits_at(changed, cohort)
    goes_on = np.isin(changed.start, shared) & (changed.start < cohort.time[changed.subject])
    share_changed = goes_on.sum() / max(np.searchsorted(shared, cohort.time).sum(), 1)
    was_seen = has_row.copy()
    # For want of evidence, a deviation comes after the visit and a drop-out before it.
    for censored, benefit in ((cohort.deviated, 1), (cohort.dropped_out, -0.5)):
        censored = censored & np.isin(cohort.time, shared)
        unchanged = censored & ~has_changed
        if has_row[unchanged].sum() <= unchanged.sum() / 10 and share_changed < 0.95:
            was_seen[unchanged] |= has_changed[censored].sum() + benefit > share_changed * censored.sum() / 5
    return was_seen


def decisive_recurrences(cohort: Cohort, horizon: float) -> Rows:
    """Return the recurrences that count as visits.

    People may leave or change arm at the very time of a recurrence, which no hazard in continuous time describes. If
    that happens far more often than ties would explain, every recurrence that a subject outlives is an occasion for
    censoring, as a visit is. Otherwise none is.
    """
    rows, censored = recurrence_rows(cohort), np.flatnonzero(cohort.status == 0)
    exits = cohort.time[rows.subject]
    rows = rows[(rows.start < exits) | ((rows.start == exits) & (cohort.status[rows.subject] == 0))]
    rows = rows[(rows.start > cohort.origin) & (rows.start < horizon)]
    switches = cohort.history.switches
    departures = Rows(np.append(censored, switches["subject"]), np.append(cohort.time[censored], switches["time"]))
    times, exits = np.sort(departures.start), np.sort(cohort.time)
    at_risk = np.searchsorted(np.sort(cohort.entry), rows.start) - np.searchsorted(exits, rows.start)
    tied = np.searchsorted(times, rows.start, "right") - np.searchsorted(times, rows.start)
    expected = np.sum(tied / at_risk.clip(1))
    # The Poisson probability of so many or more.
    return rows if gammainc(rows.among(departures).sum(), expected) < _BY_CHANCE else rows[:0]


def counts_from_entry(cohort: Cohort) -> bool:
    """Say whether recurrences before a late entry seem unrecorded: entrants miss much time, and none has any."""
    table, is_late = cohort.history.recurrences, cohort.entry > cohort.origin
    is_earlier = is_late[table["subject"]] & (table["time"] <= cohort.entry[table["subject"]])
    is_much = cohort.entry[is_late].sum() > (cohort.time - cohort.entry).sum() / 50
    return bool(cohort.recurrent and is_much and not is_earlier.any())


def time_step(cohort: Cohort, horizon: float) -> float:
    """Return the unit to which the times of exits and recurrences were rounded, such as a day, or 0 if there is none.

    There is one if times are often tied, and nine in ten of the short gaps between them are near multiples of it. So
    whole days are found also where they were converted to months and rounded again.
    """
    times = np.concatenate([cohort.time, cohort.history.recurrences["time"], cohort.history.switches["time"]])
    gaps = np.diff(np.sort(times[times < horizon]))
    distinct = gaps[gaps > 1e-6 * horizon]
    if len(distinct) < 10 or np.mean(gaps <= 1e-12 * horizon) < 0.05:
        return 0.0
    shortest = np.quantile(distinct, 0.1, method="lower")
    step = distinct[(distinct > 0.6 * shortest) & (distinct < 1.6 * shortest)].mean()
    multiples = distinct[distinct < 4.5 * step] / step
    return float(step) if np.mean(np.abs(multiples - multiples.round().clip(1)) < 0.3) >= 0.9 else 0.0


def recurrence_rows(cohort: Cohort) -> Rows:
    """Return a row for each time at which a subject has a recurrent event."""
    rows = Rows.of(cohort.history.recurrences)
    return rows.union(rows[:0])


def exits_at(visits: Rows, cohort: Cohort) -> np.ndarray:
    """Say whether each subject's follow-up ends at one of these `visits`, after baseline."""
    censored = np.zeros(len(cohort), dtype=bool)
    censored[visits.subject[(visits.start == cohort.time[visits.subject]) & (visits.start > 0)]] = True
    return censored
