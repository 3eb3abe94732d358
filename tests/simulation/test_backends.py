"""Workers and schedulers that die, on local processes and on a real Dask cluster."""

import os
import subprocess
import sys
import types
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import distributed
import joblib
import pandas as pd
import pytest
from own_estimators import killing_once
from shorthand import free_port, marginal
from simulators import doses

import torchtmle as tt
from torchtmle.simulation import Study, backends
from torchtmle.simulation.store import Replicate

HERE = Path(__file__).parent
pytestmark = pytest.mark.usefixtures("rough_truth")


def run(folder, estimator=None, victim=None, **options):
    estimators = {"own": estimator or partial(killing_once, victim, folder / "trigger")}
    study = Study(["paper"], [100], estimators, replicates=4)
    return study.run(folder / "study", **{"workers": 1, "progress": False} | options).drop(columns="seconds")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, rough_truth):
    table = run(tmp_path_factory.mktemp("undisturbed"))
    assert set(table["replicates"]) == {4} and set(table["failures"]) == {0}
    return table


@pytest.fixture
def armed(tmp_path):
    (tmp_path / "trigger").touch()
    yield tmp_path
    assert not (tmp_path / "trigger").exists()


@contextmanager
def dask_cluster(folder):
    """The address and process of a scheduler with two workers. It gives a task up with the first worker that dies."""
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    start = partial(subprocess.Popen, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    strict = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with_modules = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [HERE, *HERE.parents[:2]]))}
    worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny", "--local-directory", folder]
    processes = [start([*dask, "scheduler", *local, "--port", str(port)], env=strict)]
    processes += [start(worker, env=with_modules) for _ in range(2)]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_local_worker_that_is_killed_changes_nothing(armed, undisturbed):
    pd.testing.assert_frame_equal(run(armed, workers=2), undisturbed, check_exact=True)


def assert_work_is_sent_once(address):
    sizes, submit = [], distributed.Client.submit

    def measured(client, function, *arguments, **options):
        sizes.append(sum(len(one) for one in arguments if isinstance(one, bytes)))
        return submit(client, function, *arguments, **options)

    load, pending = bytes(10**6), [Replicate("paper", 4, number) for number in range(5)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(distributed.Client, "submit", measured)
        assert [size for _, size in backends.run(lambda _: len(load), pending, scheduler=address)] == [10**6] * 5
    assert 10**6 < sum(sizes) < 2 * 10**6


def assert_a_simulator_and_kept_numbers_travel(folder, address):
    scenario = tt.simulation.Scenario.from_function("mine", doses, [1.0], draws=1000)
    study = Study([scenario], [100], {"one": marginal()}, replicates=2, keep=lambda x: {"cells": x.config["cells"]})
    study.run(folder / "there", scheduler=address, progress=False)
    study.run(folder / "here", workers=1, progress=False)
    there, here = (tt.simulation.read_replicates(folder / name) for name in ("there", "here"))
    assert there.equals(here) and there["cells"].notna().all()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_lacks_a_module_and_loses_its_scheduler(armed, undisturbed, monkeypatch):
    """One cluster serves every check, in the order in which they use it up."""
    with dask_cluster(armed) as (address, scheduler):
        assert_work_is_sent_once(address)
        pd.testing.assert_frame_equal(run(armed, scheduler=address), undisturbed, check_exact=True)
        with distributed.Client(address) as client:
            assert len(client.nthreads()) == 1
            assert not client.run_on_scheduler(lambda: "torchtmle" in sys.modules)

        assert_a_simulator_and_kept_numbers_travel(armed, address)

        only_here = types.ModuleType("only_here")
        exec("def estimate(data, estimands, seed): ...", vars(only_here))
        monkeypatch.setitem(sys.modules, "only_here", only_here)
        with pytest.raises(tt.ConfigError, match=r"worker cannot load .*only_here"):
            run(armed / "missing", only_here.estimate, scheduler=address)

        (cut := armed / "cut").mkdir()
        (cut / "trigger").touch()
        monkeypatch.setattr(backends, "SECONDS_TO_CONNECT", 2)
        with pytest.raises(tt.TorchTMLEError, match=r"scheduler .* was lost.* same output_dir"):
            run(cut, victim=scheduler.pid, scheduler=address)
    pd.testing.assert_frame_equal(run(cut, victim=scheduler.pid), undisturbed, check_exact=True)


@pytest.mark.parametrize(("deadly", "finished"), [({0}, 9), ({4, 9}, 8), (set(range(10)), 0)])
def test_a_replicate_that_kills_every_worker_is_named_once_the_others_are_done(deadly, finished):
    tried, done = [], []

    def attempt(replicates):
        for replicate in replicates:
            tried.append(replicate.number)
            if replicate.number in deadly:
                return
            yield replicate, {}

    with pytest.raises(tt.TorchTMLEError, match=rf"replicate {min(deadly)} of 'paper' with n=50"):
        done.extend(backends._with_retries(attempt, [Replicate("paper", 50, number) for number in range(10)], 2))
    assert len(done) == len({replicate for replicate, _ in done}) == finished
    assert tried.count(min(deadly)) >= 3 and len(tried) < 25


@pytest.mark.slow
def test_within_another_pools_worker_the_workers_are_still_processes():
    def workers_of_one():
        finished = backends.run(lambda _: os.getpid(), [Replicate("paper", 4, k) for k in range(2)], 2)
        return os.getpid(), {worker for _, worker in finished}

    ((own, workers),) = joblib.Parallel(2, backend="loky")([joblib.delayed(workers_of_one)()])
    assert workers and own not in workers
