"""SAS, Stata and SPSS files: their labels, dates, encodings and members."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import torchtmle as tt

pyreadstat = pytest.importorskip("pyreadstat")
WRITERS = {"xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}
SPSS_DAYS = 137_775  # From 14 October 1582 to 1 January 1960.


@pytest.fixture
def write(tmp_path):
    def written(extension, columns, **options):
        WRITERS[extension](pd.DataFrame(columns), str(tmp_path / f"data.{extension}"), **options)
        return tmp_path / f"data.{extension}"

    return written


@pytest.mark.parametrize("extension", WRITERS)
def test_variable_labels(write, extension):
    frame = tt.read_table(write(extension, {"a": [1.0], "b": [2.0]}, column_labels=["Age  at entry", None]))
    assert frame.attrs["variable_labels"] == {"a": "Age at entry"}


@pytest.mark.parametrize(
    ("extension", "displays", "stored", "moment"),
    [
        ("dta", ["%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%dD_m_Y"], 21_945, "2020-01-31"),
        ("dta", ["%tc", "%tcDDmonCCYY_HH:MM", "%tC"], (21_945 * 24 + 12) * 3.6e6, "2020-01-31T12"),
        ("dta", ["%tm", "%tmCCYY-NN"], 722, "2020-03-01"),
        ("dta", ["%tq"], -1, "1959-10-01"),
        ("dta", ["%th"], 121, "2020-07-01"),
        ("dta", ["%tw"], 60 * 52 + 2, "2020-01-15"),
        ("xpt", ["DATE9.", "YYMMDD10.", "MONYY7.", "WORDDATE18.", "E8601DA10.", "NLDATE20."], 21_945, "2020-01-31"),
        ("xpt", ["DATETIME20.3", "DTDATE9.", "E8601DZ25."], (21_945 * 24 + 12) * 3600, "2020-01-31T12"),
        ("sav", ["EDATE10", "MOYR8", "QYR8", "DATETIME20"], (21_945 + SPSS_DAYS) * 86_400, "2020-01-31"),
    ],
)
def test_a_date_is_known_by_the_family_of_its_format(write, extension, displays, stored, moment):
    formats = {f"x{place}": display for place, display in enumerate(displays)}
    frame = tt.read_table(write(extension, {name: [np.nan, stored] for name in formats}, variable_format=formats))
    for name in formats:
        assert_array_equal(frame[name].to_numpy(), np.array(["NaT", moment], dtype="datetime64[us]"), formats[name])


@pytest.mark.parametrize(
    ("extension", "display"), [("dta", "%ty"), ("dta", "%9.0g"), ("xpt", "BEST12."), ("sav", "F8")]
)
def test_other_formats_leave_numbers(write, extension, display):
    assert tt.read_table(write(extension, {"x": [2020.0]}, variable_format={"x": display}))["x"].tolist() == [2020]


@pytest.mark.parametrize(("extension", "display"), [("xpt", "TIME8."), ("sav", "DTIME11")])
def test_a_duration_does_not_wrap_at_midnight(write, extension, display):
    frame = tt.read_table(write(extension, {"x": [30 * 3600.0]}, variable_format={"x": display}))
    assert frame["x"].tolist() == [pd.Timedelta(hours=30)]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("latin-1", "Köln"),
        ("L9", "Œuvre"),
        ("cp1251", "Омск"),
        ("mac_roman", "Köln"),
        ("sjis", "東京"),
        ("euc_kr", "서울"),
        ("utf_8", "Köln"),
    ],
)
def test_encodings_go_by_their_names_in_python(write, encoding, word):
    stand_in = "z" * len(word.encode(encoding))
    path = write("xpt", {"site": [stand_in]})
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    assert tt.read_table(path, encoding=encoding)["site"].tolist() == [word]


def test_an_encoding_that_the_library_lacks_is_named(write):
    with pytest.raises(tt.ConfigError, match="'punycode' cannot be used"):
        tt.read_table(write("xpt", {"site": ["a"]}), encoding="punycode")


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("skipped", [240, 0], ids=["one library", "two files joined"])
def test_each_member_of_a_transport_file_is_read_alone(write, version, skipped):
    tables = {"ADSL": pd.DataFrame({"AGE": [50, 61, 72]}), "ADTTE": pd.DataFrame({"AVAL": [1.5, 2], "ARM": ["a", "b"]})}
    first, second = (
        (path := write("xpt", table, table_name=name, file_format_version=version)).read_bytes()
        for name, table in tables.items()
    )
    path.write_bytes(first + second[skipped:])
    with pytest.raises(tt.DataError, match=r"'ADSL', 'ADTTE'. Give `object`"):
        tt.read_table(path)
    for name, table in tables.items():
        assert_frame_equal(tt.read_table(path, object=name), table)
    with pytest.raises(tt.ConfigError, match="Did you mean 'ADTTE'"):
        tt.read_table(path, object="adte")


def test_a_warning_of_the_library_refuses_the_file(write):
    path = write("xpt", {"first": [1.0], "other": [2.0]})
    path.write_bytes(path.read_bytes().replace(b"other", b"first"))
    with pytest.raises(tt.DataError, match="'first' is duplicated"):
        tt.read_table(path)


@pytest.mark.parametrize("lost", [7, 80, 800, 2400 + 7 * 8])
def test_a_transport_file_that_was_cut_short_is_refused(write, lost):
    file = write("xpt", {name: np.arange(100.0) + 1 for name in "abcdefg"})
    file.write_bytes(file.read_bytes()[:-lost])
    with pytest.raises(tt.DataError, match="cut short"):
        tt.read_table(file)


def test_a_transport_file_with_fewer_rows_than_its_header_states_is_refused(tmp_path):
    file = tmp_path / "trial.xpt"
    pyreadstat.write_xport(pd.DataFrame(np.ones((300, 10))).add_prefix("x"), file, file_format_version=8)
    assert len(tt.read_table(file)) == 300
    file.write_bytes(file.read_bytes()[: -100 * 80])
    with pytest.raises(tt.DataError, match="200 of the 300 rows"):
        tt.read_table(file)
