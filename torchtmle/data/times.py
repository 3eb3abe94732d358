"""Follow-up time from its columns, with times that differ only by rounding made equal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.data.columns import is_blank, non_negative, refuse_rows
from torchtmle.data.dates import follow_up_days, looks_like_dates
from torchtmle.errors import DataError

_YEAR = 365.25


def read_time(column: pd.Series) -> np.ndarray:
    """Follow-up from a column of durations."""
    if looks_like_dates(column):
        raise DataError(f"Column {column.name!r} holds dates. Give follow-up as start= and end= instead of time=.")
    return non_negative(column)


def read_dates(start: pd.Series, end: pd.Series, date_format: str | None) -> np.ndarray:
    """Follow-up in days from two columns of dates."""
    for column in (start, end):
        refuse_rows(column, is_blank(column), "is missing")
    days = follow_up_days(start, end, date_format).to_numpy(dtype=float)
    refuse_rows(end, np.isnan(days), f"or {start.name!r} is missing")
    refuse_rows(end, days < 0, f"is before {start.name!r}")
    _refuse_placeholders(start, end, days)
    return days


def without_rounding(time: np.ndarray) -> np.ndarray:
    """The times, with single precision undone and with each run of all but equal times set to its smallest."""
    distinct, codes = np.unique(time, return_inverse=True)
    distinct = _as_typed(distinct)
    # The more times there are, the closer some come by chance.
    tolerance = np.clip(1e-3 / len(distinct) ** 2, 1e-15, 1e-11)
    is_new = np.append(True, np.diff(distinct) > tolerance * distinct[1:])
    return distinct[is_new][is_new.cumsum() - 1][codes]


def snapped(time: np.ndarray, known: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Each time, or the one of the sorted `known` times that differs from it by rounding alone."""
    nearest = known[np.searchsorted(known, time * (1 - tolerance)).clip(max=len(known) - 1)]
    return np.where(np.abs(nearest - time) <= tolerance * time, nearest, time)


def _as_typed(distinct: np.ndarray) -> np.ndarray:
    """The short decimals that single-precision numbers stand for, such as 0.3 for 0.30000001; others as they are."""
    single = distinct.clip(max=np.finfo(np.float32).max).astype(np.float32)
    if (single != distinct).any() or (distinct * 1024 % 1 == 0).all():
        return distinct
    short = np.array([float(f"{value:.6g}") for value in distinct])
    return short if (np.abs(short - distinct) <= 2 * np.spacing(single)).all() else distinct


def _refuse_placeholders(start: pd.Series, end: pd.Series, days: np.ndarray) -> None:
    """A date such as 9999-12-31 or 1900-01-01 stands for "not yet" or "unknown", and lies far from all real ones."""
    long = days > 50 * _YEAR
    if not long.any():
        return
    stands_apart = not long.all() and 0 < days[~long].max() < days[long].min() / 3
    is_placeholder = long if stands_apart and 1 in (start[long].nunique(), end[long].nunique()) else days > 500 * _YEAR
    spans = (start[is_placeholder].astype(str) + " to " + end[is_placeholder].astype(str)).reindex(end.index)
    remedy = "Give the real date; for a subject who is still followed, that of the last contact."
    refuse_rows(spans.rename(end.name), is_placeholder, f"or {start.name!r} has a placeholder for a date", remedy)
