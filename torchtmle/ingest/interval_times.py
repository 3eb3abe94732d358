"""The starts and stops of counting-process rows: as numbers, with any blank that a neighbouring row explains filled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtmle.data.columns import Problems, as_numbers, is_blank, refuse_rows
from torchtmle.data.notes import Notes
from torchtmle.data.times import without_rounding
from torchtmle.ingest.dates import follow_up_days, looks_like_dates
from torchtmle.ingest.outcomes import read_dates, read_time


@dataclass(frozen=True, eq=False)
class IntervalTimes:
    """The `start` and `stop` of each row of a table, in its order. Those before time 0 are negative.

    Attributes
    ----------
    is_unknown
        [row]: whether blanks leave the follow-up of its subject unknown. Its start and stop are then 0.
    kept
        [row]: false for a row without times that only pads the table, and for the unknown but each subject's last.
    """

    start: np.ndarray
    stop: np.ndarray
    is_unknown: np.ndarray
    kept: np.ndarray
    notes: Notes

    @classmethod
    def read(
        cls,
        starts: pd.Series,
        stops: pd.Series,
        subject: np.ndarray,
        has_event: np.ndarray,
        is_new: np.ndarray,
        date_format: str | None,
    ) -> IntervalTimes:
        """Read two columns of times or dates. Dates count in days from the subject's first start.

        `has_event` and `is_new` [row] say whether a row ends follow-up, and whether it has a value of its own.
        """
        times = _days(starts, stops, subject, date_format) if looks_like_dates(starts) else _numbers(starts, stops)
        if (is_positive := times > 0).any():
            times[is_positive] = without_rounding(times[is_positive])
        refuse_rows(stops, times[1] < times[0], f"is before {starts.name!r}, so the interval is reversed,")
        if not np.isnan(times).any():
            return cls(times[0], times[1], np.zeros(len(subject), bool), np.ones(len(subject), bool), Notes())
        rows = pd.DataFrame({"subject": subject, "start": times[0], "stop": times[1], "has_event": has_event})
        return cls._with_blanks(rows.assign(is_new=is_new))

    @classmethod
    def _with_blanks(cls, rows: pd.DataFrame) -> IntervalTimes:
        notes, has_time = Notes(), rows[["start", "stop"]].notna().any(axis=1)
        timed = rows[has_time].assign(key=rows["start"].fillna(np.nextafter(rows["stop"], -np.inf)))
        timed = timed.sort_values(["subject", "key", "stop"])
        by_subject, blanks = timed.groupby("subject"), timed[["start", "stop"]].isna().sum().sum()
        before, last = by_subject["stop"].shift(), by_subject.tail(1).set_index("subject")
        timed = timed.fillna({"start": before, "stop": by_subject["start"].shift(-1)})
        if filled := blanks - timed[["start", "stop"]].isna().sum().sum():
            notes.add(f"{filled:,} blank starts and stops were taken from the neighbouring intervals.")

        # A row without times pads the table, unless it says more of a subject who is alive, or belongs in a gap.
        untimed, with_gap = rows[~has_time], timed["subject"][timed["start"].clip(lower=0) > before.clip(lower=0)]
        is_lost = (untimed["has_event"] | untimed["is_new"]) & ~untimed["subject"].isin(last.index[last["has_event"]])
        is_lost |= untimed["subject"].isin(with_gap) | ~untimed["subject"].isin(last.index)
        unknown = [*untimed["subject"][is_lost], *timed["subject"][timed[["start", "stop"]].isna().any(axis=1)]]
        is_unknown = rows["subject"].isin(unknown)
        if padding := (~has_time & ~is_unknown).sum():
            notes.add(f"{padding:,} rows have no times and only pad the table. They were ignored.")
        last_rows = pd.concat([timed, untimed[is_lost].sort_values("has_event")]).groupby("subject").tail(1).index
        kept = np.where(is_unknown, rows.index.isin(last_rows), has_time)
        start, stop = (timed[name].reindex(rows.index).mask(is_unknown, 0.0).to_numpy() for name in ("start", "stop"))
        return cls(start, stop, is_unknown.to_numpy(), kept, notes)


def _numbers(starts: pd.Series, stops: pd.Series) -> np.ndarray:
    """Return the times [start or stop, row], with NaN for a blank."""
    problems = Problems()
    for column in (starts, stops):
        with problems.noted():
            read_time(column[~(is_blank(column) | (as_numbers(column) < 0))])
    problems.refuse()
    return np.stack([as_numbers(starts), as_numbers(stops)])


def _days(starts: pd.Series, stops: pd.Series, subject: np.ndarray, date_format: str | None) -> np.ndarray:
    """Return the days [start or stop, row] since each subject's first start, with NaN for a blank."""
    has_start, has_stop, days = ~is_blank(starts), ~is_blank(stops), np.full((2, len(starts)), np.nan)
    origin, both = pd.Series(starts[has_start].iloc[0], starts.index, name="the first date"), has_start & has_stop
    length = read_dates(starts[both], stops[both], date_format)
    for place, (column, rows) in enumerate([(starts, has_start), (stops, has_stop & ~both)]):
        if rows.any():
            days[place, rows] = follow_up_days(origin[rows], column[rows], date_format).to_numpy(dtype=float)
    days -= pd.Series(days[0]).groupby(subject).transform("min").to_numpy()
    days[1, both] = days[0, both] + length
    return days
