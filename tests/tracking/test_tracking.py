"""What the command line logs, in a real SQLite store."""

import os
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest
from logged_runs import QUICK, logged, statuses
from shorthand import real, row, wait_until

import torchtmle as tt
from torchtmle.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("project")]
PARALLEL = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


def test_a_fit_is_logged_without_subject_level_data_unless_asked():
    assert (
        main(["fit", *QUICK, "learners=cox", "cross_fit=true", "data.covariates=[age]", "report=true", "output_dir=a"])
        == 0
    )
    assert main(["fit", *QUICK, "mlflow.log_subject_data=true", "mlflow.run_name=second"]) == 0
    (run, artifacts), (second, more) = logged()
    expected = row(tt.load("a/result.zip").summary(), cause=1, time=1826, scale="difference")
    assert run.data.metrics["risk/cause_1/time_1826/1_vs_0/difference/estimate"] == pytest.approx(expected["estimate"])
    assert {"trace/criterion", "learners/event_1/proportional/loss"} <= set(run.data.metrics)
    assert run.info.status == "FINISHED" and run.data.params["folds"] == "5"
    assert len(run.data.tags["data.fingerprint"]) == 16 and run.data.tags["version.torchtmle"] == tt.__version__
    assert artifacts == {"config.yaml", "diagnostics", "estimates.csv", "exhibits", "report.html", "table.json"}
    assert "result.zip" in more and second.info.run_name == "second"


def test_awkward_labels_reach_mlflow_and_come_back_as_text(in_tmp):
    labels = {0: "=a [$5]/../x", 1: "=a [$5]/../x?"}
    real("pbc").assign(treatment=lambda f: f["treatment"].map(labels)).to_csv("trial.csv", index=False)
    assert main(["fit", *QUICK, "data=file", "data.path=trial.csv", "estimand.times=[1826]", "output_dir=out"]) == 0
    assert sum(name.endswith("mean/estimate") for name in logged()[0][0].data.metrics) == 4
    assert set(tt.compare()["intervention"]) == set(labels.values())
    assert set(pd.read_csv("out/estimates.csv")["intervention"]) == {f"'{label}" for label in labels.values()}


def test_failed_and_interrupted_runs_are_marked(monkeypatch):
    assert main(["fit", *QUICK, "estimand.times=[9999]"]) == 2
    monkeypatch.setattr(tt.TMLE, "fit", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    assert main(["fit", *QUICK]) == 130
    assert statuses() == ["FAILED", "KILLED"]


@pytest.mark.validation
def test_a_parallel_sweep_writes_to_one_new_store_and_is_compared(in_tmp, capsys):
    (in_tmp / "mlflow.db").unlink()
    sweep = [*PARALLEL, *QUICK[1:], "cross_fit=true", "folds=2", "learners=cox,marginal", "seed=0,1"]
    subprocess.run([sys.executable, "-m", "torchtmle", "fit", *sweep, "output_dir=sweep"], check=True)
    assert statuses() == ["FINISHED"] * 4
    assert main(["compare", "output_dir=all"]) == 0 and (in_tmp / "all/comparison.png").stat().st_size > 10_000
    assert "pbc marginal seed=1" in capsys.readouterr().out
    chosen = tt.compare(["pbc cox"]).query("run == 'pbc cox seed=1'")
    assert chosen["estimate"].tolist() == pytest.approx(
        pd.read_csv("sweep/1/estimates.csv")["estimate"].tolist(), nan_ok=True
    )
    assert tt.compare(last=2)["run_id"].nunique() == 2
    with pytest.raises(tt.ConfigError, match="Did you mean 'pbc cox'"):
        tt.compare(["pbc cx"])


def test_a_study_has_a_parent_and_a_child_for_each_setting(capsys):
    assert main(["study", "replicates=2", "sizes=[150,200]", "workers=1", "output_dir=out"]) == 0
    (parent, artifacts), *children = logged()
    assert {"summary.csv", "summary.png", "failures.csv"} <= artifacts and len(children) == 6
    assert {child.data.tags["mlflow.parentRunId"] for child, _ in children} == {parent.info.run_id}
    (child,) = (run for run, _ in children if run.info.run_name == "cox_tmle registry n=200")
    expected = row(pd.read_csv("out/summary.csv"), n=200, estimator="cox_tmle", cause=1, scale="difference")["bias"]
    assert child.data.metrics["bias"] == child.data.metrics["risk/cause_1/time_2/1_vs_0/difference/bias"]
    assert child.data.metrics["bias"] == pytest.approx(expected)
    capsys.readouterr()
    assert main(["compare"]) == 0 and f"{expected:.4f}" in capsys.readouterr().out


@pytest.mark.validation
def test_sigterm_to_a_parallel_sweep_leaves_no_worker_and_no_running_run(project):
    (project / "mine").mkdir()
    (project / "mine/own.yaml").write_text("defaults: [fit, _self_]\nmlflow: {tracking_uri: 'sqlite:///moved.db'}\n")
    (project / "mlflow.db").rename("moved.db")
    (project / "stuck.py").write_text(
        "import os, time\nfrom torchtmle.learners import MarginalHazard\n"
        "class Stuck(MarginalHazard):\n"
        "    def fit(self, *_, **__):\n"
        "        open(f'{os.getpid()}.pid', 'w').close()\n"
        "        time.sleep(600)\n"
    )
    own = ["--config-dir=mine", "--config-name=own", "learners.event.marginal._target_=stuck.Stuck", "seed=0,1,2"]
    with subprocess.Popen(
        [sys.executable, "-m", "torchtmle", "fit", *PARALLEL, *QUICK, *own], start_new_session=True
    ) as sweep:
        try:
            wait_until(lambda: len(list(project.glob("*.pid"))) == 2, 300)
            sweep.terminate()
            assert sweep.wait(120) == 130
        finally:
            if sweep.poll() is None:
                os.killpg(sweep.pid, signal.SIGKILL)
    assert not any(psutil.pid_exists(int(path.stem)) for path in project.glob("*.pid"))
    assert statuses("sqlite:///moved.db") == ["KILLED", "KILLED"]


def test_a_sweep_that_changes_folder_keeps_its_results_and_its_store(project, capsys):
    real("pbc").to_csv("trial.csv", index=False)
    options = ["data=file", "data.path=trial.csv", "mlflow.experiment=2024", "mlflow.run_name=202401"]
    assert main(["fit", "-m", *QUICK, *options, "hydra.job.chdir=true", "output_dir=out"]) == 0
    assert f"Written to {project / 'out/0'};" in capsys.readouterr().out and tt.load("out/0/result.zip").converged
    assert main(["compare", "runs=202401", "mlflow.experiment=2024", "output_dir=1.10"]) == 0
    assert set(pd.read_csv("1.10/comparison.csv")["run"]) == {202401}
