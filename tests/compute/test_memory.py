"""The memory check sees the limits that containers, schedulers and shells set."""

import sys

import numpy as np
import psutil
import pytest

import torchtmle as tt
from torchtmle.compute import memory

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")
OWN_USAGE = 50
V2 = "35 24 0:30 / /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """\
33 25 0:28 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
36 25 0:31 / /sys/fs/cgroup/cpu rw shared:14 - cgroup cgroup rw,cpu
37 25 0:32 {top} {place} rw shared:15 - cgroup cgroup rw,memory"""

TREES = {
    "no cgroups": ({}, None),
    "no limit": ({"proc/self/mountinfo": V2, "proc/self/cgroup": "0::/a", "sys/fs/cgroup/a/memory.max": "max"}, None),
    "a container, without /proc": ({"sys/fs/cgroup/memory.max": "1000"}, 1000 - OWN_USAGE),
    "a Slurm job, whose other tasks and cache count": (
        {
            "proc/self/mountinfo": V2,
            "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
            "sys/fs/cgroup/slurm/memory.max": "9000",
            "sys/fs/cgroup/slurm/job_7/memory.max": "1000",
            "sys/fs/cgroup/slurm/job_7/memory.current": "900",
            "sys/fs/cgroup/slurm/job_7/memory.stat": "anon 300\nactive_file 100\ninactive_file 500",
            "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_8/memory.max": "60",
        },
        700,
    ),
    "a throttled service": (
        {"proc/self/mountinfo": V2, "proc/self/cgroup": "0::/unit", "sys/fs/cgroup/unit/memory.high": "800"},
        800 - OWN_USAGE,
    ),
    "a Slurm job under version 1, mounted elsewhere": (
        {
            "proc/self/mountinfo": V1.format(top="/", place="/cgroup/memory"),
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            "cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
            "cgroup/memory/slurm/job_7/memory.limit_in_bytes": "1000",
            "cgroup/memory/slurm/job_7/memory.usage_in_bytes": "500",
            "cgroup/memory/slurm/job_7/memory.stat": "inactive_file 1\ntotal_inactive_file 100",
        },
        600,
    ),
    "a container under version 1": (
        {
            "proc/self/mountinfo": V1.format(top="/docker/abc", place="/sys/fs/cgroup/memory"),
            "proc/self/cgroup": "4:memory:/docker/abc",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000",
        },
        1000 - OWN_USAGE,
    ),
}


@pytest.mark.parametrize("name", TREES)
def test_the_room_in_a_cgroup(tmp_path, name):
    files, room = TREES[name]
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert memory.cgroup_room(OWN_USAGE, tmp_path) == room


def assert_only_small_jobs_pass(limit):
    """About 0.3 GB are left."""
    memory.check_memory(1e8, "A small job", "")
    with pytest.raises(tt.LimitError, match=rf"need about 0.5 GB; 0.3 GB are free .*{limit}.* Ask for less"):
        memory.check_memory(5e8, "A job", "Ask for less.")


@linux_only
def test_a_cgroup_is_named(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda own_usage: 3 * 10**8)
    assert_only_small_jobs_pass("cgroup")


@linux_only
@pytest.mark.parametrize(("kind", "used", "flag"), [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")])
def test_a_ulimit_counts_what_the_process_has_mapped(kind, used, flag):
    process, kind = psutil.Process(), getattr(psutil, kind)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), used) + 3 * 10**8, before[1]))
    try:
        assert_only_small_jobs_pass(f"ulimit {flag}")
    finally:
        process.rlimit(kind, before)


@linux_only
@pytest.mark.parametrize(("variable", "shares"), [("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", 4)])
def test_what_slurm_granted(monkeypatch, variable, shares):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv(variable, str((psutil.Process().memory_info().rss + 3 * 10**8) // 2**20 // shares))
    assert_only_small_jobs_pass("Slurm")


@pytest.mark.slow
def test_a_fit_is_refused_before_any_learner_starts_and_the_advice_makes_it_smaller(monkeypatch):
    class Unreached(tt.learners.MarginalHazard):
        def fit(self, sample):
            raise KeyboardInterrupt

    scenario = tt.simulation.get_scenario("starting_at_visits")
    data, thresholds = scenario.as_data(scenario.sample(2000)), np.linspace(0, 1, 8)
    strategies = [tt.Start(1, when=f"V > {one:.2f}", within=0.25) for one in thresholds]
    monkeypatch.setattr(memory, "available_memory", lambda: 4 * 10**8)
    with pytest.raises(tt.LimitError, match=r"8 strategies.* Fit fewer strategies at once.* Use fewer cells"):
        tt.TMLE(Unreached()).fit(data, tt.Risk(2), strategies)
    for settings, some in (({}, strategies[:2]), ({"cells": 8}, strategies)):
        with pytest.raises(KeyboardInterrupt):
            tt.TMLE(Unreached(), **settings).fit(data, tt.Risk(2), some)
