"""`torchtmle check`, and where doubts are shown."""

import shlex

import pytest
import yaml
from shorthand import marginal, real

import torchtmle as tt
from torchtmle.cli.main import main

FILES = ["data=file", "data.path=outcomes.csv", "data.join=baseline.csv", "data.id=who", "estimand.times=[1826]"]
QUICK = ["learners=marginal", "cells=4", "sensitivity=false", "mlflow.enabled=false", "progress=false"]


@pytest.fixture
def files(in_tmp):
    frame = real("pbc").assign(who=range(312), months=lambda f: f["time"] / 30, **{"a<b": lambda f: f["time"] > 1500})
    frame[["who", "time", "event", "months", "a<b"]].to_csv("outcomes.csv", index=False)
    frame[["who", "treatment", "age", "sex"]][::-1].to_csv("baseline.csv", index=False)
    return in_tmp


@pytest.mark.slow
def test_check_writes_a_config_that_fit_runs(files, capsys):
    assert main(["check", *FILES, *QUICK, "output_dir=out"]) == 0
    shown = capsys.readouterr().out
    assert shown.startswith("Check the data") and "left out: is a function of the follow-up time" in shown
    assert yaml.safe_load((files / "out/checked.yaml").read_text())["data"]["covariates"] == ["a<b", "age", "sex"]
    assert main(["check", *FILES, "output_dir=out"]) == 2 and "may hold your edits" in capsys.readouterr().err

    assert main([*shlex.split(shown.splitlines()[-1])[1:], "output_dir=out", "report=false"]) == 0
    shown = capsys.readouterr()
    assert (
        shown.out.index("Adjusted for a<b, age, sex") < shown.out.index("Check the data") < shown.out.index("Risk of")
    )
    assert (shown.out + shown.err).count("Covariate 'a<b'") == 1


@pytest.mark.slow
def test_doubts_come_first_and_assumed_covariates_are_listed(tmp_path):
    frame = real("pbc")[["time", "event", "treatment", "age", "sex"]]
    result = marginal().fit(tt.SurvivalData(frame), tt.Risk(1826))
    result.config["doubts"] = ["Is a<b known at baseline?"]
    tt.write_report(result, tmp_path / "report.html")
    for text in (repr(result), result._repr_html_(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert text.index("known at baseline?") < text.index("Risk of") and "assumed to be baseline: age, sex" in text
    assert "a&lt;b" in result._repr_html_()
    assert "assumed" not in repr(marginal().fit(tt.SurvivalData(frame, covariates=["age"]), tt.Risk(1826)))
