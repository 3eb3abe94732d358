"""`Result.curves` covers all of follow-up, and leaves the estimates that were asked for alone."""

import numpy as np
import pandas as pd
import pytest
from report_pages import trial
from shorthand import cox

import torchtmle as tt
from torchtmle.data.times import curve_times, tick_times


@pytest.mark.parametrize(
    ("origin", "last", "ticks"),
    [
        (0, 1826, [0, 500, 1000, 1500]),
        (0, 0.7, [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        (63, 97.5, [63, 70, 75, 80, 85, 90, 95]),
        (0, 0, [0]),
    ],
)
def test_ticks_are_round_and_on_the_curve(origin, last, ticks):
    times = curve_times(origin, last)
    assert tick_times(origin, last).tolist() == ticks and set(ticks[1:]) <= set(times)
    assert last - 0.08 * (last - origin) <= times[-1] <= last


@pytest.mark.slow
def test_one_early_time_gets_a_second_fit_and_keeps_its_numbers():
    frame = trial().assign(old=lambda frame: frame["age"] > 0)
    data, tmle = tt.SurvivalData(frame), cox(cells=8, folds=2)
    result = tmle.fit(data, tt.RMST(0.5), subgroups="old")
    before, influence = result.summary("all"), result.influence()
    curves = result.curves(0.9)
    end, times = frame.groupby("treatment")["time"].max().min(), curves["time"].unique()
    assert 0.92 * end < times[-1] <= end and result.config["curves"]["refitted"]
    pd.testing.assert_frame_equal(curves, tmle.fit(data, tt.Survival(times)).summary(level=0.9))
    pd.testing.assert_frame_equal(result.summary("all"), before, check_exact=True)
    pd.testing.assert_frame_equal(result.influence(), influence, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(("among", "horizon", "whole"), [(1, 3.0, True), (tt.Overlap(), 1.0, False)])
def test_nuisances_are_retargeted_as_far_as_they_reach(among, horizon, whole):
    frame = trial().assign(event=np.arange(180) // 2 % 3)
    frame.loc[frame["time"] > 3, ["time", "event"]] = 3.0, 0
    tmle = cox(cells=8, folds=2)
    nuisances = tmle.fit_nuisances(tt.SurvivalData(frame), horizon)
    asked = {"interventions": [0, tt.Dynamic("age > 0", "older")], "reference": "older", "among": among}
    result = tmle.target(nuisances, tt.Risk(0.5, causes=2), **asked)
    curves = result.curves()
    assert curves["time"].max() == horizon
    assert result.config["curves"] == {"refitted": False, "whole": whole, "level": 0.95}
    expected = tmle.target(nuisances, tt.Risk(curves["time"].unique(), causes=2), **asked)
    pd.testing.assert_frame_equal(curves, expected.summary())
