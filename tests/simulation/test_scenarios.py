"""Built-in, drawn and fitted scenarios, and one's own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shorthand import cox, means, oracle, real

import torchtmle as tt
from torchtmle.simulation import Method, Scenario, Study, get_scenario, random_scenario
from torchtmle.simulation.catalogue import SCENARIOS
from torchtmle.simulation.drawn import KINDS
from torchtmle.simulation.with_visits import MarkerScenario


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [("paper", [0.68332, 0.83488]), ("paper_code", [0.30603, 0.33956]), ("registry", [0.5024, 0.2264, 0.3184, 0.3097])],
)
def test_true_values(name, truth):
    np.testing.assert_allclose(get_scenario(name).truth()["truth"], truth, atol=6e-5)


def agree(scenario, n, bound=1e-3, cells=24):
    """The plug-in checks the true hazards, IPW the true weights, and AIPW, which is exactly unbiased, both."""
    estimands = [tt.Risk(scenario.times), tt.RMST(scenario.times)]
    result = oracle(scenario, bound=bound, cells=cells).fit(scenario.as_data(scenario.sample(n)), estimands)
    truth = means(result)[["estimand", "cause", "intervention"]].merge(scenario.truth(estimands))["truth"]
    for estimator in ("plugin", "ipw", "aipw"):
        se = means(result, "ipw" if estimator == "ipw" else "aipw")["se"]
        assert ((means(result, estimator)["estimate"] - truth).abs() < 3.5 * se).all(), estimator


def validated_but_for(everyday, names):
    return [pytest.param(name, marks=() if name == everyday else pytest.mark.validation) for name in names]


# No KnownHazard describes deviation at irregular visits; tests/estimator/test_per_protocol.py has that scenario.
# Those for strategies, recurrent events and the course of a disease are tested with their estimators too.
WITH_TRUE_NUISANCES = [
    name for name in SCENARIOS if not name.startswith(("irregular", "bursts", "starting", "recurrent", "illness"))
]


@pytest.mark.slow
@pytest.mark.parametrize("name", validated_but_for("tied_times", WITH_TRUE_NUISANCES))
def test_sampling_true_nuisances_and_true_values_agree(name):
    agree(get_scenario(name), 10_000, bound=1e-4, cells=32)


@pytest.mark.slow
def test_unbounded_weights_that_drive_tmle_away_from_aipw_are_flagged():
    scenario = get_scenario("poor_overlap")
    result = oracle(scenario, bound=1e-4, cells=32, targeting=tt.OneStep(fluctuation="covariate")).fit(
        tt.SurvivalData(scenario.sample(10_000)), [tt.Risk(2), tt.RMST(2)]
    )
    far = (means(result)["estimate"] - means(result, "aipw")["estimate"]).abs() > means(result)["se"]
    assert far.any() and (means(result)["flag"].str.contains("unstable") == far).all()


@pytest.mark.slow
def test_your_own_scenario():
    def hazard(t, a, L):
        return t * np.exp(-a) * (1 + L["sick"])

    scenario = Scenario("mine", {"sick": stats.bernoulli(0.5)}, 0.5, {"death": hazard}, None, [1.0], end=50)
    expected = [1 - (np.exp(-rate) + np.exp(-2 * rate)) / 2 for rate in (1, np.exp(-1))]
    np.testing.assert_allclose(scenario.truth()["truth"], expected, atol=1e-6)
    times = scenario.sample(4000).query("treatment == 0 and sick == 1")["time"]
    assert stats.kstest(times, stats.expon(scale=0.5).cdf).pvalue > 0.01
    with pytest.raises(tt.ConfigError, match="must be cumulative"):
        Scenario("rate", {"x": stats.norm()}, 0.5, {1: lambda t, a, L: 0.2 + 0 * t}, None, [1], 2).sample(10)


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


@pytest.mark.validation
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
    assert len(truth) == len(means(result)) > 0
    np.testing.assert_allclose(truth["truth"], truth["estimate"], equal_nan=False)
    assert set(scenario.sample(50)["log_bili"]) <= set(frame["log_bili"])
    agree(scenario, 6000)
    study = Study([scenario], [100], {"true": Method(known=["event", "censoring", "propensity"])}, replicates=2)
    assert not study.run(tmp_path, workers=1, progress=False)["failures"].any()


@pytest.mark.parametrize("name", validated_but_for("crossover_5", ["visits_2", "crossover_5", "sick_switch_3"]))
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
