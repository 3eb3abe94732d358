"""An empty SQLite store to copy, and MLflow's real server application behind a gate that can play busy."""

import json
import os
import shutil
import threading
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import pytest
from shorthand import marginal, real

import torchtmle as tt
from torchtmle.tracking import store
from torchtmle.tracking.address import Address
from torchtmle.tracking.store import opened


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """MLflow takes seconds to make its tables."""
    address = Address.of(None, tmp_path_factory.mktemp("empty"))
    with opened(address):
        return address.file


@pytest.fixture
def project(in_tmp, empty_store):
    shutil.copy(empty_store, in_tmp)
    return in_tmp


@pytest.fixture(scope="session")
def result():
    return marginal(cells=4).fit(tt.SurvivalData(real("pbc"), covariates=["age"]), tt.Risk(1826, causes=1))


@pytest.fixture(scope="session")
def mlflow_app(tmp_path_factory, empty_store):
    """MLflow's web application, and its settings. A process of its own would import MLflow twice more."""
    import mlflow
    from mlflow import server

    folder = tmp_path_factory.mktemp("server")
    settings = {
        server.BACKEND_STORE_URI_ENV_VAR: f"sqlite:///{shutil.copy(empty_store, folder)}",
        server.ARTIFACT_ROOT_ENV_VAR: "mlflow-artifacts:/",
        server.ARTIFACTS_DESTINATION_ENV_VAR: str(folder / "artifacts"),
        server.SERVE_ARTIFACTS_ENV_VAR: "true",
    }
    # The server's dependencies warn of their own deprecations as they load.
    with mock.patch.dict(os.environ, settings), warnings.catch_warnings(action="ignore"):
        # The first request opens the store, and makes it the default of the whole process.
        reply = server.app.test_client().post("/api/2.0/mlflow/runs/search", json={"experiment_ids": ["0"]})
        assert reply.status_code == 200
        mlflow.set_tracking_uri(None)
    return server.app, settings


class Relay(BaseHTTPRequestHandler):
    """Hands a request on to MLflow, unless the gate has a status waiting for that endpoint."""

    def relay(self):
        gate, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        gate.credentials.add(self.headers.get("Authorization"))
        waiting = next((statuses for part, statuses in gate.replies.items() if part in self.path and statuses), None)
        status = waiting.pop(0) if waiting else 200
        content = f"Refused Authorization: {self.headers.get('Authorization')}".encode()
        # A gateway's timeout comes after the server has done the work.
        if status in (200, 504):
            request = {"method": self.command, "data": body, "content_type": self.headers.get("Content-Type")}
            with gate.behind.test_client().open(self.path, **request) as reply:
                if status == 200:
                    status, content = reply.status_code, reply.data
        if self.path.endswith("runs/search") and status == 200:
            gate.fetched += [run["info"]["run_name"] for run in json.loads(content).get("runs", [])]
        self.send_response(status)
        if status == 503:
            self.send_header("Retry-After", "3600")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = relay

    def log_message(self, *_):
        pass


@pytest.fixture
def gate(mlflow_app, monkeypatch):
    """`replies` maps a part of an endpoint to its next statuses; `fetched` names the runs that searches returned."""
    monkeypatch.setattr(store, "FIRST_PAUSE", 0.01)
    app, settings = mlflow_app
    with mock.patch.dict(os.environ, settings), ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.behind, server.replies, server.fetched, server.credentials = app, {}, [], set()
        server.uri = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
