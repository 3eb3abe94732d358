"""A run that replaces another leaves one of the two whole, and shares no figure on a few subjects."""

from pathlib import Path

import pandas as pd
import pytest
from shorthand import marginal

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.storage import atomic
from torchtmle.tracking import records

FIT = ["fit", "learners=marginal", "cells=4", "folds=2", "sensitivity=false", "report=false", "mlflow.enabled=false"]
FIT += ["output_dir=out", "overwrite=true"]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]


def contents():
    files = [path for path in Path("out").rglob("*") if path.is_file() and not path.parts[1].endswith("finished_run")]
    return {path: path.read_bytes() for path in files}


def times():
    return {*pd.read_csv("out/estimates.csv")["time"], *tt.load("out/result.zip").summary()["time"]}


def test_a_full_disk_leaves_the_earlier_run_whole(monkeypatch, capsys):
    def fill_disk(*_):
        raise OSError(28, "No space left on device")

    assert main([*FIT, "estimand.times=[1000]", "tipping_point=true"]) == 0
    Path("out/my notes.txt").write_text("mine")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(records, "write_diagnostics", fill_disk)
        assert main([*FIT, "estimand.times=[2000]"]) != 0
    assert contents() == before and "unfinished_run" in capsys.readouterr().err

    assert main([*FIT, "estimand.times=[2000]"]) == 0
    assert times() == {2000} and set(before) - set(contents()) == {Path("out/diagnostics/tipping_point.csv")}
    assert not list(Path("out").glob("*finished_run"))


def test_a_replacement_that_was_killed_is_completed_by_the_next_command(monkeypatch):
    assert main([*FIT, "estimand.times=[1000]"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(atomic, "finish_replacing", lambda folder: (folder / "result.zip").unlink())
        main([*FIT, "estimand.times=[2000]"])
    assert main([*FIT[:-1], "estimand.times=[3000]"]) == 2
    assert times() == {2000}


def test_a_group_of_two_gives_away_no_values(in_tmp):
    frame = tt.load_dataset("pbc")[["time", "event", "treatment", "age", "sex"]]
    pair = frame.index[frame["time"] > 3000][:2]
    frame.loc[pair, ["treatment", "age"]] = [[2, 41.0], [2, 47.0]]
    result = marginal().fit(tt.SurvivalData(frame), tt.Risk(1000))
    records.write_diagnostics(result, in_tmp, 0.95)
    tt.write_report(result, "report.html", exhibits="exhibits", refit=False)
    shared = pd.read_csv("diagnostics/baseline.csv")
    assert (shared[["mean", "sd", "before"]].isna().all(axis=1) == (shared["arm"] == 2)).all()
    table = Path("exhibits/tables/baseline.csv").read_text("utf-8")
    assert table.count("withheld") == 4 and "44.0" not in table
