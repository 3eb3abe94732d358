"""Dates that a file stores as a count from some origin.

In SAS, Stata and SPSS only the display format says that such a number is a date. pyreadstat knows some of the formats
by their full names. Here they are known by family.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchtmle.data.notes import Notes
from torchtmle.ingest.files.reading import listing

DAY = 86_400
_FIRST, _END = np.datetime64("0001-01-01", "s"), np.datetime64("10000-01-01", "s")
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN|JULDAY|YEAR|QTRR?"
    r"|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|(YY)?WEEK[UVW]|MINGUO|NENGO|(E|B|IS)8601DA|NLDATE[A-Z]*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_TIME = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_SPSS_TIME = re.compile(r"[DM]?TIME")
_STATA_PERIODS = {"w": ("weeks", 52), "m": ("months", 12), "q": ("quarters", 4), "h": ("half-years", 2)}


def instants(counts: pd.Series, unit: float, origin: str, notes: Notes) -> pd.Series:
    """The moments `counts` x `unit` seconds after `origin`; or `counts`, with a note, if some are no dates."""
    seconds, start = counts.to_numpy("float64", na_value=np.nan) * unit, np.datetime64(origin, "s")
    known = np.isfinite(seconds)
    beyond = known & ((seconds < (_FIRST - start).astype(float)) | (seconds >= (_END - start).astype(float)))
    if beyond.any():
        outside = listing(counts[beyond].unique())
        notes.add(f"Column {counts.name!r} stays numbers: as dates, {outside} would be outside the years 1 to 9999.")
        return counts
    if infinite := int(np.isinf(seconds).sum()):
        notes.add(f"In column {counts.name!r}, read {infinite} infinite date{'s' * (infinite > 1)} as missing.")
    # Whole seconds go apart, since a double cannot hold centuries in microseconds.
    whole, fraction = np.divmod(np.where(known, seconds, 0), 1)
    moments = start + whole.astype("timedelta64[s]") + np.round(fraction * 1e6).astype("timedelta64[us]")
    return pd.Series(moments, index=counts.index, name=counts.name).where(known)


def sas_times(values: pd.Series, display: str, notes: Notes) -> pd.Series:
    """Convert `values` to dates or durations, if the SAS format `display` makes them so."""
    name = _without_width(display)
    if _SAS_DATETIME.fullmatch(name):
        return instants(values, 1, "1960-01-01", notes)
    if _SAS_DATE.fullmatch(name):
        return instants(values, DAY, "1960-01-01", notes)
    return pd.to_timedelta(values, unit="s") if _SAS_TIME.fullmatch(name) else values


def spss_times(values: pd.Series, display: str, notes: Notes) -> pd.Series:
    """Convert `values` to dates or durations, if the SPSS format `display` makes them so."""
    name = _without_width(display)
    if _SPSS_DATE.fullmatch(name):
        return instants(values, 1, "1582-10-14", notes)
    return pd.to_timedelta(values, unit="s") if _SPSS_TIME.fullmatch(name) else values


def stata_times(values: pd.Series, display: str, notes: Notes) -> pd.Series:
    """Convert `values` to dates, if the Stata format `display` makes them so. A year stays a number.

    The letter after %t is the unit; older files have %d for %td.
    """
    found = re.match(r"%-?(?:t(.)|d)", display)
    unit = "" if found is None else found[1] or "d"
    if unit in ("d", "c", "C"):
        return instants(values, DAY if unit == "d" else 1e-3, "1960-01-01", notes)
    if unit in _STATA_PERIODS:
        return _first_days(values, *_STATA_PERIODS[unit], notes)
    if unit == "b":
        notes.add(f"Column {values.name!r} stays numbers: it counts the days of a business calendar.")
    return values


def _first_days(periods: pd.Series, called: str, in_a_year: int, notes: Notes) -> pd.Series:
    years, within = np.divmod(np.floor(periods.astype("float64").fillna(0).to_numpy()).astype("int64"), in_a_year)
    months, days = (12 * years, 7 * within) if in_a_year == 52 else (12 * years + within * (12 // in_a_year), 0)
    first = (np.datetime64("1960-01") + months).astype("datetime64[D]") + days
    notes.add(f"Read the {called} in column {periods.name!r} as their first days.", "routine")
    counts = pd.Series(first.astype("int64"), index=periods.index, name=periods.name).where(periods.notna())
    return instants(counts, DAY, "1970-01-01", notes)


def _without_width(display: str) -> str:
    return display.upper().rstrip("0123456789.")
