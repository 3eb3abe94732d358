"""Older workbooks, R workspaces, and what a file's labels and codes mean."""

import datetime as dt

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchtmle as tt

TABLE = pd.DataFrame({"time": [400, 4500, 1012], "score": [0.5, 1.5, 2.0], "arm": ["a", "b", "a"]})


def test_an_xls_workbook(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    book.add_sheet("about").write(0, 0, "Read me")
    page = book.add_sheet("data")
    for row, values in enumerate([list(TABLE), *TABLE.to_numpy().tolist()]):
        for column, value in enumerate(values):
            page.write(row, column, value)
        page.write(row, 3, dt.date(2020, 1, row) if row else "day", xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    book.save(tmp_path / "data.xls")
    frame = tt.read_table(tmp_path / "data.xls")
    assert_frame_equal(frame[list(TABLE)], TABLE)
    assert frame["day"].tolist() == list(pd.date_range("2020-01-01", periods=3))
    page.write(4, 3, 20200131, xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    book.save(tmp_path / "data.xls")
    with pytest.raises(tt.DataError, match="20200131 has the format of a date"):
        tt.read_table(tmp_path / "data.xls")


@pytest.mark.parametrize(("name", "delimiter"), [("data.dat", " "), ("data.dat.gz", ","), ("data.xls", "\t")])
def test_delimited_text_under_other_names(tmp_path, name, delimiter):
    TABLE.to_csv(tmp_path / name, sep=delimiter, index=False)
    assert_frame_equal(tt.read_table(tmp_path / name), TABLE)


@pytest.mark.slow
def test_an_r_workspace(tmp_path):
    rdata, path = pytest.importorskip("rdata"), tmp_path / "data.RData"
    numbers = TABLE[["time", "score"]]
    rdata.write_rda(path, {"trial": numbers, "n": 3.0})
    assert_frame_equal(tt.read_table(path), numbers)
    rdata.write_rda(path, {"pilot": numbers.head(2), "trial": numbers})
    assert_frame_equal(tt.read_table(path, object="trial"), numbers)
    with pytest.raises(tt.DataError, match=r"'pilot', 'trial'. Give `object`"):
        tt.read_table(path)
    with pytest.raises(tt.ConfigError, match="Did you mean 'trial'"):
        tt.read_table(path, object="trail")


def test_genotypes_stay_apart_and_other_labels_on_request(tmp_path):
    source = pd.DataFrame({"n": [1, 2, 3], "snp": ["AA", "Aa", "aa"], "allele": ["B", "B", "b"]})
    source.to_csv(tmp_path / "data.csv", index=False)
    assert_frame_equal(tt.read_table(tmp_path / "data.csv"), source.assign(allele="B"))
    assert_frame_equal(tt.read_table(tmp_path / "data.csv", keep_case=True), source)


def test_a_labelled_zero_is_censoring_and_site_codes_are_categories(tmp_path):
    source = pd.DataFrame({"time": range(1, 13), "died": [0, 1, 1, 0] * 3, "treatment": [0, 1] * 6})
    pytest.importorskip("pyreadstat").write_dta(
        source.assign(SITEID=["701", "703", "718"] * 4, age=["50", "61", "72", "55", "58", "70"] * 2),
        str(tmp_path / "data.dta"),
        column_labels={"died": "Patient died"},
        variable_value_labels={"died": {0: "No", 1: "Yes"}},
    )
    frame = tt.read_table(tmp_path / "data.dta")
    assert frame.attrs["variable_labels"] == {"died": "Patient died"}
    data = tt.SurvivalData(frame, event="died")
    assert data.causes == ["Yes"] and (data.to_frame()["event"] == source["died"]).all()
    assert data.covariate_names == ["SITEID=703", "SITEID=718", "age"]


def test_elapsed_times_and_unsaved_formulas_in_an_xls_workbook(tmp_path):
    xlwt, openpyxl = pytest.importorskip("xlwt"), pytest.importorskip("openpyxl")
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    page = old.add_sheet("data")
    for row, (arm, stay) in enumerate([("arm", "stay"), (0, 0.25), (1, 1.5), (0, 70.125)]):
        page.write(row, 0, arm)
        page.write(row, 1, stay, xlwt.easyxf(num_format_str="[h]:mm"))
        page.write(row, 2, stay if row else "hours", xlwt.easyxf(num_format_str='0.0" [h]"'))
        new.active.append([arm, stay, stay if row else "hours"])
        new.active.cell(row + 1, 2).number_format = "[h]:mm"
    old.save(tmp_path / "data.xls")
    new.save(tmp_path / "data.xlsx")
    assert_frame_equal(tt.read_table(tmp_path / "data.xls"), tt.read_table(tmp_path / "data.xlsx"))
    page.write(4, 0, xlwt.Formula("A2+1"))
    old.save(tmp_path / "data.xls")
    with pytest.raises(tt.DataError, match="cell A5 of sheet 'data' is a formula without a saved result"):
        tt.read_table(tmp_path / "data.xls")


def test_an_old_r_file_whose_vectors_have_an_idle_flag(tmp_path):
    rdata = pytest.importorskip("rdata")
    rdata.write_rds(tmp_path / "data.rds", TABLE.astype({"arm": object}), compression=None)
    content = (tmp_path / "data.rds").read_bytes()
    three_numbers = bytes([0, 0, 0, 14, 0, 0, 0, 3])
    assert three_numbers in content
    (tmp_path / "data.rds").write_bytes(content.replace(three_numbers, bytes([0, 0, 4, 14, 0, 0, 0, 3])))
    assert_frame_equal(tt.read_table(tmp_path / "data.rds"), TABLE, check_dtype=False)


def test_texts_that_an_r_file_repeats_are_each_read(tmp_path):
    rdata = pytest.importorskip("rdata")
    answers = ["yes", "nö", "yes", "nö", "nö"]
    rdata.write_rds(tmp_path / "data.rds", pd.DataFrame({"answer": pd.Series(answers, dtype=object)}))
    assert tt.read_table(tmp_path / "data.rds")["answer"].tolist() == answers
