"""Where the store is, what happens when it cannot be had, and what an earlier release left in it."""

import io
import json
import os
import shutil
import socket
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from logged_runs import QUICK, logged
from shorthand import DATA

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.tracking import store
from torchtmle.tracking.address import Address

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_a_project_that_was_moved_or_copied_keeps_to_its_new_folder(carry, in_tmp, empty_store, result, monkeypatch):
    old, new = in_tmp / "Trial%20A", in_tmp / "Ann's #2"
    old.mkdir()
    shutil.copy(empty_store, old)
    monkeypatch.chdir(old)
    first = tt.log_run(result, report=False)
    carry(old, new)
    monkeypatch.chdir(new)
    before = set(old.rglob("*"))
    assert set(tt.compare()["run_id"]) == {first}
    second = tt.log_run(result, report=False)
    assert (
        set(tt.compare()["run_id"]) == {first, second} == {path.name for path in (new / "mlruns/torchtmle").iterdir()}
    )
    assert set(old.rglob("*")) == before and set(in_tmp.iterdir()) <= {old, new}


def test_a_store_that_moved_without_its_artifacts_still_finds_them(project, result):
    run_id = tt.log_run(result, report=False)
    (project / "apart").mkdir()
    shutil.move("mlflow.db", "apart")
    assert set(tt.compare(tracking_uri="sqlite:///apart/mlflow.db")["run_id"]) == {run_id}


def test_a_question_mark_in_the_path_is_part_of_it(in_tmp, empty_store, result):
    import sqlalchemy

    (in_tmp / "why?").mkdir()
    shutil.copy(empty_store, in_tmp / "why?")
    uri = f"sqlite:///{in_tmp}/why?/mlflow.db"
    if sqlalchemy.__version__.startswith("2.0"):
        with pytest.warns(tt.TorchTMLEWarning, match="Install 2.1"):
            tt.log_run(result, tracking_uri=uri, report=False)
    else:
        assert {tt.log_run(result, tracking_uri=uri, report=False)} == set(tt.compare(tracking_uri=uri)["run_id"])
    assert [path.name for path in in_tmp.iterdir()] == ["why?"]


def test_an_address_may_be_typed_with_or_without_escapes(in_tmp, monkeypatch):
    (in_tmp / "a b").mkdir()
    (in_tmp / "c%20d").mkdir()
    assert Address.of("sqlite:///a%20b/x.db?timeout=9") == Address("?timeout=9", in_tmp / "a b/x.db")
    assert Address.of("sqlite:///c%20d/x.db").file == in_tmp / "c%20d/x.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "https://ann:hunter2@host")
    assert Address.of("https://***@host").uri == "https://ann:hunter2@host"


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        ("locked", "is locked"),
        ("damaged", "not a database"),
        ("unreachable", "refused"),
        ("database down", "unable to open"),
        ("masked", "whole address"),
    ],
)
def test_mlflow_trouble_costs_no_result_and_no_wait(trouble, reason, in_tmp, capsys, monkeypatch):
    monkeypatch.setattr(store, "DATABASE_WAIT", 0.01)
    monkeypatch.setattr("time.sleep", lambda seconds: pytest.fail("waited") if seconds else None)
    with closing(sqlite3.connect("mlflow.db")) as connection, socket.socket() as silent:
        # A port that this test holds, but does not listen on.
        silent.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{silent.getsockname()[1]}"
        uris = {"unreachable": f"http://ann:hunter2@{host}/?key=hunter3", "masked": f"http://***@{host}"}
        uris["database down"] = f"sqlite+pysqlite:///{in_tmp}/absent/runs.db"
        if trouble == "locked":
            connection.execute("BEGIN EXCLUSIVE")
        elif trouble == "damaged":
            (in_tmp / "mlflow.db").write_text("no database" * 100)
        else:
            monkeypatch.setenv("MLFLOW_TRACKING_URI", uris[trouble])
        assert main(["fit", *QUICK, "output_dir=out"]) == 0
    shown = capsys.readouterr()
    (warning,) = shown.err.splitlines()
    assert "MLflow could not be used" in warning and reason in warning and "hunter" not in warning
    assert shown.out.endswith("Written to out\n") and tt.load("out/result.zip").converged


def test_on_databricks_the_experiment_is_a_path_in_the_workspace(project, result, monkeypatch):
    import mlflow

    class Workspace(mlflow.MlflowClient):
        def __init__(self, _):
            super().__init__(f"sqlite:///{project / 'mlflow.db'}")

        def create_experiment(self, name, _, tags):
            assert name.startswith("/"), "an experiment's name must be an absolute path"
            return super().create_experiment(name, (project / "artifacts").as_uri(), tags)

    monkeypatch.setattr(mlflow, "MlflowClient", Workspace)
    run_id = tt.log_run(result, tracking_uri="databricks://profile", report=False)
    assert set(tt.compare(tracking_uri="databricks")["run_id"]) == {run_id}
    assert len(logged(experiment="/Shared/torchtmle")) == 1
    assert Address.of("databricks").experiment_name("/Users/ann/trial") == "/Users/ann/trial"


def test_the_runs_of_version_1_open_whole(project, result, capsys):
    from mlflow.entities import Metric, Param

    with zipfile.ZipFile(DATA / "version_1" / "mlflow.zip") as archive:
        archive.extractall("stored")
    records, ids = json.loads((project / "stored/runs.json").read_text()), {}
    with store.opened(Address.of()) as client:
        experiment = client.create_experiment("torchtmle", (project / "mlruns/torchtmle").as_uri())
        for record in records:
            tags = {key: ids.get(value, value) for key, value in record["tags"]}
            run = ids[record["id"]] = client.create_run(experiment, record["start"], tags).info.run_id
            metrics = [Metric(key, value, record["start"], step) for key, value, step in record["metrics"]]
            client.log_batch(run, metrics, [Param(*pair) for pair in record["params"]])
            client.log_artifacts(run, f"stored/{record['id']}")
            client.set_terminated(run, record["status"])

    for record, name in zip(records, ["estimates.csv", "summary.csv"], strict=False):
        opened = tt.compare([record["name"]]).drop(columns=["run", "run_id", "data"])
        then = pd.read_csv(project / "stored" / record["id"] / name)
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(opened.to_csv(index=False))), then)
    child = records[2]
    assert dict(one[:2] for one in child["metrics"])["bias"] in tt.compare([child["name"]])["bias"].tolist()
    tt.log_run(result, "today", report=False)
    assert main(["compare"]) == 0 and "pbc cox" in (shown := capsys.readouterr().out) and "today" in shown


def test_reading_changes_nothing_and_writing_only_our_own_experiments(project, result, monkeypatch):
    theirs = "file:///not/mounted/mlruns/theirs"
    with store.opened(Address.of()) as client:
        client.create_run(client.create_experiment("theirs", theirs))
    monkeypatch.delenv("MLFLOW_DISABLE_TELEMETRY")
    environment = dict(os.environ)
    tt.log_run(result, report=False)
    monkeypatch.chdir(shutil.copytree(project, project / "copy", ignore=shutil.ignore_patterns("*.lock")))
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert len(tt.compare())
    assert before == {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    tt.log_run(result, report=False)
    with store.opened(Address.of()) as client:
        assert client.get_experiment_by_name("theirs").artifact_location == theirs
    assert dict(os.environ) == environment


def test_a_store_that_was_deleted_is_made_anew(project, result, empty_store, monkeypatch):
    monkeypatch.setattr(store, "_create", lambda file: shutil.copy(empty_store, file))
    tt.log_run(result, report=False)
    tt.compare()
    Path("mlflow.db").unlink()
    assert {tt.log_run(result, report=False)} == set(tt.compare()["run_id"])


@pytest.mark.parametrize("setting", ["POOL_SIZE", "MAX_OVERFLOW"])
def test_a_user_may_size_the_pool_of_connections(setting, project, result, monkeypatch):
    monkeypatch.setenv(f"MLFLOW_SQLALCHEMYSTORE_{setting}", "3")
    assert {tt.log_run(result, report=False)} == set(tt.compare()["run_id"])
