"""A study notices a change in the user's code, in modules and in notebooks, and says so where it cannot tell."""

import importlib
import json
import sys

import pandas as pd
import pytest
from shorthand import marginal
from sklearn.linear_model import LinearRegression

import torchtmle as tt
from torchtmle.simulation import Scenario, Study, read_replicates, read_study
from torchtmle.storage.fingerprints import fingerprint

pytestmark = pytest.mark.usefixtures("rough_truth")

CODE = '''
import torch
import torchtmle as tt
from simulators import doses

SETTINGS = {"scale": 1.0}
CALLS = []


def shrunk(hazard):
    return hazard * SETTINGS["scale"]


class Mine(tt.learners.HazardLearner):
    """A pooled hazard."""

    def fit(self, sample):
        CALLS.append(len(sample))
        self.hazard_ = sample.pooled_hazard()
        return self

    def predict(self, features):
        return shrunk(self.hazard_).expand(len(features), -1)


class Net(torch.nn.Module):
    def __init__(self, features):
        super().__init__()
        self.line = torch.nn.Linear(features, 1)

    def forward(self, time, features):
        return self.line(features).expand(-1, len(time))


def rule(frame):
    return frame["sick"].map({0: "low", 1: "high"})


def draw(n, rng, intervention=None):
    frame = doses(n, rng, intervention)
    return frame if intervention is None else frame.assign(time=frame["time"] * 1.0)


def kept(result):
    return {"steps": len(result.diagnostics["trace"])}
'''


def notebook(old="", new=""):
    """Run the code as a notebook would, with no file behind it."""
    assert old in CODE
    cell = {"__name__": "__main__"}
    exec(CODE.replace(old, new), cell)
    return cell


def study(cell, replicates=2, **others):
    network = tt.learners.NeuralHazard(module=lambda features: cell["Net"](features), max_steps=2)
    estimators = {"mine": marginal(event_learner=cell["Mine"](), cells=4), "plain": marginal(cells=4)}
    estimators |= {"network": marginal(event_learner=network, cells=4)} if others.pop("network", False) else {}
    scenario = Scenario.from_function("mine", cell["draw"], [1.0], draws=1000)
    asked = {"interventions": ["placebo", tt.Dynamic(cell["rule"], "rule")], "keep": cell["kept"]}
    return Study([scenario], [200], estimators | others, tt.Risk(causes=1), replicates, **asked)


def run(study, folder, **options):
    return study.run(folder, **{"workers": 1, "progress": False} | options)


@pytest.fixture
def folder(tmp_path):
    run(study(notebook()), tmp_path)
    return tmp_path


def test_each_change_is_named_and_comments_are_none(folder):
    before = read_study(folder)
    for old, new, named in [
        ("sample.pooled_hazard()", "sample.pooled_hazard() * 2", r"estimators.mine: .*Mine.fit"),
        ("hazard * SETTINGS", "hazard / SETTINGS", r"estimators.mine: .*shrunk"),
        ('"scale": 1.0', '"scale": 2.0', r"estimators.mine: .*SETTINGS"),
        ('0: "low", 1: "high"', '0: "high", 1: "low"', "rule"),
        ('["time"] * 1.0', '["time"] * 1.5', r"scenarios.mine: .*draw"),
        ('"steps"', '"rounds"', "keep: .*kept"),
    ]:
        with pytest.raises(tt.ConfigError, match=named):
            run(study(notebook(old, new), 3), folder)
    cell = notebook('    """A pooled hazard."""\n', "    # A comment.\n\n")
    pd.testing.assert_frame_equal(run(study(cell), folder), before)
    assert not cell["CALLS"]


def test_a_network_behind_a_lambda_is_seen():
    def code(cell):
        module = cell["Net"]
        return fingerprint(tt.learners.NeuralHazard(module=lambda features: module(features))).code

    assert code(notebook()) == code(notebook()) != code(notebook("self.line(features)", "self.line(features).tanh()"))


def test_a_rerun_replaces_what_changed_and_keeps_the_old_results(folder):
    before, edited = read_replicates(folder), notebook('"scale": 1.0', '"scale": 3.0')
    seconds = read_study(folder).groupby("estimator")["seconds"].first()
    summary, fresh = run(study(edited), folder, on_change="rerun"), run(study(edited), folder / "fresh")
    pd.testing.assert_frame_equal(summary.drop(columns="seconds"), fresh.drop(columns="seconds"))
    assert (summary.groupby("estimator")["seconds"].first() == seconds).to_dict() == {"mine": False, "plain": True}
    pd.testing.assert_frame_equal(read_replicates(folder / "replaced" / "1"), before)
    assert not read_replicates(folder).equals(before)


def test_a_change_can_be_kept_but_not_one_of_the_samples(folder):
    edited = notebook("hazard * SETTINGS", "1 * hazard * SETTINGS")
    with pytest.warns(tt.TorchTMLEWarning, match="keeps its replicates .*shrunk"):
        run(study(edited), folder, on_change="keep")
    assert not edited["CALLS"] and json.loads((folder / "study.json").read_text())["kept_changes"]
    with pytest.raises(tt.ConfigError, match=r"scenarios\.mine"):
        run(study(notebook("doses(n, rng, intervention)", "doses(n, rng, intervention, 2)")), folder, on_change="keep")


def test_only_an_added_estimator_runs(folder):
    before, cell = read_study(folder), notebook()
    summary = run(study(cell, late=marginal(cells=5)), folder)
    assert not cell["CALLS"] and set(summary["replicates"]) == {2}
    assert summary["seconds"][: len(before)].equals(before["seconds"]) and "late" in set(
        read_study(folder)["estimator"]
    )


def test_what_cannot_be_seen_is_said(tmp_path):
    cell = notebook('SETTINGS["scale"]', 'float(os.environ.get("SCALE", 1))')
    exec("import os", cell)
    run(study(cell), tmp_path)
    with pytest.warns(tt.TorchTMLEWarning, match="cannot be told .*shrunk gets from environ"):
        run(study(cell), tmp_path)


@pytest.mark.slow
def test_workers_do_not_run_a_module_as_it_was_before_an_edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    file = tmp_path / "edited_learner.py"
    file.write_text(CODE)
    module = importlib.import_module("edited_learner")
    try:
        run(study(vars(module), 4), tmp_path / "first", workers=2)
        file.write_text(CODE.replace("hazard * SETTINGS", "5 * hazard * SETTINGS"))
        module = importlib.reload(module)
        found, expected = (run(study(vars(module), 4), tmp_path / str(x), workers=x)["bias"] for x in (2, 1))
    finally:
        del sys.modules["edited_learner"]
    assert found.equals(expected) and not found.equals(read_study(tmp_path / "first")["bias"])


def test_a_model_that_was_fitted_beforehand_is_seen():
    def values(outcome):
        model = LinearRegression().fit([[0], [1]], outcome)
        return fingerprint(lambda frame: model.predict(frame)).values

    assert values([0, 1]) == values([0, 1]) != values([0, 2])


def test_a_study_of_an_earlier_release_cannot_tell_until_it_has_a_fingerprint(folder):
    manifest = json.loads((folder / "study.json").read_text())
    del manifest["code"]["estimators.mine"]
    (folder / "study.json").write_text(json.dumps(manifest | {"version": 3}))
    with pytest.warns(tt.TorchTMLEWarning, match="cannot be told .*mine, of which the release"):
        run(study(notebook()), folder)
    with pytest.raises(tt.ConfigError, match="shrunk"):
        run(study(notebook("hazard * SETTINGS", "hazard / SETTINGS")), folder)
