"""An empty SQLite store to copy, and a real MLflow server behind a gate that can play busy."""

import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from shorthand import free_port, marginal, real, wait_until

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
def server_port(tmp_path_factory, empty_store):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    shutil.copy(empty_store, folder)
    options = ["--host=127.0.0.1", f"--port={port}", "--workers=1", "--backend-store-uri=sqlite:///mlflow.db"]
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", "server", *options],
        cwd=folder,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        start_new_session=True,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(listening)
        yield port
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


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
            connection = http.client.HTTPConnection("127.0.0.1", gate.behind)
            connection.request(self.command, self.path, body, {"Content-Type": self.headers.get("Content-Type", "")})
            reply = connection.getresponse()
            if status == 200:
                status, content = reply.status, reply.read()
            connection.close()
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
def gate(server_port, monkeypatch):
    """`replies` maps a part of an endpoint to its next statuses; `fetched` names the runs that searches returned."""
    monkeypatch.setattr(store, "FIRST_PAUSE", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.behind, server.replies, server.fetched, server.credentials = server_port, {}, [], set()
        server.uri = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
