"""People who leave or switch in the days after a scan or an event: the second time scale, and predictable weights."""

import numpy as np
import pandas as pd
import pytest
from shorthand import assert_same, cox, means

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.learners import LogisticPropensity, MarginalHazard, MeanPropensity, ProportionalHazard
from torchtmle.nuisances.nuisances import initial_of
from torchtmle.simulation import get_scenario
from torchtmle.survival.study_design import time_step

pytestmark = pytest.mark.slow


def drawn(name, n):
    scenario = get_scenario(name)
    return scenario.as_data(scenario.sample(n))


def clocks(data, interventions=None, **settings):
    found = initial_of(cox(cells=16, **settings).fit_nuisances(data, 2.0, interventions)).models.clocks
    return {name: own for name, own in found.items() if own}


def test_a_band_of_lags_ends_where_the_burst_does():
    data = drawn("irregular_bursts_in_days", 2000)
    (clock,) = clocks(data, windows=2)["deviation"]
    assert clock.trigger == "V changed" and round(clock.edges[-1] * 365) == 9
    assert not clocks(data, windows=2, lags=False)


def test_without_a_burst_there_is_no_second_time_scale():
    assert not clocks(drawn("marker_dropout", 2000))


def test_a_change_of_arm_at_a_visit_is_no_trigger_of_itself():
    found = clocks(drawn("starting_at_visits", 1000), [tt.Always(0), tt.Start(1, within=0.5)])
    assert not {"change to 0 at visits", "change to 1 at visits"} & set(found)


def test_the_result_says_which_bands_the_learners_saw_and_fresh_data_get_the_same():
    result = cox(windows=2, cells=16).fit(drawn("recurrent_bursts", 1000), tt.MeanCount(2))
    assert any("censoring: its rate depends on the time since the last 'event 1'" in note for note in result.notes)
    assert any(
        "after event 1" in term for term in result.nuisances.models["censoring"]["ProportionalHazard"][0].coef_.index
    )
    assert result.nuisances.evaluate(drawn("recurrent_bursts", 100))["loss"].notna().all()


def test_whole_days_are_recognised_in_any_unit():
    assert time_step(cohort_of(drawn("bursts_in_days", 500)), 2.0) == pytest.approx(1 / 365)
    scenario = get_scenario("bursts_in_days")
    in_months = scenario.sample(500).assign(time=lambda sample: (sample["time"] * 12).round(2))
    assert time_step(cohort_of(tt.SurvivalData(in_months, covariates=[])), 24.0) == pytest.approx(12 / 365, rel=0.05)
    assert time_step(cohort_of(drawn("bursts", 500)), 2.0) == 0


def test_the_answer_does_not_depend_on_the_unit_of_time():
    scenario = get_scenario("recurrent_bursts_in_days")
    sample = scenario.sample(500)
    in_days = sample.assign(start=(sample["start"] * 365).round(), stop=(sample["stop"] * 365).round())
    fits = [cox(windows=3).fit(scenario.as_data(x), tt.MeanCount(t)) for x, t in ((sample, 2), (in_days, 730))]
    assert_same(*fits, tolerance=1e-5)


@pytest.mark.parametrize("whole_days", [False, True])
def test_weights_recover_the_count_that_the_same_subjects_have_without_drop_out(whole_days):
    """Half of the subjects have events three times as often. After each event, 30% leave within three days."""
    generator, n, day = np.random.default_rng(0), 20_000, 1 / 100
    times = generator.exponential(size=(n, 10)) / generator.choice([0.5, 1.5], (n, 1))
    times = (np.ceil(times / day) * day if whole_days else times).cumsum(1).round(9)
    lags = generator.integers(1, 4, (n, 10)) * day if whole_days else generator.uniform(0, 3 * day, (n, 10))
    end = np.where(generator.random((n, 10)) < 0.3, times + lags, np.inf).min(1).round(9).clip(max=1.5)
    subjects = pd.DataFrame({"id": range(n), "time": end, "event": 0, "treatment": np.arange(n) % 2})
    subject, place = np.nonzero(times <= end[:, None])
    events = pd.DataFrame({"id": subject, "time": times[subject, place]})
    data = tt.SurvivalData(subjects, id="id", recurrences=events, settled=["time", "event", "rows"])
    result = tt.TMLE(MarginalHazard(), ProportionalHazard(), MeanPropensity(), cells=8).fit(data, tt.MeanCount(1.0))
    found = result.summary("all").query("scale == 'mean'").groupby("estimator")["estimate"].mean()
    errors = found - (times <= 1).sum(1).mean()
    assert abs(errors["tmle"]) < 0.012 and abs(errors["ipw"]) < 0.012 and errors["unadjusted"] < -0.025


@pytest.mark.validation
@pytest.mark.parametrize(
    "name", ["irregular_bursts", "irregular_bursts_in_days", "recurrent_bursts", "recurrent_bursts_in_days"]
)
def test_right_weights_are_enough_in_a_large_sample(name):
    estimand = tt.MeanCount(2) if "recurrent" in name else tt.Risk(2, causes=1)
    tmle = tt.TMLE(MarginalHazard(), ProportionalHazard(), LogisticPropensity(), windows=1)
    found = means(tmle.fit(drawn(name, 20_000), estimand))[:2]
    assert (
        abs(found["estimate"] - get_scenario(name).truth(estimand).query("estimand != 'survival'")["truth"].to_numpy())
        < 3 * found["se"]
    ).all()


@pytest.mark.validation
@pytest.mark.parametrize("name", ["bursts", "bursts_in_days"])
def test_with_shared_visits_right_outcome_models_are_enough(name):
    found = means(
        tt.TMLE(ProportionalHazard(), MarginalHazard(), MeanPropensity()).fit(drawn(name, 20_000), tt.Risk(2, causes=1))
    )
    assert (
        abs(found["estimate"] - get_scenario(name).truth(tt.Risk(2, causes=1))["truth"].to_numpy()) < 3 * found["se"]
    ).all()
