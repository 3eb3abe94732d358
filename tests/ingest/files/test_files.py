"""A file as people save it gives the clean frame, or an error that names the remedy."""

import datetime as dt
import gzip
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from shorthand import DATA

from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.files import read_table

FORMATS = DATA / "formats"
HEADER = "time,arm,age,score\n"
BODY = "400,None,58.5,-0.25\n4500,Médical,,1.5\n1012,None,70.25,2\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [
    ["time", "arm", "age", "score"],
    [400, "None", 58.5, -0.25],
    [4500, "Médical", None, 1.5],
    [1012, "None", 70.25, 2],
]
EXPECTED = pd.DataFrame(ROWS[1:], columns=ROWS[0])


def numbered(header):
    return header + "".join(f'"{k}",{line}\n' for k, line in enumerate(BODY.splitlines(), 1))


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return write_and_read


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return write


SAME_TABLE = {
    "clean": (CLEAN, ""),
    "bom": (CLEAN.encode("utf-8-sig"), ""),
    "utf16": (CLEAN.replace(",", "\t").encode("utf-16"), "as utf-16"),
    "utf16 unmarked": (CLEAN.encode("utf-16-le"), "utf-16-le"),
    "cp1252": (CLEAN.encode("cp1252"), "cp1252"),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), ""),
    "crlf": (CLEAN.replace("\n", "\r\n"), ""),
    "cr": (CLEAN.replace("\n", "\r"), ""),
    "pipes": (CLEAN.replace(",", "|"), ""),
    "spaces": (CLEAN.replace(",,", ",NA,").replace(",", "  "), "'NA' as missing"),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";"), "line 1"),
    "decimal comma": (EUROPEAN, "'58,5' as 58.5"),
    "thousands point": (EUROPEAN.replace("4500", "4.500"), "'4.500' as 4500"),
    "thousands space": (EUROPEAN.replace("4500", "4\u202f500"), "'4 500' as 4500"),
    "thousands comma": (CLEAN.replace("4500", '"4,500"'), "'4,500' as 4500"),
    "title": ("Trial export\nDate:,2024-01-31\n\n" + CLEAN, "Trial export"),
    "group names": ("outcome,baseline,baseline,baseline\n" + CLEAN, "line 2 as the header"),
    "units": (HEADER + "days,,years,points\n" + BODY, "days years points"),
    "blank row": (CLEAN.replace("\n4500", "\n,,,\n  \n4500"), "3, 4"),
    "blank column": (CLEAN.replace("\n", ",\n"), "without a name"),
    "trailing delimiter": (HEADER + BODY.replace("\n", ",\n"), "without a name"),
    "footer": (CLEAN + "Total,,128.75,3.25\n\nSource: registry, third wave\n", "Source: registry"),
    "repeated header": (CLEAN.replace("\n1012", f"\n{HEADER}1012"), "line 4"),
    "stray spaces": (CLEAN.replace(",None,", ', "None" ,').replace("age", "\u00a0age\u200b"), ""),
    "unicode": (CLEAN.replace("-", "\u2212").replace("é", "e\u0301"), ""),
    "letter case": (CLEAN.replace("1012,None", "1012,NONE"), "'NONE'"),
    "dot": (CLEAN.replace(",,", ",.,"), "'.' as missing"),
    "dash": (CLEAN.replace(",,", ",-,"), "'-' as missing"),
    "empty row-name header": (numbered('"",' + HEADER), "row names"),
    "short header": (numbered(HEADER), "row names"),
    "short european header": (numbered(HEADER).replace(",", ";").replace(".", ","), "row names"),
    "saved index": (numbered("Unnamed: 0," + HEADER), "row names"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SAME_TABLE)
def test_ways_of_saving_give_the_clean_frame(read, case):
    content, note = SAME_TABLE[case]
    frame = read(content)
    assert_frame_equal(frame, EXPECTED)
    assert note in notes(frame) if note else not notes(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;x\n400;y\n", r"'1.234' in column 'a' \(line 2\).*decimal="),
        ('a,b\n"1,234",x\n400,y\n', "'1,234'.*decimal="),
        ("a;b\n1.5;2,5\n", "'1.5'.*'2,5'.*decimal="),
        ('age,codes\n58.765,"1,2"\n', "'58.765'.*'1,2'.*decimal="),
        ("a,b\n1,Лечение\n".encode("cp1251"), "line 2.*encoding"),
        (CLEAN.encode() + "7,Médical,1,2\n".encode("cp1252"), "line 5.*not valid utf-8"),
        (CLEAN + "7,None\n", "line 5 has 2 fields"),
        (CLEAN + "7,None,58,5,\n", "line 5 has 5 fields"),
        (CLEAN.replace("Médical", '"Médical'), "line 3 has a quotation mark"),
        ("a,a\n1,2\n", "columns 1 and 2 are both called 'a'"),
        (BODY, "line 1 holds values.*header_row"),
        (HEADER, "no rows of data"),
        ("", "empty"),
        (" \n,,\n", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged"),
        (bytes(range(256)), "not"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_doubtful_text_is_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_one_accented_letter_in_a_small_file_is_kept_and_the_encoding_named(read, encoding):
    for word in ("é", "Köln", "±2", "€5", "½", "°C", "“x”"):
        for number in (1, 11):  # An odd and an even number of bytes, since only the latter could be UTF-16.
            frame = read(f"id,site\n{number},{word}\n".encode(encoding))
            assert frame.to_dict("list") == {"id": [number], "site": [word]}
            assert not notes(frame) if encoding.startswith("utf-8") else encoding in notes(frame)


def test_options_settle_doubts(read):
    assert read("a;b\n1.234;x\n400;y\n", decimal=",")["a"].tolist() == [1234, 400]
    assert read("a;b\n1.234;x\n400;y\n", decimal=".")["a"].tolist() == [1.234, 400]
    assert read("a,b\n1,Лечение\n".encode("cp1251"), encoding="cp1251")["b"].tolist() == ["Лечение"]
    assert read("x,y\n2019,2020\n1,2\n", header_row=2).to_dict("list") == {"2019": [1], "2020": [2]}
    assert_frame_equal(read(CLEAN.replace(",", "~"), delimiter="~"), EXPECTED)


def test_column_types(read):
    frame = read(
        "whole,lab,flag,maybe,day,id,none,arm\n"
        "1.0,<0.5,TRUE,true,2020-01-31,12345678901234567,,DRUG\n"
        "2e1,1.5,False,NA,2020-02-01,12345678901234568,,Drug\n"
        "+3,2,TRUE,false,2020-02-02,12345678901234569,,Drug\n"
    )
    assert frame["whole"].dtype == "int64" and frame["whole"].tolist() == [1, 20, 3]
    assert frame["flag"].dtype == "bool" and frame["flag"].tolist() == [True, False, True]
    assert frame["maybe"].tolist() == [True, pd.NA, False]
    assert frame["lab"].tolist() == ["<0.5", "1.5", "2"]
    assert frame["arm"].tolist() == ["Drug"] * 3
    assert frame.loc[0, ["day", "id"]].tolist() == ["2020-01-31", "12345678901234567"]
    assert frame["none"].isna().all()


def test_sparse_subjects_are_not_taken_for_footers_or_units(read):
    frame = read("id,time,age,arm\nP1,NA,NA,a\nP2,3,50,b\nP3,4,60,a\nP4,,,\n")
    assert frame["id"].tolist() == ["P1", "P2", "P3", "P4"]
    assert read("name,time\nAda,1\nMax,2\n")["time"].tolist() == [1, 2]
    assert read("name,time\nAda,1\nBo,2\nMin,1\nMax,2\n")["time"].tolist() == [1, 2]


def test_doubles_survive_exactly_and_late_text_is_seen(read):
    source = pd.DataFrame({"x": np.random.default_rng(0).normal(size=3000), "y": ["1"] * 2999 + ["<1"]})
    assert_frame_equal(read(source.to_csv(index=False)), source, check_exact=True)


def test_untidy_sheet_gives_the_clean_frame(workbook):
    rows = [["Trial"], [], ROWS[0], ["400", "None ", "58,5", -0.25], [4500, "Médical", "#DIV/0!", 1.5], ROWS[3]]
    frame = read_table(workbook(about=[["Read me"]], data=[[None, *row] for row in rows]))
    assert_frame_equal(frame, EXPECTED)
    assert all(word in notes(frame) for word in ("'about'", "Trial", "#DIV/0!", "stored as text"))


def test_several_tables_need_a_sheet(workbook):
    path = workbook(first=ROWS[:3], second=ROWS)
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet"):
        read_table(path)
    with pytest.raises(ConfigError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert_frame_equal(read_table(path, sheet="second"), EXPECTED)
    assert_frame_equal(read_table(path, sheet=2), EXPECTED)


def test_sheet_keeps_stored_types(workbook):
    frame = read_table(workbook(data=[["x", "day", "flag"], [1.234, dt.date(2020, 1, 31), True], [5, None, False]]))
    assert frame.to_dict("list") == {
        "x": [1.234, 5],
        "day": [pd.Timestamp("2020-01-31"), pd.NaT],
        "flag": [True, False],
    }


def test_formula_without_result_is_refused(workbook):
    with pytest.raises(DataError, match=r"cell B2 .* formula"):
        read_table(workbook(data=[["a", "b"], [1, "=A2*2"]]))


@pytest.mark.parametrize("flag", [b'fullCalcOnLoad="1"', b""])
def test_formulas_saved_as_0_are_refused_if_the_workbook_asks_to_be_calculated(workbook, flag):
    with zipfile.ZipFile(path := workbook(data=[["a", "b"], [1, "=A2>0"], [2, 1]])) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", part).replace(b'fullCalcOnLoad="1"', flag))
    if flag:
        with pytest.raises(DataError, match=r"cell B2 .* formula"):
            read_table(path)
    else:
        assert read_table(path)["b"].tolist() == [0, 1]


def test_a_number_that_openpyxl_cannot_make_a_date_of_is_refused(workbook):
    book = openpyxl.load_workbook(path := workbook(data=[["a", "day"], [1, 20200131]]))
    book["data"]["B2"].number_format = "yyyy-mm-dd"
    book.save(path)
    with pytest.raises(DataError, match="Cell B2 is marked as a date"):
        read_table(path)


def test_parquet_keeps_a_named_index_and_level_order(tmp_path):
    source = EXPECTED.astype({"arm": pd.CategoricalDtype(["None", "Médical"], ordered=True)})
    source.set_index("time").to_parquet(tmp_path / "data.parquet")
    assert_frame_equal(read_table(tmp_path / "data.parquet"), source)


@pytest.mark.parametrize("extension", ["dta", "sav"])
def test_value_labels_apply_only_when_complete(tmp_path, extension):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{extension}")
    source = pd.DataFrame({"arm": [2.0, 1, np.nan], "stage": [1.0, 2, 3], "day": [dt.date(2020, 1, 31)] * 3})
    path = tmp_path / f"data.{extension}"
    write(source, str(path), variable_value_labels={"arm": {1: "None", 2: "Drug"}, "stage": {1: "early"}})
    frame = read_table(path)
    assert frame["arm"].cat.categories.tolist() == ["None", "Drug"] and frame["arm"].cat.codes.tolist() == [1, 0, -1]
    assert frame["stage"].dtype == "int64" and frame["stage"].tolist() == [1, 2, 3]
    assert frame["day"].tolist() == [pd.Timestamp("2020-01-31")] * 3
    assert "'stage' keeps its codes" in notes(frame)


def test_spss_missing_codes_are_reported(tmp_path):
    pytest.importorskip("pyreadstat").write_sav(
        pd.DataFrame({"age": [50.0, 99]}),
        str(tmp_path / "data.sav"),
        missing_ranges={"age": [99]},
        variable_value_labels={"age": {99: "refused"}},
    )
    frame = read_table(tmp_path / "data.sav")
    np.testing.assert_array_equal(frame["age"], [50, np.nan])
    assert "99.0 as missing" in notes(frame)


def test_sas_transport(tmp_path):
    pytest.importorskip("pyreadstat").write_xport(EXPECTED, str(tmp_path / "data.xpt"))
    assert_frame_equal(read_table(tmp_path / "data.xpt"), EXPECTED)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "module"), [("trial.sas7bdat", "pyreadstat"), ("trial.rds", "rdata")])
def test_files_written_by_r(name, module):
    pytest.importorskip(module)
    frame = read_table(FORMATS / name)
    expected = pd.DataFrame({"time": [400, 4500, 1012], "visits": [1, np.nan, 3], "site": ["Oslo", np.nan, "Bergen"]})
    assert_frame_equal(frame[list(expected)], expected)
    assert frame["start"].tolist() == [pd.Timestamp("2020-01-31"), pd.NaT, pd.Timestamp("2020-03-01")]


def test_r_classes():
    pytest.importorskip("rdata")
    frame = read_table(FORMATS / "trial.rds")
    assert frame["arm"].cat.categories.tolist() == ["None", "D-pénicillamine"]
    assert frame["arm"].cat.codes.tolist() == [0, 1, -1]
    assert frame["status"].tolist() == ["dead", "alive", "dead"]
    assert frame["smoker"].tolist() == [True, pd.NA, False]
    assert frame["seen"][2] == pd.Timestamp("2020-03-01 12:00")
    assert frame["wait"].tolist() == [1, 2, 3] and "weeks" in notes(frame)
    assert "Skipped column 'outcome'" in notes(frame)
    with pytest.raises(DataError, match="not a data frame"):
        read_table(FORMATS / "list.rds")


@pytest.mark.parametrize("extension", ["xlsx", "parquet", "sas7bdat", "xpt", "dta", "sav", "rds"])
def test_damaged_files(read, extension):
    with pytest.raises(DataError, match=r"damaged|extra `formats`"):
        read(CLEAN, f"data.{extension}")


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(DataError, match=r'pip install "\.\[formats\]"'):
        read_table(FORMATS / "trial.rds")


def test_wrong_paths(read, tmp_path):
    with pytest.raises(DataError, match=r"'\.json' is not supported"):
        read(CLEAN, "data.json")
    with pytest.raises(DataError, match=r"no file .* Did you mean 'data\.json'"):
        read_table(tmp_path / "date.json")
    with pytest.raises(DataError, match="is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "sheet does not apply"),
        ({"decimal": ";"}, "decimal cannot be"),
        ({"delimiter": ";;"}, "one character"),
        ({"encoding": "cp1525x"}, "not known"),
        ({"header_row": 0}, "at least 1"),
        ({"delimeter": ";"}, "Did you mean 'delimiter'"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(ConfigError, match=message):
        read(CLEAN, **options)
