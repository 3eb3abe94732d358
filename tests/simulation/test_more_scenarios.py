"""Drawn and fitted scenarios."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from shorthand import cox, means, oracle, real

import torchtmle as tt
from torchtmle.simulation import Method, Scenario, Study, get_scenario, random_scenario
from torchtmle.simulation.drawn import KINDS
from torchtmle.simulation.with_visits import MarkerScenario


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_drawn_scenario_is_fixed_by_its_name(kind):
    first, again, other = random_scenario(3, kind), get_scenario(f"{kind}_3"), random_scenario(4, kind)
    pd.testing.assert_frame_equal(first.sample(20), again.sample(20))
    assert not first.sample(20).equals(other.sample(20))


@pytest.mark.slow
def test_each_kind_has_its_difficulty():
    samples = {kind: random_scenario(5, kind).sample(1500) for kind in KINDS}
    assert samples["few_treated"]["treatment"].mean() == pytest.approx(1 / 8, abs=0.03)
    assert samples["many_covariates"].shape[1] == 3 + 25
    assert samples["staggered_entry"].query("year == 3")["time"].max() < 1
    assert samples["heavy_dropout"].eval("event == 0 and time < 1").mean() > 0.35


@pytest.mark.slow
def test_the_small_trial_is_randomised_and_a_curved_score_needs_every_covariate():
    trial, scores = random_scenario(5, "small_trial"), random_scenario(5, "curved_scores")
    np.testing.assert_allclose(trial.true_learners()["propensity_learner"].probability(trial.sample(50)), 0.5)
    frame, propensity = scores.sample(500), scores.true_learners()["propensity_learner"].probability
    for name in scores.covariates:
        assert not np.allclose(propensity(frame.assign(**{name: frame[name].to_numpy()[::-1]})), propensity(frame))


def agree(scenario, n):
    estimands = [tt.Risk(scenario.times), tt.RMST(scenario.times)]
    result = oracle(scenario, bound=1e-3, cells=24).fit(scenario.as_data(scenario.sample(n)), estimands)
    truth = means(result)[["estimand", "cause", "intervention"]].merge(scenario.truth(estimands))["truth"]
    for estimator in ("plugin", "ipw", "aipw"):
        se = means(result, "ipw" if estimator == "ipw" else "aipw")["se"]
        assert ((means(result, estimator)["estimate"] - truth).abs() < 3.5 * se).all(), estimator


@pytest.mark.slow
def test_a_drawn_scenarios_samples_nuisances_and_truth_agree():
    agree(random_scenario(2, "nonadditive"), 5000)


@pytest.mark.slow
@pytest.mark.parametrize("tied", [False, True])
def test_a_fitted_scenario_has_the_fit_as_its_truth(tied, tmp_path):
    frame = real("pbc").assign(age=lambda f: f["age"].mask(f.index < 3), site=lambda f: np.where(f.index < 2, "x", "y"))
    frame["treatment"] = np.where(frame.index % 3 == 0, "third", frame["treatment"].map({0: "placebo", 1: "drug"}))
    frame["time"] = np.ceil(frame["time"] / 365) * 365 if tied else frame["time"]
    result = cox(cells=16).fit(tt.SurvivalData(frame), tt.Risk(1825))
    scenario = Scenario.from_fit(result.nuisances)
    truth = means(result, "plugin").merge(scenario.truth(), on=["cause", "intervention"])
    np.testing.assert_allclose(truth["truth"], truth["estimate"])
    assert set(scenario.sample(50)["log_bili"]) <= set(frame["log_bili"])
    agree(scenario, 6000)
    study = Study([scenario], [100], {"true": Method(known=["event", "censoring", "propensity"])}, replicates=2)
    assert not study.run(tmp_path, workers=1, progress=False)["failures"].any()


@pytest.mark.parametrize("name", ["visits_2", "crossover_5", "sick_switch_3"])
def test_a_drawn_history_has_the_truth_of_those_who_never_switch(name):
    scenario = get_scenario(name)
    truth, sample = scenario.truth(tt.Risk(1, causes=1))["truth"], scenario.sample(300)
    assert scenario.as_data(sample).counts()["deviated"].sum() == sample["switch"].count() > 0
    for arm in (0, 1):
        disease = scenario.disease
        ideal = replace(
            disease,
            propensity=lambda L, arm=arm: np.full(len(L["L1"]), arm),
            rate=lambda cause, *given, disease=disease: disease.rate(cause, *given) * (1 if cause else 1e-9),
        )
        drawn = MarkerScenario(name, ideal, scenario.visits, scenario.jitter, None, time=1.0).sample(30_000)
        assert ((drawn["time"] <= 1) & (drawn["event"] == 1)).mean() == pytest.approx(truth[arm], abs=0.009)
