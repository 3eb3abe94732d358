"""A real MLflow server on loopback: secrets, a busy server, and what `compare` asks for."""

import base64
import zipfile

import pytest
from logged_runs import QUICK, logged, statuses

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.tracking import comparison, store

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]


def test_a_password_reaches_the_server_and_nothing_else(gate, in_tmp, capsys):
    uri = gate.uri.replace("//", "//ann:hunter2@")
    options = ["report=true", "hydra.output_subdir=.hydra", "hydra/job_logging=default", "output_dir=out"]
    assert main(["fit", *QUICK, f"mlflow.tracking_uri={uri}", "mlflow.experiment=secret", *options]) == 0
    assert gate.credentials == {f"Basic {base64.b64encode(b'ann:hunter2').decode()}"}
    table = tt.compare(tracking_uri=uri, experiment="secret")
    assert table["estimate"][0] == tt.load("out/result.zip").summary()["estimate"][0]
    ((run, artifacts),) = logged(gate.uri, "secret")
    assert "report.html" in artifacts and "http://***@127.0.0.1" in run.data.tags["command"]
    with zipfile.ZipFile("out/result.zip") as archive:
        texts = [str(run.to_dictionary()), *capsys.readouterr(), archive.read("manifest.json").decode()]
    files = [path for path in in_tmp.rglob("*") if path.is_file()]
    assert {"overrides.yaml", "launch.log", "config.yaml"} <= {path.name for path in files}
    assert not any("hunter2" in text for text in texts + [path.read_text(errors="ignore") for path in files])
    assert not (in_tmp / "mlflow.db").exists()


def test_a_refusal_that_quotes_the_credentials_is_masked(gate, result):
    gate.replies["get-by-name"] = [401, 401]
    uri = gate.uri.replace("//", "//ann:hunter2@")
    with pytest.warns(tt.TorchTMLEWarning, match="401.*Nothing was logged") as caught:
        assert tt.log_run(result, tracking_uri=uri, report=False) is None
    with pytest.raises(tt.ConfigError, match="401") as raised:
        tt.compare(tracking_uri=uri)
    told = f"{caught[0].message} {raised.value}"
    assert "hunter2" not in told and base64.b64encode(b"ann:hunter2").decode() not in told
    assert raised.value.__suppress_context__


def test_a_busy_server_is_tried_again_sooner_than_it_asks(gate, result):
    gate.replies |= {part: [429, 429, 503, 429, 502] for part in ("by-name", "log-batch", "estimates.csv", "update")}
    gate.replies["runs/create"] = [504]
    run_id = tt.log_run(result, tracking_uri=gate.uri, experiment="busy", report=False)
    assert not any(gate.replies.values()) and sorted(statuses(gate.uri, "busy")) == ["FAILED", "FINISHED"]
    gate.replies["runs/search"] = [429] * 3
    assert set(tt.compare(tracking_uri=gate.uri, experiment="busy")["run_id"]) == {run_id}


def test_a_run_whose_logging_broke_off_is_marked_failed(gate, result, monkeypatch):
    monkeypatch.setattr(store, "WHILE_BUSY", 0.1)
    gate.replies["table.json"] = [429] * 1000
    with pytest.warns(tt.TorchTMLEWarning, match="429.*is incomplete"):
        assert tt.log_run(result, tracking_uri=gate.uri, experiment="broken", report=False) is None
    assert statuses(gate.uri, "broken") == ["FAILED"]


def test_compare_fetches_only_the_runs_that_it_shows(gate, result, monkeypatch):
    where = {"tracking_uri": gate.uri, "experiment": "many"}
    names = ["a", """Ann's "b" 5%""", "a", "c"]
    ids = [tt.log_run(result, name, report=False, **where) for name in names]
    monkeypatch.setattr(comparison, "_PAGE", 1)
    for asked, shown in [
        ({"last": 1}, [3]),
        ({"last": 3}, [1, 2, 3]),
        ({"runs": "a"}, [0, 2]),
        ({"runs": [names[1]]}, [1]),
    ]:
        gate.fetched.clear()
        assert tt.compare(**asked, **where)["run_id"].unique().tolist() == [ids[place] for place in shown]
        assert set(gate.fetched) == {names[place] for place in shown} and len(gate.fetched) <= len(shown) + 1


def test_inside_your_own_run_a_server_that_fails_gives_a_masked_warning(gate, result):
    import mlflow

    mlflow.set_tracking_uri(gate.uri.replace("//", "//ann:hunter2@"))
    try:
        with mlflow.start_run():
            gate.replies["runs/get"] = [401]
            with pytest.warns(tt.TorchTMLEWarning, match="Nothing was logged") as caught:
                assert tt.log_run(result, report=False) is None
    finally:
        mlflow.set_tracking_uri(None)
    assert "hunter2" not in str(caught[0].message)
