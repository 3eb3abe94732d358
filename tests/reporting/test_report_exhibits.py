"""The files for a paper hold what the page does, and replace nothing unasked."""

import base64
import csv
import re

import pytest
from report_pages import estimator, section, table_rows, text_of, trial, words

import torchtmle as tt

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result():
    frame = trial(["=A1", "5% & b_c"])
    frame["time"] *= 1 + 2 * (frame["treatment"] == "=A1")
    return estimator().fit(tt.SurvivalData(frame, reference="5% & b_c"), tt.Risk(1))


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def test_each_figure_and_main_table_is_a_file(result, tmp_path):
    written = tt.write_report(result, tmp_path / "report.html", exhibits=tmp_path, refit=False)
    page = written[0].read_text(encoding="utf-8")
    assert set(written) == files(tmp_path)
    shown = {base64.b64decode(code) for code in re.findall(r'base64,([^"]+)"', page)}
    assert {path.read_bytes() for path in (tmp_path / "figures").iterdir()} == shown
    assert all(b"<svg" in picture and b"<image" not in picture for picture in shown)

    estimates, baseline = (table_rows(section(page, name)) for name in ("estimates", "baseline"))
    assert table_rows((tmp_path / "tables/all.html").read_text(encoding="utf-8")) == baseline + estimates
    with (tmp_path / "tables/estimates_1.csv").open(encoding="utf-8-sig", newline="") as file:
        header, reference, other = csv.reader(file)
    assert [header, reference] == estimates[:2] and other[1] == "'=A1"
    assert estimates[2][3].startswith("-") and other[3] == estimates[2][3].replace("-", "\N{MINUS SIGN}")
    tex = (tmp_path / "tables/estimates_1.tex").read_text(encoding="utf-8")
    assert rf"1 & 5\% \& b\_c & {reference[2]} & reference" in tex and estimates[2][3].replace("-", "$-$") in tex
    assert (tmp_path / "methods.txt").read_text(encoding="utf-8").strip() in words(page)


def test_overwriting_removes_the_earlier_exhibits_and_nothing_else(result, tmp_path):
    paper = tmp_path / "paper"
    text_of(result, tmp_path, exhibits=paper, refit=False)
    (paper / "figures/mine.svg").write_text("mine")
    before = files(tmp_path)
    with pytest.raises(tt.ConfigError, match=r"exhibits\.txt exists"):
        tt.write_report(result, tmp_path / "second.html", exhibits=paper)
    assert files(tmp_path) == before
    plain = estimator().fit(tt.SurvivalData(trial().drop(columns="age")), tt.Risk(1))
    text_of(plain, tmp_path, exhibits=paper, refit=False, overwrite=True)
    assert {path.name for path in before - files(tmp_path)} == {"balance.svg", "baseline.csv", "baseline.tex"}


@pytest.mark.parametrize(("mine", "why"), [("paper/methods.txt", "exists"), ("paper", "is a file")])
def test_a_file_in_the_way_stops_everything(result, mine, why, tmp_path):
    (tmp_path / mine).parent.mkdir(exist_ok=True)
    (tmp_path / mine).write_text("mine")
    with pytest.raises(tt.ConfigError, match=why):
        text_of(result, tmp_path, exhibits=tmp_path / "paper", refit=False)
    assert [path.read_text() for path in files(tmp_path)] == ["mine"]
