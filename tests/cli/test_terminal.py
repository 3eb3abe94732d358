"""What the commands print, and what has loaded by then."""

import io
import json
import subprocess
import sys

import pytest
from shorthand import marginal, real

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.tracking import records

QUICK = [
    "learners=marginal",
    "cells=4",
    "estimand.times=[1826]",
    "folds=2",
    "sensitivity=false",
    "report=false",
    "mlflow.enabled=false",
]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]

LOADED = f"""
import json, os, sys
from torchtmle.cli.main import main

def note(step):
    loaded[step] = sorted(sys.modules)

class Watcher:
    def flush(self): pass
    def write(self, text):
        if "Risk of" in text:
            note("answer")
            print(json.dumps(loaded), file=sys.__stdout__, flush=True)
            os._exit(0)

loaded, sys.stdout = {{}}, Watcher()
assert main(["--help"]) == 0; note("help")
assert main(["fit", "learners=cox", "sede=1"]) == 2; note("wrong key")
assert main(["fit", "learners=cox", "data.time=tme"]) == 2; note("wrong column")
assert main(["check"]) == 0; note("check")
main(["fit", *{QUICK[:3]}])
"""


def test_each_library_loads_only_when_it_is_needed():
    done = subprocess.run([sys.executable, "-c", LOADED], capture_output=True, text=True, check=True)
    loaded = json.loads(done.stdout)
    absent = {"mlflow", "sqlalchemy", "matplotlib", "torchtmle.reporting.report"}
    for step, more in [
        ("answer", []),
        ("check", ["torch", "sklearn", "xgboost"]),
        ("wrong column", []),
        ("wrong key", ["pandas"]),
        ("help", ["hydra"]),
    ]:
        absent |= set(more)
        assert not absent & set(loaded[step]), step


def test_the_library_loads_neither_hydra_nor_mlflow():
    script = "import sys, torchtmle as tt; tt.TMLE, tt.load, tt.simulation, tt.plots, tt.log_run; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"hydra", "mlflow", "omegaconf"} & set(done.stdout.split())


def test_the_covariates_and_doubts_come_first_and_nothing_is_said_twice(capsys):
    real("pbc").assign(months=lambda f: f["time"] / 30, late=lambda f: f["time"] > 1500).to_csv("a.csv", index=False)
    broken = "+learners.propensity.broken={_target_:sklearn.linear_model.LogisticRegression,C:-1}"
    assert main(["fit", *QUICK, "data=file", "data.path=a.csv", broken]) == 0
    out, err = capsys.readouterr()
    parts = ["assumed to be baseline", "Column 'months'", "Covariate 'late'", "Risk of event 1", "has weight 0"]
    assert [out.count(part) for part in parts] == [1] * 5 and sorted(parts, key=out.index) == parts
    assert err == "" and "- treatment: mean 1.00" in out


@pytest.mark.parametrize(("terminal", "typed"), [(True, []), (False, ["progress=true"])])
def test_progress_is_for_a_terminal_or_on_request(terminal, typed, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert main(["fit", *QUICK, *typed]) == 0 and "Learning" in capsys.readouterr().err


def test_labels_that_the_terminal_cannot_show_stop_nothing(in_tmp, monkeypatch):
    frame = real("pbc").assign(treatment=lambda f: f["treatment"].map({0: "плацебо", 1: "≥10 mg né"}))
    frame.to_csv("试验.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["fit", *QUICK, "data=file", "data.path=试验.csv", "output_dir=结果"]) == 0
    assert "≥10 mg né" in (in_tmp / "结果/estimates.csv").read_text("utf-8") and sys.stdout.errors == "strict"
    print(marginal(cells=4).fit(tt.SurvivalData(frame), tt.Risk(1826)))
    shown = sys.stdout.buffer.getvalue().decode("cp1252")
    assert all(">=10 mg né" in part and r"\u043f" in part for part in shown.split("Written to"))


def test_nothing_is_called_written_unless_it_is_there(in_tmp, monkeypatch, capsys):
    monkeypatch.setattr(records, "log_fit", lambda *_: (in_tmp / "out/estimates.csv").unlink())
    assert main(["fit", *QUICK, "output_dir=out"]) == 2
    out, err = capsys.readouterr()
    assert "Written" not in out and "estimates.csv was removed" in err


def test_the_users_words_reach_the_terminal_the_report_and_its_exhibits(in_tmp, capsys):
    words = ["title=Trial 2024_01: D-pénicillamine, (final)", "+labels.age=Age, in years"]
    words += ["+value_labels.treatment={0:Placebo,1:≥1 g}", "+value_labels.event.1=death"]
    assert main(["fit", *QUICK, *words, "report=true", "output_dir=out"]) == 0
    shown, page = capsys.readouterr().out, (in_tmp / "out/report.html").read_text("utf-8")
    assert all(text in shown and text in page for text in ("Risk of death", "Placebo", "≥1 g"))
    assert "<title>Trial 2024_01: D-pénicillamine, (final)" in page
    assert "Age, in years" in (in_tmp / "out/exhibits/tables/baseline.csv").read_text("utf-8")
    assert list(in_tmp.glob("out/exhibits/figures/*.svg")) and "curves" in tt.load("out/result.zip").diagnostics

    assert main(["fit", *QUICK, "output_dir=out", "overwrite=true"]) == 0
    assert not list(in_tmp.glob("out/exhibits/**/*.*")) and not (in_tmp / "out/diagnostics/curves.csv").exists()
    assert main(["fit", *QUICK, "+labels.agee=Age"]) == 2 and "'age'" in capsys.readouterr().err
