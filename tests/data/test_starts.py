"""Columns of the times at which treatment starts, and what happens at one and the same time."""

import numpy as np
import pandas as pd
import pytest
from shorthand import assert_same, marginal, means

import torchtmle as tt

STRATEGIES = [tt.Always(0), tt.Start(1, within=100), tt.NaturalCourse()]


def operated(n=3000, seed=0, at_baseline=0.0):
    """In whole days. The operation does nothing, but that one in ten dies of it on its day."""
    generator = np.random.default_rng(seed)
    death, leaves = generator.geometric(1 / 2000, n), generator.geometric(1 / 3000, n).clip(max=400)
    wait = generator.geometric(1 / 200, n) * (generator.random(n) >= at_baseline)
    is_done = (wait < death) & (wait <= leaves)
    death = np.where(is_done & (generator.random(n) < 0.1) & (wait > 0), wait, death)
    columns = {
        "time": np.minimum(death, leaves),
        "event": (death <= leaves) * 1,
        "wait": np.where(is_done, wait, np.nan),
    }
    return pd.DataFrame({"id": range(n), **columns})


def read(frame):
    return tt.SurvivalData(frame, treatment_start="wait", id="id")


def fit(data, strategies=STRATEGIES):
    return marginal(cells=16).fit(data, tt.Risk(365), strategies)


@pytest.mark.parametrize("at_baseline", [0.0, 0.3])
def test_a_death_on_the_day_of_the_operation_counts_as_treated(at_baseline):
    frame = operated(10_000, at_baseline=at_baseline)
    result, spared = fit(read(frame)), (1 - 1 / 2000) ** 365
    of_operation = 0.1 * (1 - at_baseline)
    found, truth = means(result)[:2], [1 - spared, 1 - spared * (1 - of_operation)]
    assert (abs(found["estimate"] - truth) < 2.5 * found["se"]).all() and (found["se"] < 0.012).all()
    tied = np.sum((frame["wait"] == frame["time"]) & (frame["event"] == 1))
    assert any(f"{tied} subjects started treatment at the very time of their event" in note for note in result.notes)


def test_a_death_after_a_start_on_the_target_day_is_counted():
    frame = operated()
    day = frame.loc[(frame["wait"] == frame["time"]) & (frame["event"] == 1), "time"].mode()[0]
    frame = frame[(frame["event"] == 1) | (frame["time"] > day)]
    result = marginal().fit(read(frame), tt.Risk(day), tt.NaturalCourse())
    assert means(result, "unadjusted")["estimate"][0] == pytest.approx(np.mean(frame["time"] <= day))


def test_every_layout_has_the_same_order():
    frame = operated(800, at_baseline=0.2)
    first = frame.assign(start=0, stop=frame["wait"].fillna(frame["time"]), treatment=0)[frame["wait"] != 0]
    second = frame.dropna().assign(start=frame["wait"], stop=frame["time"], treatment=1)
    intervals = pd.concat([first.assign(event=first["event"] * first["wait"].isna()), second]).drop(
        columns=["time", "wait"]
    )
    visits = pd.concat([first, second])[["id", "time", "event", "start", "treatment"]]
    expected = fit(read(frame))
    assert_same(fit(tt.SurvivalData.from_intervals(intervals)), expected, 1e-6)
    assert_same(fit(tt.SurvivalData(visits, id="id", visit_time="start")), expected, 1e-6)


def test_a_stop_that_is_recorded_at_a_death_is_its_consequence():
    frame = operated(800, at_baseline=0.5).assign(treatment=lambda x: (x["wait"] == 0) * 1, day=0).drop(columns="wait")
    stops = frame[(frame["event"] == 1) & (frame["treatment"] == 1)].assign(treatment=0, day=frame["time"])
    with_stops = tt.SurvivalData(pd.concat([frame, stops]), id="id", visit_time="day")
    assert_same(fit(with_stops, None), fit(tt.SurvivalData(frame.drop(columns="day"), id="id"), None))


@pytest.mark.parametrize("never", ["infinity", "a large code", "the exit"])
def test_other_ways_to_write_never_give_the_result_of_empty_cells(never):
    frame = operated(800).query("wait != time")
    written = frame["wait"].fillna({"infinity": np.inf, "a large code": 9999, "the exit": frame["time"]}[never])
    assert_same(fit(read(frame.assign(wait=written))), fit(read(frame)))


@pytest.mark.parametrize("code", [0, -99])
@pytest.mark.parametrize("odd_start", ["at an event", "at a drop-out", "after the exit"])
def test_a_code_for_never_that_reads_as_a_start_at_baseline_is_named(code, odd_start):
    frame = operated(500).query("wait != time").fillna({"wait": code})
    one = frame.index[frame["event"] == (odd_start == "at an event")][0]
    frame.loc[one, "wait"] = frame.loc[one, "time"] + (odd_start == "after the exit")
    with (
        pytest.raises(tt.DataError, match="If 0 means never")
        if odd_start == "at an event"
        else pytest.warns(tt.TorchTMLEWarning, match="If 0 means never")
    ):
        read(frame)


def test_data_on_starts_are_shown_as_they_were_given():
    frame = operated(500)
    data = read(frame)
    assert data.counts()["event 1"].sum() == frame["event"].sum()
    assert data.counts()["deviated"].sum() == frame["wait"].count()
    for text in (repr(data), repr(tt.check(data))):
        assert "per protocol" not in text and "changed arm" in text and f" {frame['event'].sum()} " in text
