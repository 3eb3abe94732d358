"""R's column classes and labels, in a workspace that R itself saved."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from shorthand import DATA

import torchtmle as tt
from torchtmle.ingest.files.r_columns import _date_and_time
from torchtmle.ingest.files.reading import Reading

pytest.importorskip("rdata")
WORKSPACE = DATA / "formats" / "classes.RData"


@pytest.fixture(scope="module")
def frame():
    return tt.read_table(WORKSPACE, object="classes")


def note(frame, column):
    return " ".join(text for text in frame.attrs["notes"] if f"olumn {column!r}" in text)


def test_variable_labels_are_kept_whatever_the_class(frame):
    assert frame.attrs["variable_labels"] == {
        "days": "Days of follow-up",
        "stage": "Tumour stage",
        "smoker": "Smokes",
        "sex": "Sex at birth",
        "weight": "Weight, kg",
    }
    assert tt.read_table(WORKSPACE, object="from_stata").attrs["variable_labels"] == {"b": "Second"}
    long = tt.read_table(WORKSPACE, object="long")
    assert long.attrs["variable_labels"] == {"arm": "Arm"}
    assert long.to_dict("list") == {"n": list(range(1, 101)), "arm": ["a", "b"] * 50}


def test_value_labels_are_kept_where_the_codes_stay(frame):
    assert frame["grade"].tolist() == [1, 2, 3] and frame["sex"].tolist() == [1, 2, 2]
    assert frame.attrs["value_labels"] == {
        "smoker": {0: "no", 1: "yes"},
        "grade": {1: "low"},
        "sex": {1: "male", 2: "female"},
    }


def test_64_bit_integers_keep_their_values(frame):
    assert_array_equal(frame["days"], [365, -2, np.nan])
    assert frame["id"].dropna().to_dict() == {0: "9007199254740993", 2: "9007199254740995"}
    assert "would lose digits" in note(frame, "id")


def test_declared_missing_codes_are_missing(frame):
    assert frame["smoker"].dropna().to_dict() == {0: "yes", 2: "no"}
    assert frame["smoker"].cat.categories.tolist() == ["no", "yes"]
    assert_array_equal(frame["age"], [61, np.nan, np.nan])
    assert frame["site"].dropna().tolist() == ["a"]
    assert "998.0, 999.0 as missing" in note(frame, "age")


@pytest.mark.parametrize(
    ("column", "dates", "said"),
    [
        ("last_seen", ["2020-01-31", "NaT", "NaT"], "2 infinite dates as missing"),
        ("open_end", ["2020-01-31", "9999-12-31", "NaT"], ""),
        ("day", ["2020-01-31", "NaT", "1899-12-31"], ""),
        ("moment", ["1970-01-01T09:00:00.5", "NaT", "NaT"], "1 infinite date as missing"),
        ("nowhere", ["1970-01-01T00:00", "1970-01-01T00:01", "NaT"], "read in UTC"),
    ],
)
def test_dates(frame, column, dates, said):
    assert_array_equal(frame[column].to_numpy(), np.array(dates, dtype="datetime64[us]"))
    assert said in note(frame, column) if said else not note(frame, column)


def test_a_level_that_is_na_is_missing(frame):
    expected = pd.Series(["II", None, "I"], dtype=pd.CategoricalDtype(["I", "II"], ordered=True), name="stage")
    pd.testing.assert_series_equal(frame["stage"], expected)
    assert "level NA" in note(frame, "stage")


@pytest.mark.parametrize(
    ("column", "values", "said"),
    [
        ("as_is", [1.5, 2, 3], ""),
        ("named", [1, 2, 3], ""),
        ("weight", [70, 80.5, 90], ""),
        ("scaled", [-1, 0, 1], ""),
        ("clock", [30, 60, 90], "secs"),
        ("month", [2020, 2020.5, 2021], "years"),
        ("dose", [1, 2, 3], "'mg' per 'kg'"),
        ("not_a_date", [1, 2, 1e9], "stays numbers"),
    ],
)
def test_numbers(frame, column, values, said):
    assert frame[column].tolist() == values
    assert said in note(frame, column) if said else not note(frame, column)


@pytest.mark.parametrize(("column", "r_class"), [("period", "Period"), ("packed", "home_made")])
def test_an_unknown_class_is_not_taken_for_what_it_stores(frame, column, r_class):
    """A period of three days stores 0."""
    assert column not in frame and r_class in note(frame, column)


def test_text_that_does_not_decode_needs_an_encoding():
    with pytest.raises(tt.DataError, match="Give the file's `encoding`"):
        tt.read_table(WORKSPACE, object="native")
    assert tt.read_table(WORKSPACE, object="native", encoding="latin-1")["site"].tolist() == ["Köln"]


def test_what_rdata_cannot_parse_is_not_called_damaged():
    with pytest.raises(tt.DataError, match=r"rdata cannot read .*RAW"):
        tt.read_table(DATA / "formats" / "raw.rds")


def test_times_without_a_zone_are_said_to_be_taken_as_utc(tmp_path):
    reading = Reading(tmp_path)
    zoneless = SimpleNamespace(attribute_values=lambda name: [""])
    moments = _date_and_time(pd.Series([1583017200.0], name="seen"), zoneless, reading)
    assert moments[0] == pd.Timestamp("2020-02-29 23:00") and "can move a date by a day" in reading.notes[0].text
