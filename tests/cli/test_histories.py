"""Visits, deviations and tables of intervals, from files."""

import numpy as np
import pandas as pd
import pytest
from shorthand import assert_same, cox

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.learners import HistoryRegression
from torchtmle.simulation import get_scenario

QUICK = ["learners=cox", "cross_fit=false", "cells=4", "report=false", "sensitivity=false", "mlflow.enabled=false"]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]
SWITCHING = get_scenario("switching")


def assert_fits_as(data, *arguments):
    assert main(["fit", *QUICK, "estimand.times=[2]", "output_dir=out", *arguments]) == 0
    assert_same(tt.load("out/result.zip"), cox(cross_fit=False, cells=4).fit(data, tt.Risk(2)), 1e-6)


@pytest.fixture(scope="module")
def trial():
    sample = SWITCHING.sample(300).assign(who=range(300), day_0=0.0)
    parts = [sample[["who", f"day_{k}", f"V_{k}"]].set_axis(["who", "day", "V"], axis=1) for k in range(4)]
    return sample[["who", "time", "event", "treatment", "L1", "L2", "switch"]], pd.concat(parts).dropna()


def test_the_scenario_comes_with_its_visits():
    assert_fits_as(SWITCHING.as_data(SWITCHING.sample(300)), "data=switching", "data.n=300")


def test_visits_are_a_second_file(trial):
    subjects, visits = trial
    subjects.assign(set=np.where(subjects["who"] < 280, "kept", "other")).to_csv("subjects.csv", index=False)
    visits.to_csv("visits.csv", sep=";", decimal=",", index=False)
    kept = {"visits": visits.query("who < 280"), "visit_time": "day", "deviation": "switch"}
    data = tt.SurvivalData(subjects[:280], id="who", covariates=["L1", "L2"], **kept)
    files = ["data=file", "data.path=subjects.csv", "data.visits={path:visits.csv,decimal:','}", "+data.where.set=kept"]
    columns = ["data.id=who", "data.covariates=[L1,L2]", "data.visit_time=day", "data.deviation=switch"]
    assert_fits_as(data, *files, *columns)


@pytest.mark.parametrize("strategy", ["per_protocol", "initial"])
def test_a_file_of_intervals(trial, strategy):
    subjects, visits = trial
    rows = visits.merge(subjects).query("day < time").sort_values(["who", "day"])
    rows["until"] = rows.groupby("who")["day"].shift(-1).fillna(rows["time"])
    rows["event"] *= rows["until"] == rows["time"]
    rows["treatment"] ^= rows["day"] >= rows["switch"]
    rows = rows.drop(columns=["time", "switch"])
    rows.to_csv("rows.csv", index=False)
    data = tt.SurvivalData.from_intervals(rows, "who", "day", "until", strategy=strategy)
    assert ("deviated" in data.to_frame()) == (strategy == "per_protocol")
    columns = ["data.id=who", "data.start=day", "data.stop=until", f"data.strategy={strategy}"]
    assert_fits_as(data, "data=file", "data.path=rows.csv", *columns)


def test_windows_lags_and_the_regression_are_keys():
    own = "+learners.regression.lines={_target_:torchtmle.learners.HistoryRegression,terms:lines}"
    keys = ["data=switching", "data.n=300", "windows=[1]", "lags=false", own, "estimand.times=[2]", "output_dir=out"]
    assert main(["fit", *QUICK, *keys]) == 0
    tmle = cox(cross_fit=False, cells=4, windows=[1], lags=False, regression_learner=HistoryRegression("lines"))
    assert_same(tt.load("out/result.zip"), tmle.fit(SWITCHING.as_data(SWITCHING.sample(300)), tt.Risk(2)), 1e-6)


def test_strategies_are_entries_of_interventions():
    scenario = get_scenario("starting_at_visits")
    typed = "interventions=[{always:0},{start:1,when:V > 1 and L1 < 3,within:0.5,name:when sick},natural_course]"
    assert main(["fit", *QUICK, "data=starting_at_visits", "data.n=400", "output_dir=out", typed]) == 0
    strategies = [tt.Always(0), tt.Start(1, "V > 1 and L1 < 3", 0.5, "when sick"), tt.NaturalCourse()]
    expected = cox(cross_fit=False, cells=4).fit(scenario.as_data(scenario.sample(400)), tt.Risk(2), strategies)
    assert_same(tt.load("out/result.zip"), expected, 1e-6)


def test_recurrent_events_are_counted_unless_another_estimand_is_typed(capsys):
    get_scenario("recurrent").sample(200).to_csv("rows.csv", index=False)
    command = ["fit", *QUICK, "data=file", "data.path=rows.csv", "data.id=id", "data.start=start", "data.stop=stop"]
    command += ["data.recurrent=1", "estimand.times=[2]", "learners=marginal"]
    assert main(command) == 0 and "Mean count" in capsys.readouterr().out
    assert main([*command, "estimand=risk"]) == 0 and "Mean count" not in capsys.readouterr().out
