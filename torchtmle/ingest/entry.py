"""Left truncation (delayed entry), and the landmark from which survival is counted."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.data.columns import is_blank, refuse_rows
from torchtmle.data.notes import Notes
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import DataError, check_number
from torchtmle.ingest.dates import looks_like_dates
from torchtmle.ingest.outcomes import read_time
from torchtmle.ingest.roles import Request, Roles, calendar_of

_MOST_STRAYS = 9


def read_entry(frame: pd.DataFrame, roles: Roles, request: Request, time: np.ndarray) -> np.ndarray:
    """Each subject's time of entry, on the scale of `time` and not before the landmark. The shape is [subject]."""
    if request.landmark is not None:
        check_number("landmark", request.landmark, closed=True)
    if "entry" not in roles.columns:
        return np.full(len(time), float(request.landmark or 0))
    column = frame[roles.columns["entry"][0]]
    if "start" in roles.columns:
        refuse_rows(column, is_blank(column), "is missing")
        entry = calendar_of(frame, request).times(column)
        refuse_rows(column, entry < 0, "is before the start of follow-up")
    elif not looks_like_dates(column):
        entry = read_time(column)
    else:
        raise DataError(
            f"Column {column.name!r} holds dates. Give follow-up as start= and end= too, or entry as a time."
        )
    entry = snapped(without_rounding(entry), time)
    refuse_rows(column, entry > time, "is after the end of follow-up", "Both must count from the same origin.")
    return np.maximum(entry, request.landmark or 0)


def ever_at_risk(
    time: np.ndarray, entry: np.ndarray, has_event: np.ndarray, landmark: float | None
) -> tuple[np.ndarray, Notes]:
    """Mark who is ever at risk, and write notes on the rest. At risk means after the entry, or from time 0 on."""
    at_risk, notes = (time > entry) | (entry == 0), Notes()
    before = ~at_risk & (time <= (landmark or 0))
    if not at_risk.any():
        raise DataError("Nobody is followed past the entry or the landmark.")
    if landmark:
        notes.add(
            f"Estimates are conditional on no event by time {landmark:g}; "
            f"{before.sum()} subjects who had left by then were left out."
        )
    if (at_once := ~at_risk & ~before).any():
        notes.add(f"{at_once.sum()} subjects left as they entered, were never at risk, and were left out.", "selection")
    strays = np.zeros_like(at_risk)
    strays[at_risk] = _strays(time[at_risk], entry[at_risk], has_event[at_risk])
    if strays.any():
        notes.add(
            f"{strays.sum()} subjects came and went without an event before anybody else entered. They were left out, "
            f"since nobody was watched from then until time {entry[at_risk & ~strays].min():g}.",
            "selection",
        )
    return at_risk & ~strays, notes


def _strays(time: np.ndarray, entry: np.ndarray, has_event: np.ndarray) -> np.ndarray:
    """Mark the few event-free subjects before a gap in which nobody is at risk. They would move the origin."""
    first = np.argsort(entry, kind="stable")[: _MOST_STRAYS + 1]
    is_gap = (np.maximum.accumulate(time[first])[:-1] < entry[first][1:]) & (has_event[first].cumsum()[:-1] == 0)
    return entry < entry[first][1:][is_gap].max(initial=0)


def tracking_entry(covariates: pd.DataFrame, entry: np.ndarray) -> tuple[str, ...]:
    """Name the covariates that restate the time of entry, as age does on an age scale and so bounds follow-up."""
    if not np.ptp(entry):
        return ()
    ranks = covariates.select_dtypes("number").rank()
    with np.errstate(all="ignore"):
        alike = ranks.corrwith(pd.Series(entry, index=ranks.index).rank()).abs() > 0.95
    return tuple(alike.index[alike])
