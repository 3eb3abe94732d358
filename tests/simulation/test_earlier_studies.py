"""Studies that an earlier release began."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from shorthand import DATA, cox, marginal

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.learners import AdditiveHazard, HistoryRegression, MarginalHazard, NeuralHazard
from torchtmle.simulation import Method, Study
from torchtmle.storage.describe import describe

pytestmark = pytest.mark.usefixtures("rough_truth")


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


@pytest.mark.slow
def test_a_command_of_format_3_whose_results_are_reproduced_goes_on_without_a_warning(tmp_path, capsys):
    stored = DATA / "version_3" / "default_study"
    folder = shutil.copytree(stored, tmp_path / "study")
    command = ["study", "experiment=type_one_error", "scenarios=[registry]", "sizes=[120]", "replicates=2", "workers=1"]
    command += ["mlflow.enabled=false", "progress=false", f"output_dir={folder}"]
    assert main([*command, "estimators.default.learners.event.hal.knots=5"]) == 2
    assert "other settings" in capsys.readouterr().err
    assert main(command) == 0
    assert "earlier release" not in capsys.readouterr().err
    assert versions(folder) == [3, 4] and set(pd.read_csv(folder / "summary.csv")["failures"]) == {0}
    np.testing.assert_array_equal(replicates(folder)[:1], replicates(stored))


def versions(folder):
    return [json.loads(path.read_text())["version"] for path in sorted(folder.glob("replicates/*/*.json"))]


def warnings_of(study, folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tt.TorchTMLEWarning)
        assert not study.run(folder, 1, progress=False)["failures"].any()
    return [str(warning.message) for warning in caught]


@pytest.mark.slow
def test_a_study_of_strategies_of_format_3_goes_on_and_warns_just_if_its_results_have_changed(tmp_path):
    def study(replicates):
        strategies = [tt.Always(0), tt.Start(1, within=0.5), tt.NaturalCourse()]
        estimators, risk = {"cox": cox(cells=8)}, tt.Risk(2, causes=1)
        return Study(["starting_at_visits"], [300], estimators, risk, replicates, interventions=strategies)

    stored = DATA / "version_3" / "strategy_study"
    folder = shutil.copytree(stored, tmp_path / "study")
    said = warnings_of(study(2), folder)
    assert versions(folder) == [3, 4]
    next(folder.glob("replicates/*/000000.json")).unlink()
    assert warnings_of(study(2), folder) == []
    has_changed = not np.allclose(replicates(folder)[:1], replicates(stored), rtol=1e-4, atol=1e-4, equal_nan=True)
    assert ["corrected the estimators ['cox']" in message for message in said] == [True] * has_changed


@pytest.mark.slow
def test_one_warning_names_the_estimators_that_differ_in_any_scenario_of_format_3(tmp_path):
    def study(replicates):
        estimators = {"same": marginal(cells=8), "changed": marginal(cells=8), "own": own_estimator}
        return Study(["paper", "paper_code"], [60], estimators, replicates=replicates)

    study(1).run(tmp_path, 1, progress=False)
    for path in tmp_path.rglob("*.json"):
        content = json.loads(path.read_text()) | {"version": 3}
        if name := {"paper": "changed", "paper_code": "own"}.get(content.get("scenario")):
            content["estimators"][name]["rows"][0][8] *= 1.02
        path.write_text(json.dumps(content))
    assert warnings_of(study(1), tmp_path) == []
    (message,) = warnings_of(study(2), tmp_path)
    assert "this release corrected the estimators ['changed', 'own']" in message and "mixes" in message
    assert versions(tmp_path) == [3, 4, 3, 4]


def test_a_studys_description_of_its_estimators_names_no_module():
    every = [getattr(tt.learners, name) for name in tt.learners.__all__ if not name.startswith(("Hazard", "Known"))]
    described = describe([Method(tt.TMLE(targeting=tt.OneStep())), *(kind() for kind in every)])
    assert "torchtmle" not in json.dumps(described) and "repr" not in json.dumps(described)


@pytest.mark.parametrize(
    "folder", sorted(path.parent for path in DATA.glob("*/*/study.json")), ids=lambda x: f"{x.parent.name}/{x.name}"
)
def test_the_replicates_of_every_release_are_read(folder):
    table, summary = tt.simulation.read_replicates(folder), tt.simulation.read_study(folder)
    np.testing.assert_array_equal(table[["estimate", "se"]], replicates(folder).reshape(-1, 2))
    assert set(table["truth"]) == set(summary["truth"]) and summary["learner_failures"].isna().all()


def test_an_estimator_that_is_added_to_a_study_of_format_2_has_todays_defaults(tmp_path):
    folder = shutil.copytree(DATA / "version_2" / "history_study", tmp_path / "study")
    before, added = tt.simulation.read_replicates(folder), {"added": marginal(cells=8)}
    both = Study(["irregular_visits"], [400], {"cox": cox(cells=8)} | added, replicates=1)
    both.run(folder, 1, progress=False)
    Study(["irregular_visits"], [400], added, replicates=1).run(tmp_path / "new", 1, progress=False)
    expected = pd.concat([before, tt.simulation.read_replicates(tmp_path / "new")])
    np.testing.assert_array_equal(tt.simulation.read_replicates(folder)["se"], expected["se"])
    assert both.replay("irregular_visits", 400, 0, "cox").config["variance"] == "empirical"
