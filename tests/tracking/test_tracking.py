"""MLflow: a real SQLite store, and a real server on loopback."""

import os
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing

import pandas as pd
import pytest
from shorthand import free_port, real, row, wait_until

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.tracking.store import opened, tracking_address

QUICK = ["learners=cox", "report=false", "sensitivity=false", "progress=false"]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]


def logged(address=None):
    """Each run, oldest first, with the names of its artifacts."""
    with opened(tracking_address(address)) as client:
        runs = client.search_runs([client.get_experiment_by_name("torchtmle").experiment_id])[::-1]
        return [(run, {item.path for item in client.list_artifacts(run.info.run_id)}) for run in runs]


def test_a_fit_is_logged_without_subject_level_data_unless_asked():
    assert main(["fit", *QUICK, "report=true", "output_dir=a"]) == 0
    assert main(["fit", *QUICK, "mlflow.log_subject_data=true", "mlflow.run_name=second"]) == 0
    (run, artifacts), (second, more) = logged()
    expected = row(tt.load("a/result.zip").summary(), cause=1, time=730, scale="difference")
    assert run.data.metrics["risk/cause_1/time_730/1_vs_0/difference/estimate"] == pytest.approx(expected["estimate"])
    assert {"trace/criterion", "learners/event_1/proportional/loss"} <= set(run.data.metrics)
    assert run.info.status == "FINISHED" and run.data.params["folds"] == "5"
    assert len(run.data.tags["data.fingerprint"]) == 16 and run.data.tags["version.torchtmle"] == tt.__version__
    assert artifacts == {"config.yaml", "diagnostics", "estimates.csv", "report.html", "table.json"}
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
    assert [run.info.status for run, _ in logged()] == ["FAILED", "KILLED"]


@pytest.mark.parametrize("trouble", ["locked", "damaged", "unreachable"])
def test_mlflow_trouble_costs_no_result(trouble, in_tmp, capsys, monkeypatch):
    with closing(sqlite3.connect("mlflow.db")) as connection, socket.socket() as silent:
        if trouble == "locked":
            connection.execute("BEGIN EXCLUSIVE")
        elif trouble == "damaged":
            (in_tmp / "mlflow.db").write_text("not a database" * 100)
        else:
            # A port that this test holds, but does not listen on.
            silent.bind(("127.0.0.1", 0))
            monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert main(["fit", *QUICK, "output_dir=out"]) == 0
    assert capsys.readouterr().err.count("MLflow could not be used") == 1 and tt.load("out/result.zip").converged


def test_a_parallel_sweep_writes_to_one_new_store_and_is_compared(in_tmp, capsys):
    sweep = ["-m", *QUICK[1:], "learners=cox,marginal", "seed=0,1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    subprocess.run([sys.executable, "-m", "torchtmle", "fit", *sweep, "output_dir=sweep"], check=True)
    assert [run.info.status for run, _ in logged()] == ["FINISHED"] * 4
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
    assert main(["study", "replicates=3", "sizes=[150,200]", "workers=1", "output_dir=out"]) == 0
    (parent, artifacts), *children = logged()
    assert {"summary.csv", "summary.png", "failures.csv"} <= artifacts and len(children) == 6
    assert {child.data.tags["mlflow.parentRunId"] for child, _ in children} == {parent.info.run_id}
    (child,) = (run for run, _ in children if run.info.run_name == "cox_tmle registry n=200")
    expected = row(pd.read_csv("out/summary.csv"), n=200, estimator="cox_tmle", cause=1, scale="difference")["bias"]
    assert child.data.metrics["bias"] == child.data.metrics["risk/cause_1/time_2/1_vs_0/difference/bias"]
    assert child.data.metrics["bias"] == pytest.approx(expected)
    capsys.readouterr()
    assert main(["compare"]) == 0 and f"{expected:.4f}" in capsys.readouterr().out


def test_a_tracking_server(in_tmp):
    port = free_port()
    options = [
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--workers",
        "1",
        "--backend-store-uri",
        "sqlite:///server.db",
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    command = [sys.executable, "-m", "mlflow", "server", *options]
    server = subprocess.Popen(command, env=environment, start_new_session=True, **quiet)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(listening)
        address = f"http://127.0.0.1:{port}"
        assert main(["fit", *QUICK, f"mlflow.tracking_uri={address}", "output_dir=out"]) == 0
        assert tt.compare(tracking_uri=address)["estimate"][0] == tt.load("out/result.zip").summary()["estimate"][0]
        assert not (in_tmp / "mlflow.db").exists()
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
