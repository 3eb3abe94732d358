"""Drawn and fitted scenarios, and studies that an earlier release began."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from shorthand import DATA, cox, marginal, means, oracle, real

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.learners import AdditiveHazard, HistoryRegression, MarginalHazard, NeuralHazard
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


def replicates(folder):
    records = [json.loads(path.read_text()) for path in sorted(folder.glob("replicates/*/*.json"))]
    return np.array([[row[7:9] for one in record["estimators"].values() for row in one["rows"]] for record in records])


@pytest.mark.slow
def test_a_study_of_format_1_goes_on_with_that_releases_estimators(tmp_path, capsys):
    """That release ran this command. Its library came from the config, whose default has changed since."""
    stored = DATA / "version_1" / "default_study"
    folder = shutil.copytree(stored, tmp_path / "study")
    next(folder.glob("replicates/*/000000.json")).unlink()
    command = ["study", "experiment=type_one_error", "scenarios=[paper]", "sizes=[80]", "replicates=1", "workers=1"]
    assert main([*command, "mlflow.enabled=false", "progress=false", f"output_dir={folder}"]) == 0
    assert "An earlier release began" in capsys.readouterr().err
    # The network is trained in single precision, whose rounding depends on the processor.
    np.testing.assert_allclose(replicates(folder), replicates(stored), atol=1e-3)


@pytest.mark.slow
def test_a_command_of_format_2_goes_on_with_that_releases_estimators(tmp_path, capsys):
    stored = DATA / "version_2" / "default_study"
    folder = shutil.copytree(stored, tmp_path / "study")
    next(folder.glob("replicates/*/000000.json")).unlink()
    command = ["study", "experiment=type_one_error", "scenarios=[registry]", "sizes=[120]", "replicates=1", "workers=1"]
    command += ["mlflow.enabled=false", "progress=false", f"output_dir={folder}"]
    for change in ("estimators.default.learners.event.hal.knots=5", "~estimators.default.learners.event.hal"):
        assert main([*command, change]) == 2 and "other settings" in capsys.readouterr().err
    assert main(command) == 0
    assert "An earlier release began" in capsys.readouterr().err
    np.testing.assert_allclose(replicates(folder), replicates(stored), atol=1e-5)


@pytest.mark.slow
def test_a_program_of_format_2_goes_on_with_that_releases_estimators(tmp_path):
    stored = DATA / "version_2" / "program_study"
    folder = shutil.copytree(stored, tmp_path / "study")
    next(folder.glob("replicates/*/000000.json")).unlink()
    estimators = {
        "default": tt.TMLE(cells=8),
        "discrete": tt.TMLE(cells=8, ensemble="discrete"),
        "network": tt.TMLE({1: [NeuralHazard(hidden=[4]), AdditiveHazard()]}, MarginalHazard(), cells=8),
    }
    with pytest.warns(tt.TorchTMLEWarning, match="An earlier release began"):
        Study(["paper"], [80], estimators, replicates=1).run(folder, 1, progress=False)
    np.testing.assert_allclose(replicates(folder), replicates(stored), atol=1e-4)
    assert estimators["default"].ensemble == "convex" and estimators["network"].event_learner[1][0].patience is None


def test_a_study_of_format_2_with_visits_goes_on_with_that_releases_method(tmp_path):
    then = cox(cells=8, windows=10, lags=False, variance="empirical", regression_learner=HistoryRegression("curves"))
    folder = shutil.copytree(DATA / "version_2" / "history_study", tmp_path / "study")
    stored = replicates(folder)
    next(folder.glob("replicates/*/000000.json")).unlink()
    with pytest.warns(tt.TorchTMLEWarning, match="do not give the same digits"):
        Study(["irregular_visits"], [400], {"cox": cox(cells=8)}, replicates=1).run(folder, 1, progress=False)
    Study(["irregular_visits"], [400], {"cox": then}, replicates=1).run(tmp_path / "named", 1, progress=False)
    np.testing.assert_allclose(replicates(folder), replicates(tmp_path / "named"))
    assert np.nanmedian(np.abs(np.subtract(replicates(folder), stored))) < 0.01


def own_estimator(data, estimands, seed):
    return marginal().fit(data, estimands).summary()


@pytest.mark.slow
def test_a_function_whose_results_have_changed_is_not_mixed_into_a_study_of_format_1(tmp_path):
    def run(replicates):
        return Study(["paper"], [60], {"own": own_estimator}, replicates=replicates).run(tmp_path, 1, progress=False)

    run(1)
    manifest, (record,) = tmp_path / "study.json", tmp_path.glob("replicates/*/*.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 1}))
    with pytest.warns(tt.TorchTMLEWarning, match="An earlier release began"):
        assert set(run(2)["replicates"]) == {2}
    content = json.loads(record.read_text())
    content["estimators"]["own"]["rows"][0][7] += 0.01
    record.write_text(json.dumps(content))
    with pytest.raises(tt.ConfigError, match="never mixed"):
        run(3)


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
