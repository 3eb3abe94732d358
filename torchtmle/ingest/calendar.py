"""`Calendar`: when something happened during follow-up, from a column of times or of dates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_numbers, is_blank, refuse_rows
from torchtmle.errors import DataError
from torchtmle.ingest.dates import follow_up_days, has_clock_times, looks_like_dates


@dataclass(frozen=True, eq=False)
class Calendar:
    """The `start` of each subject's follow-up and the columns of its `ends`, if those are dates."""

    start: pd.Series | None = None
    ends: tuple[pd.Series, ...] = ()
    date_format: str | None = None

    def times(self, column: pd.Series, owner: np.ndarray | slice = slice(None)) -> np.ndarray:
        """On the scale of follow-up; NaN where `column` is blank. `owner` gives each of its rows a subject.

        Where follow-up is known only to the day, so is everything in it: 09:30 on the first day is time 0.
        """
        blank, time = is_blank(column), np.full(len(column), np.nan)
        if blank.all():
            return time
        if not self._holds_dates(column):
            time = as_numbers(column)
            refuse_rows(column, np.isnan(time) & ~blank, "is not a number")
            return time
        if self.start is None:
            raise DataError(
                f"Column {column.name!r} holds dates. Give follow-up as start= and end= too, or give it as times."
            )
        start = self.start.iloc[owner].set_axis(column.index)
        known = ~blank & ~is_blank(start)
        time[known] = self._days(start[known], column[known], by_day=not self._has_clock(self.start))
        if self._has_clock(self.start) and self._has_clock(column) and not any(map(self._has_clock, self.ends)):
            # An exit that is known only to the day comes no earlier than anything else on that day.
            for end in (one.iloc[owner].set_axis(column.index)[known] for one in self.ends):
                same_day = self._days(end, column[known], by_day=True) == 0
                time[known] = np.where(same_day, self._days(start[known], end, by_day=False), time[known])
        return time

    def _holds_dates(self, column: pd.Series) -> bool:
        """Numbers are dates if the start's are, and they are of that size."""
        if looks_like_dates(column):
            return True
        if self.start is None or looks_like_dates(self.start):
            return False
        numbers, starts = as_numbers(column), as_numbers(self.start)
        return bool(np.mean(numbers[~np.isnan(numbers)] >= np.nanmin(starts, initial=np.inf)) > 0.5)

    def _days(self, first: pd.Series, last: pd.Series, by_day: bool) -> np.ndarray:
        days = follow_up_days(first, last, self.date_format).to_numpy(dtype=float)
        return np.floor(days + 1e-9) if by_day else days

    def _has_clock(self, column: pd.Series) -> bool:
        return has_clock_times(column, self.date_format)
