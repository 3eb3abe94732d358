"""Speed and memory of torchtmle, beside whichever peers are installed. docs/performance.md has the method.

python experiments/benchmark.py [PART ...] [--pytmle-python PATH] [--pyseqtarget-python PATH] [--grf-rscript PATH]
    [--earlier CHECKOUT] [--output FILE] [--quick]
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import modifiers
import numpy as np
import pandas as pd
from fit_job import TIMES, registry
from hal_job import ExpandedProblem
from recording import HERE, commit

import torchtmle as tt
from torchtmle.learners import HazardSample, PoissonHAL
from torchtmle.simulation import get_scenario
from torchtmle.simulation.with_visits import MarkerScenario, drifting_marker

Rows = Iterator[tuple[str, float, str]]


def importing_from(checkout: Path | None) -> dict[str, str]:
    """The environment of a process that takes torchtmle from `checkout`."""
    return dict(os.environ) | ({} if checkout is None else {"PYTHONPATH": str(checkout.resolve())})


def measured(*command: Any, cwd: Path | None = None, checkout: Path | None = None) -> dict[str, Any]:
    """The JSON that a fresh process prints last."""
    arguments = [str(part) for part in command]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=cwd, env=importing_from(checkout))
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def succeeds(*command: str) -> bool:
    return shutil.which(command[0]) is not None and subprocess.run(command, capture_output=True).returncode == 0


def largest_gap(run: dict[str, Any], standard: dict[str, Any]) -> float:
    """Between the estimates of two fits, in the standard errors of the second."""
    return float((np.abs(np.subtract(run["estimates"], standard["estimates"])) / standard["se"]).max())


def switching(visits: int) -> MarkerScenario:
    """The scenario `switching` without drop-out. It has that many visits, and about as many switches in all."""
    usual, days = drifting_marker(dropout=(1e-12, 0.0)), np.linspace(0, TIMES[-1], visits, endpoint=False)[1:]
    disease = replace(usual, deviation=lambda *history: usual.deviation(*history) * 3 / len(days))
    return MarkerScenario("switching", disease, days)


@dataclass
class Benchmark:
    """Each part yields rows of what was measured, its value and its unit."""

    scratch: Path
    pytmle_python: str
    pyseqtarget_python: str
    grf_rscript: str
    checkout: Path | None
    quick: bool

    def size(self, n: int) -> int:
        return max(300, n // 100) if self.quick else n

    def ours(
        self, learners: str, n: int, checkout: Path | None = None, repeats: int = 3, **options: Any
    ) -> dict[str, Any]:
        """The median of `repeats` fresh processes, or one run of a large job."""
        job = json.dumps({"learners": learners, "n": self.size(n), **options})
        repeats = 1 if n * options.get("visits", 1) > 20_000 or self.quick else repeats
        runs = [measured(sys.executable, HERE / "fit_job.py", job, checkout=checkout) for _ in range(repeats)]
        return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]

    def written(self, sample: pd.DataFrame) -> str:
        sample.to_csv(self.scratch / "sample.csv", index=False)
        return str(self.scratch / "sample.csv")

    def sample_file(self, n: int) -> str:
        return self.written(registry(self.size(n)))

    def with_switching(
        self, n: int, visits: int, checkout: Path | None = None, learners: str = "cox"
    ) -> dict[str, Any]:
        """The job on a sample of `switching`."""
        return self.ours(learners, n, checkout, 1, file=self.written(switching(visits).sample(self.size(n))))

    def against(self, job: str, peer: str, theirs: dict[str, Any], seconds: float) -> Rows:
        yield f"{job}: {peer} {theirs['version']}", theirs["seconds"], "s"
        yield f"{job}: torchtmle", seconds, "s"
        yield f"{job}: speed-up", theirs["seconds"] / seconds, "x"

    def pytmle(self) -> Rows:
        if not succeeds(self.pytmle_python, "-c", "import pytmle"):
            print("pytmle is not installed (see --pytmle-python): skipped.")
            return
        script = HERE / "peers" / "run_pytmle.py"
        for library in ("cox", "default"):
            theirs = measured(self.pytmle_python, script, self.sample_file(1000), library, *TIMES, cwd=self.scratch)
            yield from self.against(f"{library}, n=1000", "pytmle", theirs, self.ours(library, 1000)["seconds"])

    def pyseqtarget(self) -> Rows:
        """The per-protocol difference in the risk of any event."""
        if not succeeds(self.pyseqtarget_python, "-c", "import pySEQTarget"):
            print("pySEQTarget is not installed (see --pyseqtarget-python): skipped.")
            return
        scenario, job = switching(10), "per protocol, 10 visits, n=5000"
        sample = scenario.sample(self.size(5000))
        file = self.written(sample.assign(event=sample["event"].clip(upper=1)))
        theirs = measured(
            self.pyseqtarget_python, HERE / "peers" / "run_pyseqtarget.py", file, 5 if self.quick else 200
        )
        runs = {library: self.ours(library, 5000, file=file) for library in ("cox", "default")}
        for library, run in runs.items():
            yield from self.against(f"{job}, {library}", "pySEQTarget", theirs, run["seconds"])
        for name, run in {"pySEQTarget": theirs, **runs}.items():
            for figure, value in zip(("difference", "lower", "upper"), run["difference"], strict=True):
                yield f"{job}: {figure}, {name}", value, ""
        risks = scenario.truth(tt.Risk(TIMES[-1])).groupby("intervention")["truth"].sum()
        yield f"{job}: difference, truth", risks.diff().iloc[-1], ""

    def riskregression(self) -> Rows:
        if not succeeds("Rscript", "-e", "library(riskRegression)"):
            print("R's riskRegression is not installed: skipped.")
            return
        theirs = measured("Rscript", HERE / "peers" / "riskregression.R", self.sample_file(4000), *TIMES)
        seconds = self.ours("cox", 4000, cross_fit=False)["seconds"]
        yield from self.against("cox without cross-fitting, n=4000", "riskRegression", theirs, seconds)

    def mets(self) -> Rows:
        if not succeeds("Rscript", "-e", "library(mets)"):
            print("R's mets is not installed: skipped.")
            return
        for n in (1000, 20_000, 100_000):
            theirs = measured("Rscript", HERE / "peers" / "mets.R", self.sample_file(n), *TIMES)
            seconds = self.ours("cox", n, cross_fit=False)["seconds"]
            yield from self.against(f"cox without cross-fitting, n={n}", "mets", theirs, seconds)

    def recurrent(self) -> Rows:
        if not succeeds("Rscript", "-e", "library(mets)"):
            print("R's mets is not installed: skipped.")
            return
        file = self.written(get_scenario("recurrent").sample(self.size(20_000)))
        theirs = measured("Rscript", HERE / "peers" / "recreg.R", file, *TIMES)
        seconds = self.ours("cox", 20_000, recurrent=True, cross_fit=False)["seconds"]
        yield from self.against("cox, recurrent events, n=20000", "mets", theirs, seconds)
        seconds = self.ours("cox", 20_000, recurrent=True, cross_fit=False, windows=1)["seconds"]
        yield from self.against("cox, recurrent events in one window, n=20000", "mets", theirs, seconds)

    def earlier(self) -> Rows:
        if self.checkout is None:
            print("No earlier release was given (see --earlier): skipped.")
            return
        jobs: dict[str, Callable[..., dict[str, Any]]] = {
            "default, n=1000": partial(self.ours, "default", 1000),
            "cox, n=20000": partial(self.ours, "cox", 20_000),
            "cox, 4 strategies and 12 visits, n=2500": partial(self.ours, "cox", 2500, visits=12, strategies=4),
        }
        for learners in ("cox", "default"):
            jobs[f"{learners}, 40 shared visits, n=5000"] = partial(self.with_switching, 5000, 40, learners=learners)
            jobs[f"{learners}, 10 irregular visits each, n=5000"] = partial(self.ours, learners, 5000, visits=10)
            jobs[f"{learners}, recurrent events, n=20000"] = partial(
                self.ours, learners, 20_000, repeats=1, recurrent=True
            )
        for name in ("nonadditive_1", "nonadditive_2", "nonadditive_3"):
            jobs[f"default, {name}, n=20000"] = partial(self.ours, "default", 20_000, repeats=1, scenario=name)
        for job, run in jobs.items():
            yield from self.against(
                job, "earlier", run(checkout=self.checkout) | {"version": "release"}, run()["seconds"]
            )
        then, now = np.median([[self.until_answer(one) for one in (self.checkout, None)] for _ in range(3)], 0)
        yield from self.against("torchtmle fit, to the answer", "earlier", {"version": "release", "seconds": then}, now)

    def until_answer(self, checkout: Path | None) -> float:
        """The seconds from starting `torchtmle fit` in an empty folder to its first table of risks."""
        command, start = [sys.executable, "-u", "-m", "torchtmle", "fit"], time.perf_counter()
        where = {"cwd": tempfile.mkdtemp(dir=self.scratch), "env": importing_from(checkout)}
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, **where) as fit:
            next(line for line in fit.stdout if line.startswith("Risk of"))
            seconds = time.perf_counter() - start
            fit.kill()
        return seconds

    def glmnet(self) -> Rows:
        if not succeeds("Rscript", "-e", "library(glmnet)"):
            print("R's glmnet is not installed: skipped.")
            return
        for n in (1000, 10_000):
            sample = HazardSample.from_data(tt.SurvivalData(registry(self.size(n))), cause=1, horizon=TIMES[-1])
            start = time.perf_counter()
            hal = PoissonHAL(patience=None).fit(sample)
            seconds, problem = time.perf_counter() - start, ExpandedProblem(sample, hal)
            problem.write(self.scratch)
            theirs = measured("Rscript", HERE / "peers" / "glmnet.R", self.scratch)
            job = f"HAL path, {hal.n_bases_} bases, n={n}"
            yield from self.against(job, "glmnet", theirs, seconds)
            their_objective = problem.objective(np.loadtxt(self.scratch / "beta.txt"))
            excess = problem.objective(problem.our_path())[: len(their_objective)] - their_objective
            yield f"{job}: largest excess of our objective", excess.max(), ""
            yield f"{job}: penalties between the two picks", abs(theirs["chosen"] - hal.path_["loss"].argmin()), ""

    def grf(self) -> Rows:
        """The conditional risk difference, learnt from the same samples and judged on the same new subjects."""
        if not succeeds(self.grf_rscript, "-e", "library(grf)"):
            print("R's grf is not installed (see --grf-rscript): skipped.")
            return
        new, found = modifiers.covariates(2000, np.random.default_rng(0)), []
        new.to_csv(self.scratch / "new.csv", index=False)
        for effect, seed in product(modifiers.EFFECTS, range(1 if self.quick else 5)):
            sample, truth = modifiers.draw(self.size(4000), seed, effect), modifiers.EFFECTS[effect](new)
            script = HERE / "peers" / "grf.R"
            theirs = measured(self.grf_rscript, script, self.written(sample), self.scratch / "new.csv")
            start = time.perf_counter()
            result = tt.TMLE().fit(tt.SurvivalData(sample), tt.Risk(1))
            middle = time.perf_counter()
            ours = result.conditional_effects().predict(new)
            seconds = {"fit": middle - start, "effects": time.perf_counter() - middle, "grf": theirs["seconds"]}
            errors = {"ours": np.mean((ours - truth) ** 2), "theirs": np.mean((theirs["effect"] - truth) ** 2)}
            found.append({"effect": effect, **seconds, **errors})
        table, job = pd.DataFrame(found), "conditional effects, n=4000"
        for effect, errors in table.groupby("effect", sort=False)[["ours", "theirs"]].mean().iterrows():
            yield f"{job}, {effect}: MSE, torchtmle", errors["ours"], ""
            yield f"{job}, {effect}: MSE, grf", errors["theirs"], ""
        times = table[["fit", "effects", "grf"]].median()
        yield from self.against(job, "grf", theirs | {"seconds": times["grf"]}, times["fit"] + times["effects"])
        yield f"{job}: cost beside the fit's", times["effects"] / times["fit"], "x"

    def growth(self, job: str, small: dict[str, Any], large: dict[str, Any]) -> Rows:
        yield f"{job}: from", small["seconds"], "s"
        yield f"{job}: to", large["seconds"], "s"
        yield f"{job}: cost", large["seconds"] / small["seconds"], "x"
        if large["gigabytes"] > small["gigabytes"] * 1.1:
            yield f"{job}: peak memory", large["gigabytes"], "GB"
            yield f"{job}: memory that the fit adds", large["added"] / small["added"], "x"

    def rows(self) -> Rows:
        yield from self.growth("cox, n=100000 to 1000000", self.ours("cox", 100_000), self.ours("cox", 1_000_000))
        yield from self.growth(
            "default, n=10000 to 100000", self.ours("default", 10_000), self.ours("default", 100_000)
        )

    def hard_data(self) -> Rows:
        smooth, rough = (self.ours("default", 20_000, scenario=name) for name in ("registry", "nonadditive_1"))
        yield from self.growth("default, n=20000, registry to nonadditive_1", smooth, rough)

    def visits(self) -> Rows:
        small = self.with_switching(5000, 10)
        yield from self.growth("cox, 10 shared visits, n=5000 to 50000", small, self.with_switching(50_000, 10))
        yield from self.growth("cox, n=5000, 10 to 100 shared visits", small, self.with_switching(5000, 100))
        yield from self.growth(
            "cox, n=5000, 10 shared to 10 irregular visits", small, self.ours("cox", 5000, visits=10)
        )
        small, large = (self.ours("cox", n, repeats=1, recurrent=True) for n in (5000, 50_000))
        yield from self.growth("cox, recurrent events, n=5000 to 50000", small, large)
        run = self.ours("default", 300, repeats=1, daily_rows=True)
        yield "default, daily rows for two years, n=300: time", run["seconds"], "s"
        yield "default, daily rows for two years, n=300: peak memory", run["gigabytes"], "GB"
        small, large = (self.ours("default", n, visits=10) for n in (2500, 10_000))
        yield from self.growth("default, 10 visits each, n=2500 to 10000", small, large)

    def course(self) -> Rows:
        """With Cox models the first stage, which the estimands share, is cheapest, so the ratio is at its largest."""
        job = partial(self.ours, "cox", 100_000, recurrent=True)
        count = job(estimand="MeanCount")
        for estimand in ("WinRatio", "TimeInFavour"):
            yield from self.growth(f"cox, n=100000, MeanCount to {estimand}", count, job(estimand=estimand))

    def strategies(self) -> Rows:
        small, large = (self.ours("default", n, visits=12, strategies=4) for n in (2500, 10_000))
        yield from self.growth("default, 4 strategies and 12 visits, n=2500 to 10000", small, large)
        few, many = (self.ours("cox", 2500, visits=12, strategies=count, curves=True) for count in (2, 20))
        yield from self.growth("cox with curves(), n=2500, 2 to 20 strategies", few, many)

    def imputations(self) -> Rows:
        for learners in ("cox", "default"):
            job = partial(self.ours, learners, 5000, gaps=True)
            once = job()
            for workers in (1, 2):
                many = job(imputations=10, workers=workers, repeats=1)
                yield from self.growth(f"{learners}, n=5000, one fit to 10 imputations, workers={workers}", once, many)

    def width(self) -> Rows:
        for learners in ("cox", "default"):
            few, many = self.ours(learners, 4000), self.ours(learners, 4000, points=50)
            yield from self.growth(f"{learners}, n=4000, 5 to 50 times", few, many)
        few, many = self.ours("cox", 4000), self.ours("cox", 4000, everything=True)
        yield from self.growth("cox, n=4000, the summary to all estimators and tables", few, many)
        few, many = self.ours("default", 5000), self.ours("default", 5000, noise=94)
        yield from self.growth("default, n=5000, 6 to 100 covariates", few, many)

    def accuracy(self) -> Rows:
        for n, name, option in (
            (300_000, "float64 throughout", "doubles"),
            (100_000, "a tolerance 1,000 times tighter", "tight"),
        ):
            tuned, plain = self.ours("cox", n), self.ours("cox", n, **{option: True})
            yield f"cox, n={n}: largest change with {name}", largest_gap(tuned, plain), "SE"

    def start_up(self) -> Rows:
        for arguments in (["--help"], ["fit", "--help"], ["fit", "sede=1"], ["fit", "data.time=tme"], ["check"]):
            seconds = []
            for _ in range(3):
                start = time.perf_counter()
                subprocess.run([sys.executable, "-m", "torchtmle", *arguments], capture_output=True, cwd=self.scratch)
                seconds.append(time.perf_counter() - start)
            yield f"torchtmle {' '.join(arguments)}", statistics.median(seconds), "s"


def main() -> None:
    parts = ["pytmle", "pyseqtarget", "riskregression", "mets", "recurrent", "earlier", "glmnet", "grf"]
    parts += ["rows", "hard_data", "visits", "course", "strategies", "imputations", "width", "accuracy", "start_up"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    for peer in ("pytmle", "pySEQTarget"):
        parser.add_argument(f"--{peer.lower()}-python", default=sys.executable, help=f"a Python that has {peer}")
    parser.add_argument("--grf-rscript", default="Rscript", help="an Rscript that has grf")
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier release, to compare with")
    parser.add_argument("--output", type=Path, help="a CSV file for the figures")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that the script works")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(
            Path(scratch),
            arguments.pytmle_python,
            arguments.pyseqtarget_python,
            arguments.grf_rscript,
            arguments.earlier,
            arguments.quick,
        )
        for part in arguments.parts or parts:
            for name, value, unit in getattr(benchmark, part)():
                print(f"{name:<78} {value:>10.4g} {unit}", flush=True)
                rows.append((part, name, value, unit))
    if arguments.output:
        table = pd.DataFrame(rows, columns=["part", "measure", "value", "unit"]).assign(commit=commit())
        table.to_csv(arguments.output, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
