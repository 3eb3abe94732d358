"""Target times: rounding and durations."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from shorthand import marginal, means, real

import torchtmle as tt

STEPS = np.repeat(np.arange(1, 11), 60)


def risks(time, estimand):
    frame = pd.DataFrame({"time": time, "event": 1, "treatment": np.arange(600) % 2})
    return means(marginal().fit(tt.SurvivalData(frame, censored=None), estimand, [0]))


@pytest.mark.slow
@pytest.mark.parametrize("time", [STEPS * 0.1, np.float32(STEPS / 10), STEPS / 10], ids=["product", "single", "exact"])
def test_times_within_rounding_are_equal(time):
    for estimand in (tt.Risk([0.3, 0.7, 1.0]), tt.Risk(np.float32(0.7)), tt.Risk(0.7, points=7)):
        table = risks(time, estimand)
        np.testing.assert_allclose(table["estimate"], table["time"], atol=1e-6)
    assert table["time"].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]


def test_single_precision_fractions_are_matched_and_whole_numbers_kept_apart():
    assert risks(np.float32(STEPS / 12), tt.Risk(1 / 12))["estimate"][0] == pytest.approx(0.1)
    assert risks(10**8 + STEPS, tt.Risk(10**8 + 3))["estimate"][0] == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [np.timedelta64(43, "W"), dt.timedelta(weeks=43), pd.to_timedelta(["301D"])], ids=repr
)
def test_a_duration_counts_days(given):
    assert means(marginal().fit(tt.SurvivalData(real("pbc")), tt.Survival(given)))["time"].tolist() == [301, 301]
    with pytest.raises(tt.ConfigError, match="follow-up is in months"):
        marginal().fit(tt.SurvivalData(real("pbc"), time_unit="months"), tt.Survival(given))


def test_a_duration_of_no_fixed_length_is_refused():
    with pytest.raises(tt.ConfigError, match="weeks or less"):
        tt.Risk(np.timedelta64(2, "Y"))
