"""The end of a grace period: the stochastic intervention that stands in for a start on the deadline."""

import numpy as np
import pandas as pd
import pytest
from shorthand import cox, marginal, means, row

import torchtmle as tt
from torchtmle.data.treatment import as_treated
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.learners import MarginalHazard
from torchtmle.regimes.adherence import Adherence
from torchtmle.simulation import get_scenario
from torchtmle.survival.timeline import Timeline


def operations(wait, generator, early=0.1, whole_days=False):
    """Deaths come at a rate of 1 / 1000 a day, and at half of that after the operation, of which some die at once."""
    n = len(wait)
    death = generator.exponential(1000, n)
    later = np.where(
        generator.random(n) < early, generator.uniform(0, 0 if whole_days else 7, n), generator.exponential(2000, n)
    )
    death = np.where(death < wait, death, wait + later)
    death = np.ceil(death) if whole_days else death
    frame = pd.DataFrame(
        {"time": death.clip(max=800), "event": (death <= 800) * 1, "wait": np.where(wait <= death, wait, np.nan)}
    )
    return tt.SurvivalData(frame, treatment_start="wait", covariates=[])


def true_risk(wait, deadline, early=0.1):
    start = np.minimum(wait, deadline)
    return 1 - np.mean(np.exp(-start / 1000) * (1 - early) * np.exp(-(730 - start) / 2000))


def deadline_of(result, place=0):
    (found,) = result.config["strategies"][place]["deadlines"]
    return found


def assert_near(result, truth):
    found = means(result)
    assert (abs(found["estimate"] - truth) < 2.5 * found["se"]).all()


@pytest.mark.parametrize("windows", [1, [100, 170, 400]])
def test_deaths_soon_after_an_operation_are_counted(windows):
    generator = np.random.default_rng(0)
    wait = generator.exponential(700, 20_000)
    result = marginal(windows=windows).fit(operations(wait, generator), tt.Risk(730), tt.Start(1, within=180))
    assert_near(result, true_risk(wait, 180))
    found = deadline_of(result)
    assert found["shift"] == 0 and -found["earliest"] == pytest.approx(found["latest"], rel=0.2)
    # Leaving out the deaths of the first week would take off nine standard errors.
    assert means(result)["se"][0] < 0.01 and not means(result)["flag"][0]


@pytest.mark.parametrize("on_the_deadline", [0.5, 0.0])
def test_whole_days_with_many_starts_on_the_deadline_or_with_none(on_the_deadline):
    generator = np.random.default_rng(1)
    wait = generator.geometric(1 / 200, 5000).astype(float)
    wait[wait == 30] = 31
    wait[(wait > 30) & (generator.random(len(wait)) < on_the_deadline)] = 30
    result = marginal().fit(operations(wait, generator, whole_days=True), tt.Risk(730), tt.Start(1, within=30))
    assert_near(result, true_risk(wait, 30))
    assert (deadline_of(result)["spread"] == 0) == bool(on_the_deadline) and not means(result)["flag"][0]


def test_daily_rows_without_a_start_on_the_deadline_give_a_fit():
    generator = np.random.default_rng(2)
    wait, death = generator.geometric(1 / 40, 300), generator.geometric(1 / 150, 300).clip(max=100)
    wait[wait == 30] = 29
    rows = pd.DataFrame([(i, day) for i, last in enumerate(death) for day in range(last)], columns=["id", "start"])
    rows = rows.assign(
        stop=rows["start"] + 1, treatment=(rows["start"] >= wait[rows["id"]]) * 1, V=generator.normal(size=len(rows))
    )
    rows["event"] = ((rows["stop"] == death[rows["id"]]) & (rows["stop"] < 100)) * 1
    result = marginal(windows=3).fit(tt.SurvivalData.from_intervals(rows), tt.Risk(90), tt.Start(1, within=30))
    assert_near(result, 1 - (1 - 1 / 150) ** 90)
    assert deadline_of(result)["shift"] == 0


def test_where_starts_end_before_the_deadline_the_last_ones_stand_in_and_the_rows_say_so():
    generator = np.random.default_rng(3)
    wait = np.where(generator.random(4000) < 0.5, generator.uniform(2, 9, 4000), np.inf)
    result = marginal().fit(operations(wait, generator), tt.Risk(730), tt.Start(1, within=60))
    found = deadline_of(result)
    assert -58 < found["earliest"] < found["shift"] < found["latest"] <= -51
    assert "deadline moved" in means(result)["flag"][0]
    assert any("before the deadline" in note and "on average" in note for note in result.notes)
    assert_near(result, true_risk(wait, 60 + found["shift"]))


def test_a_time_among_the_forced_starts_is_flagged():
    generator = np.random.default_rng(4)
    data = operations(generator.exponential(700, 2000), generator)
    result = marginal().fit(data, tt.Risk([20, 180, 730]), [tt.Always(0), tt.Start(1, within=180)])
    assert ["near a deadline" in flag for flag in means(result)["flag"]] == [False, False, False, True, False, False]


@pytest.mark.parametrize("name", ["early_harm_1", "operation_in_days_1", "bursts_of_starts_1", "starting_at_visits"])
def test_the_weights_of_the_forced_starts_average_one_at_every_time(name):
    scenario = get_scenario(name)
    cohort = as_treated(cohort_of(scenario.as_data(scenario.sample(4000))))
    (forced,) = Adherence.of(tt.Start(1, within=0.6), cohort, Timeline.of(cohort, 2.0).visits, 2.0).forced
    moments, jump = forced.log_ratios(np.ones(len(forced.moments)), np.zeros(len(forced.moments)))
    left = forced.moments[~forced.has_changed]
    for time in np.linspace(0.3, 1.5, 13):
        weight = np.exp(np.bincount(moments.subject, jump * (moments.start <= time), len(cohort)))
        weight[left.subject[left.start <= time]] = 0
        assert weight.mean() == pytest.approx(1, abs=0.01 if time > 1.2 else 0.06)
    assert weight.max() > 2


def starts_at_visits(n, between=0.0, jitter=0.0, seed=0):
    """Visits at about 0, 1, 2 and 3, at which a high marker starts treatment; that halves the hazard of death."""
    generator = np.random.default_rng(seed)
    day = np.arange(4) + jitter * generator.uniform(-1, 1, (n, 4)) * (np.arange(4) > 0)
    marker = generator.normal(size=(n, 4))
    wait = np.where(generator.random((n, 4)) < 0.2 + 0.3 * (marker > 0), day, np.inf).min(1)
    wait = np.minimum(wait, generator.exponential(1 / max(between, 1e-12), n))
    death = generator.exponential(1 / 0.3, n)
    death = np.where(death > wait, 2 * death - wait, death)
    frame = pd.DataFrame({"id": range(n), "time": death.clip(max=4), "event": (death < 4) * 1})
    frame["wait"] = np.where(wait < frame["time"], wait, np.nan)
    visits = pd.DataFrame({"id": np.repeat(range(n), 4), "day": day.ravel(), "V": marker.ravel()})
    visits = visits[visits["day"] < np.repeat(frame["time"].to_numpy(), 4)]
    return tt.SurvivalData(frame, id="id", visits=visits, visit_time="day", treatment_start="wait")


def risks_at_visits(wait, deadlines, time):
    return [1 - np.exp(-0.15 * (time + wait.clip(max=deadline))).mean() for deadline in deadlines]


def test_a_deadline_between_shared_visits_is_a_mixture_of_those_at_either():
    strategies = [tt.Start(1, within=within) for within in (0, 0.5, 1, 1.5)]
    result = cox(cells=8).fit(starts_at_visits(8000), tt.Risk(3.9), strategies)
    assert_near(result, risks_at_visits(np.random.default_rng(1).geometric(0.35, 10**5) - 1.0, (0, 0.5, 1, 1.5), 3.9))
    assert [deadline_of(result, place)["spread"] for place in (1, 2, 3)] == pytest.approx([0.5, 0, 0.5], rel=0.05)
    assert means(result)["estimate"].is_monotonic_increasing
    assert ["deadline moved" in flag for flag in means(result)["flag"]] == [False, True, False, True]
    assert any("exactly at the deadline" in note for note in result.notes)


def test_a_deadline_between_a_subjects_own_visits_is_met_at_those_around_it():
    result = cox(cells=8, windows=4).fit(starts_at_visits(6000, jitter=0.3), tt.Risk(3.5), tt.Start(1, within=1.4))
    generator = np.random.default_rng(1)
    visit = generator.geometric(0.35, 10**5) - 1
    assert_near(result, risks_at_visits(visit + generator.uniform(-0.3, 0.3, 10**5) * (visit > 0), [1.4], 3.5))
    assert deadline_of(result)["shift"] == 0 and deadline_of(result)["earliest"] > -0.8


def test_starts_both_at_visits_and_between_them_serve_a_deadline_at_either():
    strategies = [tt.Start(1, within=1), tt.Start(1, within=1.8)]
    result = cox(cells=8).fit(starts_at_visits(3000, between=0.1), tt.Risk(3.5), strategies)
    assert [deadline_of(result, place)["spread"] == 0 for place in (0, 1)] == [True, False]
    generator = np.random.default_rng(1)
    wait = np.minimum(generator.geometric(0.35, 10**5) - 1, generator.exponential(10, 10**5))
    assert_near(result, risks_at_visits(wait, (1, 1.8), 3.5))
    assert not means(result)["flag"].str.contains("moved").any()


def test_nobody_is_made_to_start_ahead_of_a_deadline_that_a_later_visit_decides():
    def by_a_year_or_when_sick(history, time):
        return np.where((time >= 1) | (history["V"] > 1) | (history["treatment"] == 1), 1, None)

    scenario = get_scenario("starting_at_visits")
    data, strategy = scenario.as_data(scenario.sample(1000)), tt.Strategy(by_a_year_or_when_sick)
    assert deadline_of(cox(cells=8).fit(data, tt.Risk(2, causes=1), strategy))["earliest"] == 0


@pytest.mark.validation
@pytest.mark.parametrize("name", ["early_harm_2", "operation_in_days_2", "own_visits_2", "bursts_of_starts_2"])
def test_with_right_weights_alone_there_is_no_bias(name):
    scenario, risk = get_scenario(name), tt.Risk(2, causes=1)
    strategies = [tt.Start(1, within=182 / 365), tt.Start(1, when="V > 0.5", within=90 / 365)]
    result = cox(event_learner=MarginalHazard(), windows=1).fit(
        scenario.as_data(scenario.sample(15_000)), risk, strategies
    )
    assert_near(result, scenario.truth(risk, strategies)["truth"])
    assert row(result.summary(), scale="difference")["se"] < 0.02


def common_day(n, generator, leave=0.0):
    """Three in ten of those who wait start on day 90, whatever their x. One in ten dies on the day of the start."""
    x = generator.normal(size=n)
    wait = np.ceil(generator.exponential(200 * np.exp(-0.8 * x)))
    wait = np.where((wait > 90) & (generator.random(n) < 0.3), 90, wait)
    death = np.ceil(generator.exponential(900 * np.exp(-0.7 * x)))

    def died(start):
        return np.where((start <= death) & (at_once < 0.1), start, death)

    at_once, leaves = generator.random(n), np.where(generator.random(n) < leave, wait, 400)
    time = np.minimum(died(wait), leaves.clip(max=400))
    frame = pd.DataFrame(
        {"time": time, "event": (died(wait) == time) * 1, "wait": np.where(wait <= time, wait, np.nan)}
    )
    return frame.assign(x=x, id=np.arange(n)), np.mean(died(np.minimum(wait, 90)) <= 200)


def test_those_who_start_and_leave_on_one_day_were_at_risk_on_it():
    frame, truth = common_day(20_000, np.random.default_rng(0), leave=0.3)
    data = tt.SurvivalData(frame, id="id", treatment_start="wait")
    assert_near(cox(cross_fit=False).fit(data, tt.Risk(200), tt.Start(1, within=90)), truth)


@pytest.mark.slow
def test_a_common_day_of_starts_gives_one_answer_whatever_the_windows():
    generator = np.random.default_rng(1)
    frame, truth = common_day(12_000, generator)
    visits = pd.DataFrame({"id": np.tile(frame["id"], 3), "day": np.repeat([0, 50, 130], len(frame))})
    visits["day"] += generator.integers(-20, 20, len(visits)) * (visits["day"] > 0)
    visits = visits[visits["day"] < np.tile(frame["time"], 3)].assign(v=lambda x: generator.normal(size=len(x)))
    data = tt.SurvivalData(frame, id="id", treatment_start="wait", visits=visits, visit_time="day")
    fits = [cox(cross_fit=False, windows=x).fit(data, tt.Risk(200), tt.Start(1, within=90)) for x in (1, [90], 8)]
    assert_near(fits[0], truth)
    assert np.ptp([means(one)["estimate"][0] for one in fits]) < 0.4 * means(fits[0])["se"][0]


@pytest.mark.slow
def test_similar_strategies_share_their_cells():
    scenario = get_scenario("starting")
    data = scenario.as_data(scenario.sample(800))
    strategies = [tt.Start(1, when=f"V > {level:.2f}", within=0.5) for level in np.linspace(0, 0.9, 12)]
    few, many = (len(cox(cells=8).fit_nuisances(data, 2, strategies[:count]).cells) for count in (2, 12))
    assert many < 2 * few
