"""Every example in the README and the manual does what it claims, and the reference leaves nothing out."""

import os
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import claims
import dask
import matplotlib.pyplot as plt
import pytest
import yaml
from shorthand import ROOT, real

import torchtmle as tt
from torchtmle.cli.keys import CONFIG_DIR
from torchtmle.cli.main import main
from torchtmle.inference.flags import ADVICE

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_PAGES = ["guide.md", "studies.md"]
# These set up or time the project itself; CI runs the first kind directly.
NOT_RUN_HERE = ("make ", "pip ", "source ", "python experiments/")


def examples(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def analyst(in_tmp, monkeypatch):
    """The guide's file, and a Slurm that runs its jobs here, on loopback."""
    frame = real("pbc").rename(columns={"time": "days", "event": "status", "treatment": "arm"})
    frame["status"] = frame["status"].map({0: "alive", 1: "death", 2: "transplant"})
    frame.assign(arm=frame["arm"].map({0: "placebo", 1: "drug"})).to_csv("trial.csv", index=False)
    scripts = {
        "sbatch": 'bash -c "$(cat "$1")" > /dev/null 2>&1 &\necho "Submitted batch job $!"',
        "scancel": 'kill "$1" 2> /dev/null; true',
    }
    for name, body in scripts.items():
        (in_tmp / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (in_tmp / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{in_tmp}{os.pathsep}{os.environ['PATH']}")
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = ["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"]
    with dask.config.set({"jobqueue.slurm.scheduler-options": local, "jobqueue.slurm.worker-extra-args": worker}):
        yield in_tmp
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.validation] if page.name in LONG_PAGES else [])
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_do_what_they_claim(page, analyst, capsys):
    namespace, done = {"__name__": "example"}, claims.Done()
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            done.blocks.append(SimpleNamespace(**namespace))
        elif language == "yaml":
            (analyst / "my_conf/experiment").mkdir(parents=True)
            (analyst / "my_conf/experiment/mine.yaml").write_text(code)
        elif language != "r":
            assert language == "sh"
            for line in code.replace("\\\n", " ").splitlines():
                if not line.startswith(NOT_RUN_HERE):
                    program, *arguments = shlex.split(line, comments=True)
                    assert program == "torchtmle" and main(arguments) == 0, line
                    written = re.findall(r"^Written to ([^\s;]*[^\s;.])", capsys.readouterr().out, re.M)
                    done.folders += map(Path, written)
    assert all(value.converged for value in namespace.values() if isinstance(value, tt.Result))
    if done.blocks or done.folders:
        getattr(claims, page.stem.lower().replace("-", "_"))(done)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_manual_names_every_public_name_key_and_flag():
    reference, guide = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("reference.md", "guide.md"))
    names = [name for module in (tt, tt.learners, tt.plots, tt.simulation) for name in module.__all__]
    keys = [
        key for name in ("fit", "study", "compare") for key in yaml.safe_load((CONFIG_DIR / f"{name}.yaml").read_text())
    ]
    missing = {name for name in names + keys if not re.search(rf"[`.]{name}[`.]", reference)}
    assert missing == {"__version__", "defaults"}
    assert all(f"`{flag.split(':')[0]}`" in guide for flag in ADVICE)
