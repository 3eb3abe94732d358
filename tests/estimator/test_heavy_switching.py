"""Per-protocol answers with many visits, heavy switching and wrong models, whatever the rows of the table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from shorthand import assert_same, means, row

import torchtmle as tt
from torchtmle.learners import (
    AdditiveHazard,
    BoostedHazard,
    HazardLearner,
    HistoryRegression,
    LogisticPropensity,
    MarginalHazard,
    MeanPropensity,
    NeuralHazard,
    PoissonHAL,
    ProportionalHazard,
)
from torchtmle.nuisances.nuisances import initial_of
from torchtmle.simulation.drawn import HISTORY_KINDS, HistoryDraw

LINES = HistoryRegression("lines")


def progression_trial(n, visits, seed=0, switching=0.8, seldom=0.01):
    """Progression is found at a visit, and multiplies the hazard by 10. Controls then switch, and seldom otherwise.

    Returns the subjects, the visits, and the true risk by time 1 in either arm, on which treatment has no effect.
    """
    generator, gap, chance = np.random.default_rng(seed), 1 / (visits + 1), 1 - 0.3 ** (1 / visits)
    arm, found = generator.integers(2, size=n), generator.geometric(chance, n)
    progression = np.where(found <= visits, found * gap, np.inf)
    early = generator.exponential(1 / 0.15, n)
    time = np.where(early < progression, early, progression + generator.exponential(1 / 1.5, n))
    number = np.arange(1, visits + 1)
    leaves = generator.random((n, visits)) < np.where(
        (found[:, None] == number) & (arm[:, None] == 0), switching, seldom
    )
    switch = np.where(leaves.any(1), (leaves.argmax(1) + 1) * gap, np.inf)
    columns = {"id": range(n), "time": time.clip(max=1.2), "event": (time < 1.2) * 1, "treatment": arm}
    subjects = pd.DataFrame(columns | {"switch": np.where(switch < time, switch, np.nan)})
    who, visit = np.nonzero(np.arange(visits + 1) * gap < time[:, None])
    table = pd.DataFrame({"id": who, "day": visit * gap, "V": (visit >= found[who]) * 1})
    starts = np.append(number * gap, 1)
    shares = np.append(chance * (1 - chance) ** (number - 1), 0.3)
    return subjects, table, 1 - shares @ np.exp(-0.15 * starts - 1.5 * (1 - starts))


def as_data(subjects, visits):
    return tt.SurvivalData(subjects, id="id", visits=visits, visit_time="day", deviation="switch")


def estimator(event=None, stopping=None, **options):
    given = {"folds": 2, "cells": 8, "regression_learner": LINES} | options
    return tt.TMLE(event or ProportionalHazard(), stopping or MarginalHazard(), MeanPropensity(), **given)


def errors(result, truth, name="tmle"):
    return ((means(result, name)["estimate"] - truth) / means(result)["se"]).to_numpy()


@pytest.mark.validation
@pytest.mark.parametrize("visits", [13, 35])
def test_a_right_event_model_makes_up_for_wrong_weights_with_many_visits(visits):
    subjects, table, truth = progression_trial(6000, visits)
    result = estimator().fit(as_data(subjects, table), tt.Risk(1))
    assert len(result.config["history"]["landmarks"]) == visits + 1
    assert np.abs(errors(result, truth)).max() < 2.5
    assert errors(result, truth, "ipw")[0] < -6
    assert not any("leans on the weights" in note for note in result.notes)


def test_windows_take_a_number_or_times_and_coarse_ones_say_what_they_cost(tmp_path):
    data = as_data(*progression_trial(400, 7)[:2])
    by_number, by_times = (estimator(windows=windows).fit(data, tt.Risk(1)) for windows in (3, [0.25, 0.5]))
    assert len(by_number.config["history"]["landmarks"]) == 3
    assert by_times.config["history"]["landmarks"] == [0, 0.25, 0.5]
    assert sum("leans on the weights" in note for note in by_times.notes) == 1
    tt.write_report(by_times, tmp_path / "report.html")
    assert "is not doubly robust" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("windows", [0, 2.5, "all", [-1.0], True])
def test_windows_that_mean_nothing_are_refused(windows):
    with pytest.raises(tt.ConfigError, match="windows"):
        estimator(windows=windows).fit(as_data(*progression_trial(100, 3)[:2]), tt.Risk(1))


class PoissonByPattern(HazardLearner):
    """A user's learner that knows only the Poisson form: a factor for each pattern of the arm and of a change."""

    takes_spans = True

    def fit(self, sample):
        self.column_, pooled = sample.names.index("change in V"), sample.pooled_hazard()
        alike = self._patterns(sample.features).T * sample.weights
        factor = alike @ sample.events().sum(1) / (alike @ sample.exposure() @ pooled).clamp_min(1e-9)
        self.increments_ = factor[:, None] * pooled
        return self

    def predict(self, features):
        return self._patterns(features) @ self.increments_

    def _patterns(self, features):
        return torch.nn.functional.one_hot((2 * features[:, 0] + features[:, self.column_]).long(), 4).double()


@pytest.mark.parametrize(
    "learner",
    [
        ProportionalHazard(["treatment", "change in V", "treatment:change in V"]),
        PoissonHAL(order=1, knots=4),
        AdditiveHazard(undersmooth=False),
        BoostedHazard(),
        NeuralHazard(),
        PoissonByPattern(),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_a_large_chance_at_visits_is_fitted_by_every_learner(learner):
    subjects, table, _ = progression_trial(2500, 4)
    initial = initial_of(
        estimator(MarginalHazard(), deviation_learner=learner).fit_nuisances(as_data(subjects, table), 1)
    )
    found = table[table["V"] == 1].groupby("id")["day"].min().reindex(subjects["id"]).to_numpy()
    visits = initial.timeline.visits
    at_progression = np.isclose(visits.start, found[visits.subject]) & (initial.cohort.arm[visits.subject] == 0)
    observed = np.isclose(subjects["switch"].to_numpy(), found)[visits.subject[at_progression]].mean()
    assert -np.expm1(-initial.own_censoring_at_visits()[at_progression]).mean() == pytest.approx(observed, abs=0.025)


@pytest.fixture(scope="module")
def lasting_state():
    subjects, table, truth = progression_trial(3000, 6, seed=1)
    return as_data(subjects, table), truth


def test_the_models_see_that_a_lasting_state_has_just_begun(lasting_state):
    data, truth = lasting_state
    seeing, blind = (
        estimator(MarginalHazard(), PoissonHAL(order=1), lags=lags).fit(data, tt.Risk(1)) for lags in (True, False)
    )
    assert abs(errors(seeing, truth)[0]) < 2.5
    assert means(seeing)["flag"][0] == ""
    assert means(seeing)["se"][0] < 0.7 * means(blind)["se"][0]


def test_lags_are_the_previous_value_its_change_and_the_time_since():
    seen = {}

    class Recording(MarginalHazard):
        def fit(self, sample):
            seen["frame"] = sample.layout.frame(sample.features)
            return super().fit(sample)

    generator = np.random.default_rng(0)
    values = generator.integers(3, size=(60, 5)).astype(float)
    values[0] = [7, 9, 9, 4, 4]
    subjects = pd.DataFrame(
        {"id": range(60), "time": np.linspace(6, 4.2, 60), "event": 1, "treatment": np.arange(60) % 2}
    )
    visits = pd.DataFrame({"id": np.repeat(range(60), 5), "day": np.tile(range(5), 60), "V": values.ravel()})
    data = tt.SurvivalData(subjects, id="id", visits=visits, visit_time="day", censored=None, settled=["V"])
    estimator(Recording(), cross_fit=False).fit_nuisances(data, 5)
    own = seen["frame"].query("`V at baseline` == 7")[["V", "previous V", "change in V", "time since V changed"]]
    assert sorted(own.to_numpy().tolist()) == [[4, 9, -5, 0], [4, 9, 0, 1], [7, 7, 0, 0], [9, 7, 0, 1], [9, 7, 2, 0]]


def test_the_later_outcomes_are_learnt_where_they_and_the_propensity_share_a_product():
    generator, n = np.random.default_rng(0), 8000
    L, Z = generator.uniform(-1.7, 1.7, (2, n))
    arm = (generator.random(n) < expit(0.8 * L * Z)) * 1
    marker = L * Z + 0.5 * generator.normal(size=n)
    early = generator.exponential(1 / 0.1, n)
    time = np.where(early < 0.2, early, 0.2 + generator.exponential(np.exp(-0.8 * marker) / 0.5))
    subjects = pd.DataFrame({"id": range(n), "time": time, "event": 1, "treatment": arm, "L": L, "Z": Z, "V": 0.0})
    visits = pd.DataFrame({"id": range(n), "day": 0.2, "V": marker})[time > 0.2]
    data = tt.SurvivalData(subjects, id="id", visits=visits, visit_time="day", censored=None)

    def difference(**options):
        learners = ProportionalHazard(["treatment", "V"]), MarginalHazard(), LogisticPropensity()
        result = tt.TMLE(*learners, cells=8, **options).fit(data, tt.Risk(1))
        found = row(result.summary(), scale="difference")
        return found["estimate"] / found["se"], result.diagnostics["learners"]

    error, learners = difference()
    assert abs(error) < 2.5
    assert row(learners, outcome="later outcomes", learner="products")["weight"] > 0.9
    assert difference(regression_learner=LINES)[0] > 5


def test_the_variance_counts_those_who_might_have_stayed():
    """With the true models, the standard error hardly depends on how many of the heavily weighted were drawn."""
    recipe = replace(HISTORY_KINDS["crossover"], visits=(4, 4), irregular=0, between_visits=0)
    scenario, found = HistoryDraw(recipe, np.random.default_rng(0)).scenario("crossover"), []
    tmle = tt.TMLE(**scenario.true_learners(), regression_learner=LINES, cross_fit=False, cells=8, bound=0.01)
    for seed in range(8):
        nuisances = tmle.fit_nuisances(scenario.as_data(scenario.sample(300, seed)), 1)
        fits = (
            tmle.set_params(variance=one).target(nuisances, tt.Risk(1, causes=1)) for one in ("larger", "empirical")
        )
        found.append([means(result)["se"][0] for result in fits])
    larger, empirical = np.transpose(found)
    assert (larger >= empirical - 1e-12).all()
    assert larger.min() > 1.1 * empirical.min()
    assert larger.std() < empirical.std()


@pytest.fixture(scope="module")
def one_control_left():
    """A trial in which all controls but one have died or switched by time 0.8."""
    subjects, table, _ = progression_trial(200, 5, seed=2)
    late = subjects.index[(subjects["treatment"] == 0) & (subjects["time"] > 0.8) & ~(subjects["switch"] < 0.8)]
    staying = subjects.loc[late].query("time > 1 and switch.isna()").index[0]
    subjects.loc[late.drop(staying), "switch"] = np.linspace(0.55, 0.8, len(late) - 1)
    subjects.loc[subjects.query("treatment == 1 and switch.isna()").index[:2], "event"] = 0
    return estimator(stopping=ProportionalHazard(ridge=2.0), cells=24).fit_nuisances(as_data(subjects, table), 1)


def test_an_arm_that_one_subject_stands_for_has_a_wide_interval_whatever_else_is_asked(one_control_left):
    alone, jointly = (
        tt.TMLE().target(one_control_left, estimands).summary() for estimands in (tt.Risk(1), [tt.Risk(1), tt.RMST(1)])
    )
    control = row(alone, scale="mean", intervention="0")
    assert "poor overlap" in control["flag"] and control["upper"] - control["lower"] > 0.5
    first, second = (row(one, scale="difference", estimand="risk") for one in (alone, jointly))
    assert abs(first["estimate"] - second["estimate"]) < 0.3 * first["se"]


def test_poor_overlap_is_blamed_on_deviation_with_one_effective_size(one_control_left):
    result = tt.TMLE().target(one_control_left, tt.Risk(1))
    assert set(result.diagnostics["overlap_causes"].query("arm == '0'")["through"]) == {"deviation"}
    assert not any("through censoring" in note for note in result.notes)
    least = result.diagnostics["overlap"]["effective_size"].min()
    assert result.diagnostics["weights_over_time"].groupby("arm")["effective_size"].last().min() == pytest.approx(least)
    assert any(f"the least effective sample size is {least:.0f}." in note for note in result.notes)


def intervals(subjects, table, cuts=()):
    """Counting-process rows that start only where something changes, and at the `cuts`, pairs of subject and time."""
    changes = table[table.groupby("id")["V"].diff() != 0]
    more = pd.DataFrame([*subjects[["id", "switch"]].dropna().itertuples(index=False), *cuts], columns=["id", "day"])
    found = pd.concat([changes, more]).drop_duplicates(["id", "day"]).sort_values(["id", "day"]).ffill()
    found = found.merge(subjects).query("day < time").rename(columns={"day": "start"})
    found["stop"] = found.groupby("id")["start"].shift(-1).fillna(found["time"])
    found["event"] *= found["stop"] == found["time"]
    found["treatment"] ^= (found["start"] >= found["switch"]).astype(int)
    return tt.SurvivalData.from_intervals(found, covariates=["V"])


@pytest.fixture(scope="module", params=["at visits", "between visits"])
def uncut(request):
    subjects, table, _ = progression_trial(250, 3, seed=3, switching=0.5, seldom=0.05)
    if request.param == "between visits":
        subjects["switch"] += np.random.default_rng(0).uniform(0, 0.2, 250)
        subjects["switch"] = subjects["switch"].where(subjects["switch"] < subjects["time"])
    tmle = estimator(stopping=ProportionalHazard(ridge=2.0))
    return subjects, table, tmle, tmle.fit(intervals(subjects, table), tt.Risk(1)).summary("all")


@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 249), st.sampled_from([0.25, 0.5]) | st.floats(0.01, 1.1)), min_size=1))
def test_it_does_not_matter_where_a_table_cuts_its_rows(uncut, cuts):
    subjects, table, tmle, expected = uncut
    pd.testing.assert_frame_equal(tmle.fit(intervals(subjects, table, cuts), tt.Risk(1)).summary("all"), expected)


def test_rows_at_every_visit_give_what_rows_at_the_changes_do(uncut):
    subjects, table, tmle, expected = uncut
    for data in (intervals(subjects, table, table[["id", "day"]].to_numpy().tolist()), as_data(subjects, table)):
        pd.testing.assert_frame_equal(tmle.fit(data, tt.Risk(1)).summary("all"), expected)


def stopping_by_a_coin(n=6000):
    """At each of three visits a marker may change, and a quarter stop. Returns the subjects, visits and true risk."""
    generator = np.random.default_rng(0)
    marker = generator.random((n, 4)) < np.array([0, 0.5, 0.5, 0.5])
    waits = generator.exponential(1 / np.where(marker, 0.6, 0.02))
    time = np.where(waits < 1, np.arange(4) + waits, 4.5).min(1)
    stop = generator.geometric(0.25, n).astype(float)
    stop[(stop > 3) | (stop > time)] = np.nan
    columns = {"id": range(n), "time": time, "event": (time < 4) * 1, "treatment": np.arange(n) % 2, "stop": stop}
    who, day = np.nonzero(np.arange(4) <= np.fmin(time, stop)[:, None])
    return pd.DataFrame(columns), pd.DataFrame({"id": who, "day": day, "V": marker[who, day] * 1}), np.mean(time < 4)


@pytest.mark.parametrize("way", ["deviation", "drop-out"])
def test_those_who_stop_at_a_visit_are_not_sorted_by_whether_their_value_changed(way):
    subjects, visits, truth = stopping_by_a_coin()
    at_stop, options = visits["day"] == subjects["stop"].to_numpy()[visits["id"]], {"deviation": "stop"}
    if way == "drop-out":
        stop, options = subjects.pop("stop"), {}
        subjects = subjects.assign(time=np.fmin(subjects["time"], stop), event=subjects["event"] * stop.isna())
    is_new = visits.groupby("id")["V"].diff() != 0
    found = [
        estimator(stopping=ProportionalHazard()).fit(
            tt.SurvivalData(subjects, id="id", visits=table, visit_time="day", **options), tt.Risk(4)
        )
        for table in (visits, visits[is_new], visits[~at_stop], visits[is_new & ~at_stop])
    ]
    assert_same(found[0], found[1])
    assert_same(found[2], found[3])
    for result in found[::2]:
        assert abs(errors(result, truth).mean()) < 1.5


def test_a_switch_a_day_after_each_visit_gets_the_weights_of_one_at_it():
    subjects, table, _ = progression_trial(3000, 3, switching=0.6)
    later = subjects.assign(switch=subjects["switch"] + 0.002)
    tmle = estimator(
        MarginalHazard(), ProportionalHazard(["treatment", "change in V", "treatment:change in V"]), cells=32
    )
    first, second = (means(tmle.fit(as_data(one, table), tt.Risk(1))) for one in (subjects, later))
    np.testing.assert_allclose(second["estimate"], first["estimate"], atol=0.01)
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.1)


@pytest.mark.parametrize("event", [MarginalHazard(), ProportionalHazard(["treatment", "x"])], ids=["marginal", "blind"])
def test_the_noise_of_the_folds_does_not_grow_from_window_to_window(event):
    subjects, table, _ = progression_trial(1000, 30, switching=0.01, seldom=0.001)
    data = as_data(subjects.assign(x=np.random.default_rng(0).normal(size=1000)), table)
    result = estimator(event, folds=5, cells=16).fit(data, tt.Risk(1))
    for name in ("plugin", "tmle"):
        np.testing.assert_allclose(means(result, name)["estimate"], means(result, "unadjusted")["estimate"], atol=0.02)
