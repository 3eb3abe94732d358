"""Visits and deviation: the g-formula, double robustness, and what must not change an estimate."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from shorthand import means

import torchtmle as tt
from torchtmle.learners import (
    HazardLearner,
    HazardSample,
    LogisticPropensity,
    MarginalHazard,
    PoissonHAL,
    ProportionalHazard,
)
from torchtmle.nuisances import tasks
from torchtmle.nuisances.nuisances import initial_of
from torchtmle.simulation import Method, Scenario, Study, get_scenario

SWITCHING = get_scenario("switching")
BLIND = ProportionalHazard(["treatment", "L1", "L2"])
SEEING = ProportionalHazard(["treatment", "L1", "L2", "V", "treatment:V"])


def cox(**options):
    learners = {"event_learner": SEEING, "censoring_learner": SEEING, "propensity_learner": LogisticPropensity()}
    return tt.TMLE(**learners | {"folds": 2, "cells": 16} | options)


@pytest.fixture(scope="module")
def sample():
    return SWITCHING.sample(600, seed=1)


@pytest.fixture(scope="module")
def fitted(sample):
    return cox().fit(
        SWITCHING.as_data(sample), [tt.Risk(2, points=8), tt.Survival(2, points=8), tt.RMST(2), tt.TimeLost(2)]
    )


class Saturated(HazardLearner):
    """Events over numbers at risk, in each cell and for each pattern of features."""

    takes_spans = True

    def fit(self, sample):
        self.patterns_, pattern = sample.features.unique(dim=0, return_inverse=True)
        alike = torch.nn.functional.one_hot(pattern).double().T
        chance = alike @ sample.events() / (alike @ sample.follow_up.exposure()).clamp_min(1e-9)
        self.increments_ = -torch.log1p(-chance.clamp_max(1 - 1e-12))
        return self

    def predict(self, features):
        return (features[:, None] == self.patterns_).all(2).double() @ self.increments_


def discrete_trial(n=4000):
    """Events at times 1, 2 and 3. At 1 and 2 some drop out unseen; the others are measured, and may then stop."""
    generator = np.random.default_rng(0)

    def draw(logit):
        return generator.random(n) < expit(logit)

    marker = [draw(0.0)]
    arm = draw(marker[0] - 0.5)
    time, event, switch, visits = np.full(n, 3.0), np.zeros(n, dtype=int), np.full(n, np.nan), []
    on = np.ones(n, dtype=bool)
    for day in (1, 2, 3):
        cause = np.where(draw(-2 + 1.5 * marker[-1] - 0.5 * arm), 1, 2 * draw(-2.5))
        time[on & (cause > 0)], event[on] = day, cause[on]
        on &= cause == 0
        if day < 3:
            unseen = on & draw(-3 + 1.5 * marker[-1])
            marker.append(draw(-1 + 2 * marker[-1] - 0.7 * arm))
            visits.append(pd.DataFrame({"id": np.arange(n), "day": day, "V": marker[-1] * 1})[on & ~unseen])
            deviates, leaves = on & ~unseen & draw(-2 + 1.5 * marker[-1] - 1.0 * arm), on & draw(-3 + 1.0 * marker[-1])
            time[unseen | deviates | leaves], switch[deviates] = day, day
            on &= ~(unseen | deviates | leaves)
    columns = {"id": np.arange(n), "time": time, "event": event, "treatment": arm * 1, "V": marker[0] * 1}
    return pd.DataFrame(columns | {"switch": switch}), pd.concat(visits)


def counted_risk(rows, measured, day=1):
    """The g-formula for cause 1 by time 3, among `rows`, who share a history and are at risk at `day`."""
    ends = rows["time"] == day
    risk, passes = (ends & (rows["event"] == 1)).mean(), 1 - (ends & (rows["event"] > 0)).mean()
    if day == 3:
        return risk
    seen = rows.assign(now=rows["id"].map(measured[day])).dropna(subset="now")
    for _, alike in seen.groupby("now"):
        risk += passes * len(alike) / len(seen) * counted_risk(alike[alike["time"] > day], measured, day + 1)
    return risk


@pytest.mark.parametrize("interventions", [None, [tt.Always(0), tt.Always(1)]], ids=["arms", "always"])
def test_with_saturated_models_it_is_the_g_formula_by_counting(interventions):
    subjects, visits = discrete_trial()
    measured = {day: rows.set_index("id")["V"] for day, rows in visits.groupby("day")}
    # The value before the latest is a column of its own, so that the models see the whole history.
    visits["before"] = np.where(visits["day"] == 2, visits["id"].map(measured[1]), 0)
    data = tt.SurvivalData(
        subjects.assign(before=0),
        covariates=["V", "before"],
        id="id",
        visits=visits,
        visit_time="day",
        deviation="switch",
    )
    counted = [
        sum(len(rows) * counted_risk(rows[rows["treatment"] == arm], measured) for _, rows in subjects.groupby("V"))
        for arm in (0, 1)
    ]
    for event_learner in (Saturated(), MarginalHazard()):
        exact = tt.OneStep(tolerance=1e-6)
        tmle = tt.TMLE(event_learner, Saturated(), LogisticPropensity(ridge=0), exact, cross_fit=False, bound=1e-6)
        result = tmle.fit(data, tt.Risk(3, causes=1), interventions)
        for estimator in ("tmle", "aipw", "ipw"):
            np.testing.assert_allclose(means(result, estimator)["estimate"], np.divide(counted, 4000), atol=1e-5)


@pytest.mark.validation
def test_either_side_may_be_blind_to_the_marker_but_not_both():
    data, truth = SWITCHING.as_data(SWITCHING.sample(32_000, seed=2)), SWITCHING.truth(tt.Risk(2, causes=1))["truth"]
    assert truth.round(3).tolist() == [0.390, 0.238]

    def errors(event_learner, censoring_learner, estimator="tmle"):
        result = cox(event_learner=event_learner, censoring_learner=censoring_learner, cells=8).fit(
            data, tt.Risk(2, causes=1)
        )
        return [(means(result, name)["estimate"] - truth) / means(result)["se"] for name in ("tmle", estimator)]

    for event_learner, censoring_learner, blind in [(BLIND, SEEING, "plugin"), (SEEING, BLIND, "ipw")]:
        targeted, one_sided = errors(event_learner, censoring_learner, blind)
        assert (targeted.abs() < 2.5).all()
        assert one_sided[0] < -4
    assert errors(BLIND, BLIND)[0][0] < -4


@pytest.mark.slow
def test_the_noise_of_two_folds_does_not_grow_over_many_windows():
    scenario = get_scenario("crossover_101")
    data, learners = scenario.as_data(scenario.sample(1000, seed=3)), (ProportionalHazard(), ProportionalHazard())
    two, five = (
        tt.TMLE(*learners, LogisticPropensity(), folds=folds, cells=16).fit(data, tt.Risk(1.2, causes=1))
        for folds in (2, 5)
    )
    for estimator in ("plugin", "tmle"):
        gap = two.summary(estimator)["estimate"] - five.summary(estimator)["estimate"]
        assert (gap.abs() < five.summary()["se"]).all()


@pytest.mark.validation
def test_with_irregular_visits_and_missing_values_it_recovers_the_truth():
    scenario = get_scenario("irregular_visits")
    sample = scenario.sample(4000, seed=3)
    sample.loc[::50, "V_0"], sample.loc[1::50, "V_2"] = np.nan, np.nan
    estimands = [tt.Risk(2, causes=1), tt.RMST(2)]
    result = cox().fit(scenario.as_data(sample), estimands)
    events = (sample["event"].gt(0) & sample["time"].le(2) & sample["switch"].isna()).sum()
    assert len(result.config["history"]["landmarks"]) == events // 20
    rows = means(result).merge(scenario.truth(estimands), on=["estimand", "intervention"])
    assert len(rows) == 4 and ((rows["estimate"] - rows["truth"]).abs() < 2.5 * rows["se"]).all()
    assert means(result, "unadjusted")["estimate"][0] < 0.33


def test_curves_are_monotone_add_to_one_and_solve_the_equation(fitted):
    rows = means(fitted).query("intervention == '0'")
    risks = rows.query("estimand == 'risk'").pivot(index="time", columns="cause", values="estimate")
    assert risks.shape == (8, 2) and (np.diff(risks, axis=0) >= 0).all()
    np.testing.assert_allclose(risks.sum(axis=1) + rows.query("estimand == 'survival'")["estimate"].to_numpy(), 1)
    assert rows.query("estimand in ['rmst', 'time_lost']")["estimate"].sum() == pytest.approx(2)
    assert fitted.converged
    np.testing.assert_allclose(fitted.influence().mean(), 0, atol=1e-12)


def test_visits_that_change_nothing_give_the_baseline_answer(sample):
    frame = sample[["time", "event", "treatment", "L1", "L2"]].assign(id=range(600), V=sample["V_0"])
    visits = pd.concat([frame[["id", "V"]].assign(day=day)[frame["time"] > day] for day in (0, 0.5, 1.2)])
    plain = tt.SurvivalData(frame, id="id")
    visited = tt.SurvivalData(
        frame.drop(columns="V").assign(switch=np.nan), id="id", visits=visits, visit_time="day", deviation="switch"
    )
    pd.testing.assert_frame_equal(*(cox().fit(data, tt.Risk(2)).summary() for data in (plain, visited)))


def test_no_value_measured_later_changes_an_earlier_estimate(sample):
    changed = sample.assign(V_2=sample["V_2"] * -5, V_3=sample["V_3"].where(sample["L2"] == 1) + 9)
    first, second = (cox().fit(SWITCHING.as_data(one), tt.Risk(1.0)).summary("all") for one in (sample, changed))
    pd.testing.assert_frame_equal(first, second)


def test_a_subjects_later_values_change_none_of_its_earlier_predictions(sample):
    subject = sample.query("time > 2 and switch.isna()").index[0]
    changed = sample.copy()
    changed.loc[subject, "V_2"] += 1
    first, second = (initial_of(cox().fit_nuisances(SWITCHING.as_data(one), 2)) for one in (sample, changed))
    before, row = int(first.grid.passed(1.0)), np.searchsorted(first.timeline.subjects(1), subject)
    assert first.event_hazards[:, subject, :, : first.grid.passed(0.5)].equal(
        second.event_hazards[:, subject, :, : first.grid.passed(0.5)]
    )
    assert first.regressions[0].windows[1].hazard[:, row].equal(second.regressions[0].windows[1].hazard[:, row])
    assert first.censoring_hazards[:, subject, :before].equal(second.censoring_hazards[:, subject, :before])
    assert not first.censoring_hazards[:, subject, before:].equal(second.censoring_hazards[:, subject, before:])


def test_intervals_give_the_same_answer_as_visits_in_any_order(sample):
    rows = pd.concat(
        sample.assign(id=range(600), start=day, stop=sample["time"].clip(upper=until), V=sample[f"V_{visit}"])
        for visit, (day, until) in enumerate([(0, 0.5), (0.5, 1), (1, 1.5), (1.5, 3)])
    ).query("start < stop")
    rows["event"] *= rows["stop"] == rows["time"]
    rows["treatment"] ^= (rows["start"] >= rows["switch"]).astype(int)
    data = tt.SurvivalData.from_intervals(rows.sample(frac=1, random_state=0), covariates=["L1", "L2", "V"])
    first, second = (cox().fit(one, tt.Risk(2)).summary() for one in (data, SWITCHING.as_data(sample)))
    pd.testing.assert_frame_equal(first, second)


def test_deviation_without_visits_and_covariates_is_censoring(sample):
    frame = sample.assign(time=np.ceil(sample["time"] * 8) / 8)
    cut = frame.assign(
        time=np.fmin(frame["time"], frame["switch"]), event=frame["event"].mask(frame["switch"] < frame["time"], 0)
    )
    tmle = tt.TMLE(MarginalHazard(), MarginalHazard(), cross_fit=False, variance="empirical")
    first = tmle.fit(tt.SurvivalData(frame, covariates=[], deviation="switch"), tt.Risk(2)).summary()
    second = tmle.fit(tt.SurvivalData(cut, covariates=[]), tt.Risk(2)).summary()
    np.testing.assert_allclose(first[["estimate", "se"]], second[["estimate", "se"]], atol=1e-8)


def test_subgroups_add_up_to_everyone_and_rules_are_mixtures(sample):
    data = SWITCHING.as_data(sample)
    nuisances, tmle = cox().fit_nuisances(data, 2), cox()
    everyone = means(tmle.target(nuisances, tt.Risk(2, causes=1)), "aipw")["estimate"].to_numpy()
    groups = means(tmle.target(nuisances, tt.Risk(2, causes=1), subgroups="L2"), "aipw").query("subgroup != ''")
    by_group = groups["estimate"].to_numpy().reshape(2, 2)
    share = np.array([1 - sample["L2"].mean(), sample["L2"].mean()])
    np.testing.assert_allclose(share @ by_group, everyone)
    rule = means(tmle.target(nuisances, tt.Risk(2, causes=1), [tt.Dynamic("L2 == 1")]), "aipw")
    assert rule["estimate"].item() == pytest.approx(share @ by_group.diagonal())


def test_the_intention_to_treat_is_the_fit_without_deviation(sample):
    result = cox().fit(SWITCHING.as_data(sample), tt.Risk(2))
    data = get_scenario("marker_dropout").as_data(sample)
    expected = cox().fit(data, tt.Risk(2)).summary()
    pd.testing.assert_frame_equal(result.intention_to_treat().summary(), expected)
    pd.testing.assert_frame_equal(result.diagnostics["intention_to_treat"], expected)


def test_diagnostics_count_the_deviations_and_follow_the_weights(sample, fitted):
    last = fitted.diagnostics["deviations"].groupby("arm").last()
    assert last["deviated"].tolist() == sample.groupby("treatment")["switch"].count().tolist()
    weights = fitted.diagnostics["weights_over_time"].query("arm == '0'")
    assert weights["median"].iloc[-1] > 1.2 * weights["median"].iloc[0]
    remaining = fitted.diagnostics["strategy_overlap"].query("arm == '0'")["median"]
    assert remaining.is_monotonic_decreasing and remaining.iloc[-1] < remaining.iloc[0]


def test_a_marker_that_forces_deviation_is_flagged_and_named():
    sample = SWITCHING.sample(1500, seed=4)
    forced = (sample["treatment"] == 0) & (sample["V_1"] > 0.5)
    data = SWITCHING.as_data(sample.assign(switch=np.where(forced, 0.5, np.nan)))
    result = cox().fit(data, tt.Risk(0.9, causes=1))
    assert ["poor overlap" in flag for flag in means(result)["flag"]] == [True, False]
    assert "the latest V" in result.diagnostics["overlap_causes"]["covariate"].tolist()


def test_stored_nuisances_give_the_same_answer_also_for_an_earlier_time(sample, tmp_path):
    nuisances = cox().fit_nuisances(SWITCHING.as_data(sample), 2)
    nuisances.save(tmp_path / "nuisances")
    first, second = (cox().target(one, tt.Risk(0.77)) for one in (nuisances, tt.load(tmp_path / "nuisances")))
    pd.testing.assert_frame_equal(first.summary("all"), second.summary("all"))
    direct = means(cox().fit(SWITCHING.as_data(sample), tt.Risk(0.77)))
    assert ((means(first)["estimate"] - direct["estimate"]).abs() < 0.3 * direct["se"]).all()


def test_what_has_no_meaning_is_refused_with_the_reason(sample, fitted):
    class FromTimeZero(MarginalHazard):
        takes_spans = False

    data, irregular = SWITCHING.as_data(sample), get_scenario("irregular_visits")
    in_covariate = cox(targeting=tt.OneStep(fluctuation="covariate"))
    refused = {
        "depend on its own future": lambda: in_covariate.fit(irregular.as_data(irregular.sample(200))),
        "FromTimeZero does not say": lambda: cox(deviation_learner=FromTimeZero()).fit(data),
        "depends on later visits": lambda: tt.Nuisances.from_predictions(data, [2], {}, None, 0.5),
        "no model from which to draw": lambda: Scenario.from_fit(fitted.nuisances),
    }
    for reason, call in refused.items():
        with pytest.raises(tt.ConfigError, match=reason):
            call()


@pytest.mark.validation
def test_a_study_runs_on_visits_with_the_true_nuisances(tmp_path):
    truth = Method(cox(), known=["event", "censoring", "propensity"])
    summary = Study(["switching"], [1000], {"known": truth}, tt.Risk(causes=1), 6).run(tmp_path, 1, progress=False)
    rows = summary.query("scale == 'mean'")
    assert len(rows) and not rows["failures"].any() and (rows["bias"].abs() < 0.04).all()


def test_thinned_rows_keep_every_event_and_stand_for_all_the_exposure(monkeypatch):
    monkeypatch.setattr(tasks, "_LEAST_ROWS", 1000)
    data = tt.SurvivalData(get_scenario("rare_event").sample(5000, seed=1))
    sample = HazardSample.from_data(data, cause=1, horizon=0.5)
    assert tasks.case_control_sample(SEEING, sample) is sample
    with pytest.warns(tt.TorchTMLEWarning, match="a weighted random 20% of the others"):
        part = tasks.case_control_sample(PoissonHAL(), sample)
    assert part.cell_events.equal(sample.cell_events)
    assert len(part) < len(sample) / 4
    np.testing.assert_allclose(part.sum_at_risk(part.weights), sample.sum_at_risk(sample.weights), rtol=0.1)
