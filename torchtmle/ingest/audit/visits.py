"""Tests of time-varying covariates.

They find values that give away what happens after their visit, columns that only say which visit it is, and baseline
values that were dated after time 0.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from torchtmle.data.columns import as_numbers, is_blank
from torchtmle.data.history import Rows
from torchtmle.data.labels import factorize
from torchtmle.data.notes import Doubt
from torchtmle.ingest.audit.clocks import restates_time
from torchtmle.ingest.audit.records import AuditSample, Sign, Values
from torchtmle.ingest.audit.restating import restates_status

_REMEDY = "If it was only known at the end of the interval after the visit, leave it out with exclude=."
# With such a name, less evidence will do: some visits may be unscheduled. A number's must say nothing more, since
# "cycles_received" keeps step with the visits too.
_VISIT = r"(visit|week|month|episode|period|cycle|wave|interval|t(ime)?[\W_]?(point|group))"
_TEXT_NAME = re.compile(rf".*{_VISIT}.*", re.I)
_NUMBER_NAME = re.compile(rf"(a|study|planned|nominal)?[\W_]?{_VISIT}[\W_]?(n|no|nr|num|number|id|index)?", re.I)


def foresight_doubts(
    subject: np.ndarray, time: np.ndarray, values: pd.DataFrame, subjects: AuditSample, recurrences: Rows
) -> list[Doubt]:
    """Doubt each time-varying covariate that tells how the interval after its visit ends.

    `subject` and `time` [visit] are sorted, and `values` [visit, column] hold from each visit on.
    """
    before_exit = np.flatnonzero((time < subjects.time[subject]) | (time == 0))
    subject, time, values = subject[before_exit], time[before_exit], values.iloc[before_exit]
    is_last = np.diff(subject, append=-1) != 0
    intervals = AuditSample(time, subjects.status[subject] * is_last, subjects.arm[subject], None)
    last_intervals = AuditSample(subjects.time - time[is_last], subjects.status, subjects.arm, None)
    # An event at the time of a visit ends the interval before it.
    ended = Rows(subject, time).latest(recurrences.subject, np.nextafter(recurrences.start, 0))
    recurring = AuditSample(time, np.isin(np.arange(len(time)), ended) * 1, intervals.arm, None)
    usual_gap, doubts = float(pd.Series(np.diff(time, append=0)[~is_last]).quantile(0.9)), []
    for name, column in values.items():
        at_visits = Values.of(str(name), column)
        if restates_status(at_visits, intervals) or (len(recurrences) and describes_end(at_visits, recurring)):
            evidence = f"At each visit, {name!r} already tells whether an event comes before the next."
        elif _marks_drop_out(at_visits, is_last, usual_gap, last_intervals):
            evidence = f"At the last visit, {name!r} already tells who drops out before the next."
        elif restates_time(Values.of(str(name), column[is_last]), last_intervals):
            evidence = f"At the last visit, {name!r} already tells how long follow-up goes on."
        else:
            continue
        doubts.append(Doubt(str(name), evidence, _REMEDY))
    return doubts


def describes_end(values: Values, intervals: AuditSample) -> Sign | None:
    """Look for a column that describes the event at an interval's end, as the nights of a stay in hospital do.

    It gives away the status, or it is blank or 0 in just about every interval without an event.
    """
    if sign := restates_status(values, intervals):
        return sign
    is_filled = ~values.missing & (values.numbers != 0)
    with_event, share = np.sum(is_filled & intervals.event), intervals.event.mean()
    if with_event >= 0.98 * is_filled.sum() and bdtrc(with_event - 1, is_filled.sum(), share) < 1e-9:
        return Sign("is blank or 0 wherever there is no event")
    return None


def _marks_drop_out(values: Values, is_last: np.ndarray, usual_gap: float, last_intervals: AuditSample) -> bool:
    """Whether one of two values comes only at last visits, and each of its subjects is censored soon after."""
    if len(values.levels) != 2:
        return False
    is_rare = values.codes == values.sizes[:2].argmin()
    marked = is_rare[is_last]
    leaves = ~last_intervals.event & (last_intervals.time <= usual_gap)
    return bool(marked.sum() >= 20 and not is_rare[~is_last].any() and leaves[marked].all())


def restates_visit_time(column: pd.Series, owner: np.ndarray, time: np.ndarray) -> bool:
    """Whether the time of a visit, or its number among the subject's, all but gives the value. All are [visit].

    In a table that records only changes, so it does for a state such as progression, or for a stage. So two values are
    no evidence, nor is the number where it says little of the time, unless the column's name tells of visits.
    """
    present = ~is_blank(column) & ~np.isnan(time)
    column, owner, time = column[present], owner[present], time[present]
    name = _NUMBER_NAME if pd.api.types.is_numeric_dtype(column) else _TEXT_NAME
    codes, is_named_so = factorize(column)[0], bool(name.fullmatch(str(column.name)))
    if len(codes) < 20 or codes.max() < 2 - is_named_so:
        return False
    by_chance = 1 - np.square(np.bincount(codes) / len(codes)).sum()
    most = by_chance * (0.5 if is_named_so and codes.max() > 1 else 0.02)
    number = pd.Series(time).groupby(owner).rank(method="dense").to_numpy()
    keeps_time = is_named_so or _rank_correlation(number[number > 1], time[number > 1]) > 0.9
    for key in (time, number) if keeps_time else (time,):
        order = np.lexsort([owner, key])
        if np.mean(np.diff(codes[order]) != 0) <= most + codes.max() / len(codes) * (codes.max() < len(codes) / 10):
            return True
    return _rank_correlation(as_numbers(column), time) > 0.995


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The absolute value of Spearman's correlation, or 0 if either array is constant."""
    ranks = pd.Series(first).rank(), pd.Series(second).rank()
    return abs(ranks[0].corr(ranks[1])) if min(one.nunique() for one in ranks) > 1 else 0.0


def late_baseline_doubts(subject: np.ndarray, time: np.ndarray, values: pd.DataFrame, exits: np.ndarray) -> list[Doubt]:
    """Doubt each covariate that many lack at time 0, though they have it very soon after.

    `subject` and `time` [visit] are sorted, and `values` [visit, column] hold from each visit on.
    """
    doubts = []
    for name, column in values.items():
        known = column.notna().to_numpy()
        is_first = known & ~(np.roll(known, 1) & (time > 0))
        is_late = is_first & (time > 0)
        if is_late.sum() < max(10, len(exits) / 5):
            continue
        first, to_next = np.median(time[is_late]), (np.roll(time, -1) - time)[is_late]
        nobody_has_it = known[time == 0].mean() <= 0.1 and is_late.sum() >= len(exits) / 2
        if (nobody_has_it and first <= np.median(exits) / 10) or first <= np.median(to_next) / 4:
            evidence = (
                f"Only {known[time == 0].sum():,} of {len(exits):,} subjects have {name!r} at baseline; for the rest "
                f"it is mostly first measured at time {first:.3g}. So their arms are not adjusted for it."
            )
            remedy = "If that is the baseline visit, give it the time 0: study days that begin at 1 need 1 taken off."
            doubts.append(Doubt(str(name), evidence, remedy))
    return doubts
