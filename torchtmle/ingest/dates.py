"""Reading dates, and turning them into times since the start of follow-up."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from torchtmle.data.columns import as_numbers, is_blank, refuse_rows
from torchtmle.errors import ConfigError, DataError

MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {name[:size]: k for k, name in enumerate(MONTHS.split(), 1) for size in (3, 4, len(name))}
CLOCK = (
    r"(?:(?:t|:|,? )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>am|pm)?"
    r" ?(?P<zone>z|utc|[-+]\d\d(?::?\d\d)?)?)?"
)
DAY, YEAR, NAME = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-z]{3,9})"
# In the last style the day and the month may have to change places.
STYLES = tuple(
    re.compile(date + CLOCK)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2}|[a-z]{3,9})[-/.](?P<day>\d{1,2})",
        rf"{DAY}[-/. ]*{NAME}[-/., ]*{YEAR}",
        rf"{NAME}[-/. ]*{DAY}[-/., ]+{YEAR}",
        rf"(?P<day>\d{{1,2}})[-/.] ?(?P<month>\d{{1,2}})[-/.] ?{YEAR}",
    )
)
SERIAL_ORIGINS = {"excel": "1899-12-30", "sas": "1960-01-01", "stata": "1960-01-01", "r": "1970-01-01"}


def follow_up_days(start: pd.Series, end: pd.Series, date_format: str | None = None) -> pd.Series:
    """The days from `start` to `end`, row by row.

    Parameters
    ----------
    start, end : pandas.Series
        Datetimes, date objects or text: ISO (2020-01-31), SAS (31JAN2020), English month names, or day/month/year and
        month/day/year where some value of either column settles the order. Their names appear in messages.
    date_format : str, optional
        A strptime format, such as ``"%d/%m/%Y"`` or ``"%Y%m%d"``, for the columns that hold text or numbers; or
        ``"excel"``, ``"sas"``, ``"stata"`` or ``"r"`` for numbers that count days from that program's origin.

    Returns
    -------
    pandas.Series
        Days as floats, with the index of `start`: NaN where either date is missing, negative where `end` is earlier.

    Raises
    ------
    DataError
        If a value is not a date or can be read as two different ones.
    ConfigError
        If `date_format` is not a format.
    """
    if len(start) != len(end):
        raise DataError(f"Columns {start.name!r} and {end.name!r} differ in length: {len(start)} and {len(end)}.")
    if date_format is not None and not (isinstance(date_format, str) and _is_format(date_format)):
        raise ConfigError(
            f"date_format must give the year, month and day, like '%d/%m/%Y', or be one of "
            f"{', '.join(SERIAL_ORIGINS)}; got {date_format!r}."
        )
    # Dates repeat, so each distinct value is read once.
    (start_codes, starts), (end_codes, ends) = _distinct(start), _distinct(end)
    day_first = date_format is not None or _is_day_first(starts, ends)
    first, last = _instants(starts, date_format, day_first), _instants(ends, date_format, day_first)
    if len(first.dropna()) and len(last.dropna()) and (first.dt.tz is None) != (last.dt.tz is None):
        raise DataError(
            f"Only one of the columns {start.name!r} and {end.name!r} has a time zone. Give both or neither."
        )
    if first.dt.tz != last.dt.tz:
        first, last = pd.to_datetime(first, utc=True), pd.to_datetime(last, utc=True)
    # Within one zone the wall clock counts, so that a change to summer time does not shorten a day.
    first, last = first.dt.tz_localize(None).reindex(start_codes), last.dt.tz_localize(None).reindex(end_codes)
    # Nanoseconds would overflow after the year 2262.
    first, last = first.dt.as_unit("us"), last.dt.as_unit("us")
    return pd.Series((last.to_numpy() - first.to_numpy()) / np.timedelta64(1, "D"), index=start.index)


def looks_like_dates(column: pd.Series) -> bool:
    """Whether `column` holds datetimes, or text of which most of the first hundred values are dates."""
    if types.is_datetime64_any_dtype(column):
        return True
    if types.is_numeric_dtype(column):
        return False
    sample = [value for value in column.dropna().head(100) if str(value).strip()]
    return sum(isinstance(value, dt.date) or _match(value) is not None for value in sample) > 0.8 * len(sample)


def digits_as_days(numbers: np.ndarray) -> np.ndarray:
    """Dates such as 20240131 as counts of days, and any other numbers as they are."""
    known = numbers[~np.isnan(numbers)]
    if not (len(known) and ((known > 18e6) & (known < 22e6) & (known % 1 == 0)).all()):
        return numbers
    parts = {"year": numbers // 10_000, "month": numbers // 100 % 100, "day": numbers % 100}
    days = (pd.to_datetime(pd.DataFrame(parts), errors="coerce") - pd.Timestamp("2000")).dt.days.to_numpy(dtype=float)
    return days if np.sum(~np.isnan(days)) == len(known) else numbers


def _is_format(text: str) -> bool:
    if text.lower() in SERIAL_ORIGINS:
        return True
    try:
        probe = dt.datetime(2001, 11, 23, tzinfo=dt.UTC)
        return pd.to_datetime(probe.strftime(text), format=text).date() == probe.date()
    except (ValueError, re.error):
        return False


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """The position of each row's value (-1 if missing) among the distinct values, and those values."""
    codes, values = pd.factorize(column)
    return codes, pd.Series(values, name=column.name)


def _match(value: object) -> re.Match[str] | None:
    if isinstance(value, str):
        text = " ".join(value.lower().split())
        for style in STYLES:
            if (match := style.fullmatch(text)) and (match["month"].isdigit() or match["month"] in MONTH_NUMBERS):
                return match
    return None


def _is_day_first(*columns: pd.Series) -> bool:
    """The order of dates such as 01/02/2020, settled by any date with a day above 12."""
    examples: dict[str, str] = {}
    for column in columns:
        for value in () if types.is_datetime64_any_dtype(column) else column:
            if (match := _match(value)) and match.re is STYLES[-1] and int(match["day"]) != int(match["month"]):
                order = "day" if int(match["day"]) > 12 else "month" if int(match["month"]) > 12 else "either"
                examples.setdefault(order, f"{value!r} in column {column.name!r}")
    if "day" in examples and "month" in examples:
        raise DataError(
            f"The date {examples['day']} has the day first but {examples['month']} has the month first. Write them "
            "one way; date_format can then name it."
        )
    if list(examples) == ["either"]:
        raise DataError(
            f"The date {examples['either']} may have the day or the month first, and no other date settles it. "
            "Give date_format, such as '%d/%m/%Y' or '%m/%d/%Y'."
        )
    return "month" not in examples


def _refuse_half_converted(values: pd.Series) -> None:
    """Refuse dates of which a spreadsheet converted only some: 03/02/2020 wrongly, and 13/02/2020 not at all."""
    matches = [match for value in values if (match := _match(str(value)))]
    left = [match for match in matches if match.re is STYLES[-1]]
    converted = [match for match in matches if match.re is STYLES[0]]
    all_left_late = left and all(max(int(match["day"]), int(match["month"])) > 12 for match in left)
    if all_left_late and converted and all(int(match["day"]) <= 12 for match in converted):
        raise DataError(
            f"Column {values.name!r} mixes dates like {left[0][0]!r} with dates like {converted[0][0]!r}, whose day "
            "and month a spreadsheet may have swapped. Check them and write them all one way."
        )


def _instants(values: pd.Series, date_format: str | None, day_first: bool) -> pd.Series:
    if types.is_datetime64_any_dtype(values):
        return values
    _refuse_half_converted(values)
    instants = []
    for value in values:
        try:
            instants.append(_read(value, date_format, day_first))
        except (ValueError, OverflowError) as error:
            raise DataError(f"Column {values.name!r} has {value!r}, which is not a usable date: {error}.") from None
    zoned = {instant.tzinfo is not None for instant in instants if instant is not None}
    if len(zoned) > 1:
        raise DataError(f"Only some dates in column {values.name!r} have a time zone. Give all or none of them one.")
    return pd.Series(instants, dtype="datetime64[us, UTC]" if True in zoned else "datetime64[us]")


def _read(value: object, date_format: str | None, day_first: bool) -> dt.datetime | None:
    if isinstance(value, dt.date | np.datetime64):
        return pd.Timestamp(value)
    text = str(value).strip()
    if not text:
        return None
    origin = SERIAL_ORIGINS.get((date_format or "").lower())
    if date_format and not origin:
        return _read_formatted(text, date_format)
    if re.fullmatch(r"-?\d+(\.\d+)?", text):
        if origin:
            return dt.datetime.fromisoformat(origin) + dt.timedelta(days=float(text))
        raise ValueError(
            "a number needs date_format, such as '%Y%m%d', or 'excel', 'sas', 'stata' or 'r' for day counts"
        )
    if match := _match(text):
        return _assemble(match, swap=match.re is STYLES[-1] and not day_first)
    raise ValueError("correct it, or give date_format, such as '%d/%m/%Y'")


def _read_formatted(text: str, date_format: str) -> dt.datetime:
    if re.fullmatch(r"(%[Yymd])+", date_format):
        # As a number, 01022020 has lost its first zero, and gains ".0" in a column with missing values.
        text, width = text.removesuffix(".0"), len(dt.date(2001, 11, 23).strftime(date_format))
        text = "0" + text if len(text) == width - 1 and not date_format.startswith("%Y") else text
        if text.isdigit() and len(text) != width:
            raise ValueError(f"date_format {date_format!r} needs {width} digits")
    try:
        return dt.datetime.strptime(text, date_format)
    except ValueError:
        # The format may have been given for the other column; a date that has only one reading needs none.
        match = _match(text)
        if match and match.re is not STYLES[-1] and len(match["year"]) == 4 and not date_format.startswith("%Y-%d"):
            return _assemble(match, swap=False)
        raise ValueError(f"it does not fit date_format {date_format!r}") from None


def _assemble(match: re.Match[str], swap: bool) -> dt.datetime:
    if len(match["year"]) == 2:
        raise ValueError("its century is unknown. Give date_format with %y, which reads 69 to 99 as 1969 to 1999")
    day, month = int(match["day"]), MONTH_NUMBERS.get(match["month"]) or int(match["month"])
    day, month = (month, day) if swap else (day, month)
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    zone = None
    if match["zone"]:
        zone = dt.UTC if match["zone"].isalpha() else dt.time.fromisoformat("00:00" + match["zone"]).tzinfo
    minute = dt.datetime(int(match["year"]), month, day, hour, int(match["minute"] or 0), tzinfo=zone)
    return minute + dt.timedelta(seconds=float(match["second"] or 0))


@dataclass(frozen=True, eq=False)
class Calendar:
    """Turns a column of times or dates into times of follow-up.

    If follow-up was given as dates, `start` has each subject's first day and `ends` the columns of last days.
    """

    start: pd.Series | None = None
    ends: tuple[pd.Series, ...] = ()
    date_format: str | None = None

    def times(self, column: pd.Series, owner: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Read `column` on the scale of follow-up, with NaN where it is blank. `owner` gives each row's subject.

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
        """Whether the column holds dates. Numbers do if the start's dates are numbers, and of the same size."""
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
        """Whether any of the dates has a time of day other than midnight."""
        values, day_first = _distinct(column)[1], True
        with suppress(DataError):
            day_first = _is_day_first(values)
        instants = _instants(values, self.date_format, day_first).dropna()
        return bool((instants != instants.dt.normalize()).any())
