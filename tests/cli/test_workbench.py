"""Hydra as it is elsewhere: its keys, one answer for one seed, sweeps in MLflow, and one run for one study."""

import os
import subprocess
import sys

import pandas as pd
import pytest
import torch
from shorthand import ROOT

import torchtmle as tt
from torchtmle.cli.build import instantiate
from torchtmle.cli.main import main

CONFIG = """
# @package _global_
defaults:
  - /learners@estimators.cox.learners: cox
  - _self_
scenarios:
  - _target_: torchtmle.simulation.Scenario.from_function
    name: mine
    draw: {_target_: simulators.doses, _partial_: true}
    times: [1]
    draws: 2000
    confounding: 1.0
sizes: [200]
replicates: 1
workers: 1
estimators:
  cox: {report: [tmle, aipw], cells: 4}
"""


def test_hydras_own_keys_have_their_meaning():
    assert instantiate({"_target_": "builtins:max", "_partial_": True, "_args_": [3]})(5) == 5
    assert type(instantiate({"_target_": "builtins.dict", "a": [1]})["a"]) is list
    assert type(instantiate({"_target_": "builtins.dict", "_convert_": "none", "a": [1]})["a"]) is not list
    assert instantiate({"_target_": "builtins.dict", "a": r"\${x} ${y}"}) == {"a": r"\${x} ${y}"}


def test_a_module_is_built_under_the_runs_seed():
    layer, state = {"_target_": "torch.nn.Linear", "in_features": 2, "out_features": 1}, torch.get_rng_state()
    first, again, other = (instantiate(layer, seed).weight for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other) and torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_a_sweep_names_its_runs_and_a_resumed_study_keeps_its_run(in_tmp, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests" / "simulation")
    (in_tmp / "experiment").mkdir()
    (in_tmp / "experiment" / "mine.yaml").write_text(CONFIG.lstrip())
    command = ["study", "-m", "--config-dir", ".", "experiment=mine", "scenarios.0.confounding=0,2.5", "output_dir=out"]
    assert not main(command)
    first = tt.compare()
    assert list(first["run"].unique()) == [f"mine scenarios.0.confounding={x}" for x in (0, 2.5)]
    assert first["scenarios.0.confounding"].equals(first["confounding"]) and set(first["confounding"]) == {0, 2.5}
    pd.testing.assert_frame_equal(tt.compare(["mine"]), first)
    assert not main([*command, "replicates=2"])
    second = tt.compare()
    assert second["run_id"].equals(first["run_id"]) and set(second["replicates"]) == {2}
    assert tt.log_run("out/0", "by hand") == tt.log_run("out/0", "by hand") != first["run_id"][0]


@pytest.mark.slow
def test_logging_leaves_the_users_log_file_open(in_tmp):
    script = """
import logging, torchtmle as tt
from shorthand import marginal, registry
logging.basicConfig(filename="mine.log", filemode="w")
assert tt.log_run(marginal(cells=4).fit(registry(), tt.Risk(1)), report=False)
logging.warning("still here")
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), *sys.path])}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    assert "still here" in (in_tmp / "mine.log").read_text()
