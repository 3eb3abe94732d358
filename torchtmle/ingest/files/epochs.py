"""Dates that a file stores as a count from some origin."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.ingest.files.grid import listing

DAY = 86_400
_FIRST, _END = np.datetime64("0001-01-01", "s"), np.datetime64("10000-01-01", "s")


def instants(counts: pd.Series, unit: float, origin: str, notes: list[str]) -> pd.Series:
    """The moments `counts` x `unit` seconds after `origin`; or `counts`, with a note, if some are no dates."""
    seconds, start = counts.to_numpy("float64", na_value=np.nan) * unit, np.datetime64(origin, "s")
    known = np.isfinite(seconds)
    beyond = known & ((seconds < (_FIRST - start).astype(float)) | (seconds >= (_END - start).astype(float)))
    if beyond.any():
        outside = listing(counts[beyond].unique())
        notes.append(f"Column {counts.name!r} stays numbers: as dates, {outside} would be outside the years 1 to 9999.")
        return counts
    if infinite := int(np.isinf(seconds).sum()):
        notes.append(f"In column {counts.name!r}, read {infinite} infinite date{'s' * (infinite > 1)} as missing.")
    # Whole seconds go apart, since a double cannot hold centuries in microseconds.
    whole, fraction = np.divmod(np.where(known, seconds, 0), 1)
    moments = start + whole.astype("timedelta64[s]") + np.round(fraction * 1e6).astype("timedelta64[us]")
    return pd.Series(moments, index=counts.index, name=counts.name).where(known)
