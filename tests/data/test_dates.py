"""Follow-up is the same however the dates are written, and doubtful dates are refused."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.dates import follow_up_days, looks_like_dates


def days(start, end, date_format=None):
    return follow_up_days(pd.Series(start, name="entry"), pd.Series(end, name="exit"), date_format).tolist()


@pytest.mark.parametrize(
    ("start", "end", "date_format"),
    [
        ("2020-02-01", "2020-03-13", None),
        ("2020/2/1", "2020-03-13T00:00:00", None),
        ("01FEB2020", "13MAR2020:00:00:00", None),
        ("1st February 2020", "Mar 13, 2020", None),
        ("01/02/2020", "13/03/2020", None),
        ("01.02.2020", "13.03.2020", None),
        ("2/1/2020", "3/13/2020 12:00 AM", None),
        (dt.date(2020, 2, 1), pd.Timestamp("2020-03-13"), None),
        (pd.Timestamp("2020-02-01"), "13-Mar-2020", None),
        ("01/02/20", "13/03/20", "%d/%m/%y"),
        ("01/02/2020", "2020-03-13", "%d/%m/%Y"),
        (20200201, 20200313, "%Y%m%d"),
        (1022020, 13032020, "%d%m%Y"),
        (43862, dt.date(2020, 3, 13), "excel"),
        (21946, "2020-03-13", "sas"),
    ],
)
def test_spellings_agree_and_missing_stays_missing(start, end, date_format):
    np.testing.assert_array_equal(days([start, None, start], [end, end, None], date_format), [41, np.nan, np.nan])


@pytest.mark.parametrize(
    ("start", "end", "date_format", "message"),
    [
        (["01/02/2020"], ["03/04/2020"], None, "'01/02/2020' in column 'entry'.*date_format"),
        (["13/02/2020"], ["03/14/2020"], None, "day first.*month first"),
        (["2020-02-30"], ["2020-03-01"], None, "'entry' has '2020-02-30'"),
        (["2020-02-01"], ["ongoing"], None, "'exit' has 'ongoing'.*date_format"),
        (["01JAN20"], ["01FEB20"], None, "century.*date_format"),
        ([20200201], [20200313], None, "20200201.*date_format"),
        ([202011], [20200313], "%Y%m%d", "8 digits"),
        (["13/02/2020"], ["14/02/2020"], "%m/%d/%Y", "does not fit"),
        (["13/02/2020", "2020-03-02"], ["2021-01-01"] * 2, None, "swapped"),
        (["2020-02-01T00:00Z"], ["2020-03-01"], None, "time zone"),
    ],
)
def test_doubtful_dates_are_refused(start, end, date_format, message):
    with pytest.raises(DataError, match=message):
        days(start, end, date_format)


@pytest.mark.parametrize("date_format", ["dd/mm/yyyy", "%d/%M/%Y", "%Q", 3])
def test_format_must_name_year_month_and_day(date_format):
    with pytest.raises(ConfigError, match="date_format"):
        days(["01/02/2020"], ["03/04/2020"], date_format)


def test_times_of_day_and_zones():
    assert days(["2020-01-01 06:00"], ["2020-01-02 6:00 pm"]) == [1.5]
    assert days(["2020-01-01T06:00+06:00"], ["2020-01-02T00:00Z"]) == [1]
    assert days([pd.Timestamp("2020-03-28", tz="Europe/Paris")], [pd.Timestamp("2020-03-30", tz="Europe/Paris")]) == [2]


def test_index_and_sign_are_kept():
    start, end = pd.Series(["2020-01-03"] * 2, index=[7, 3]), pd.Series(["2020-01-01", "2020-01-04"], index=[7, 3])
    assert follow_up_days(start, end).to_dict() == {7: -2, 3: 1}


def test_column_without_dates_gives_missing_days():
    np.testing.assert_array_equal(days(["2020-01-01"], [np.nan]), [np.nan])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.to_datetime(["2020-01-01"]), True),
        ([dt.date(2020, 1, 1), None], True),
        (["01/02/2020", None, "01JAN2020"], True),
        ([20200101], False),
        (["May", "June"], False),
        (["1.5", "<0.5"], False),
        ([None], False),
    ],
)
def test_looks_like_dates(values, expected):
    assert looks_like_dates(pd.Series(values)) is expected
