"""Strategies over time on drawn scenarios: the default's coverage, double robustness, and cloning with weights.

    python experiments/strategies.py FOLDER [--parts coverage robustness cloning] [--workers -1]

The studies in FOLDER are resumable, and its tables cover whatever they hold.
"""

from __future__ import annotations

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
from per_protocol import ONE_SIDED, bias_by, coverage_by, run_parts
from recording import stored_rows
from sklearn.base import clone

import torchtmle as tt
from torchtmle.learners import HistoryRegression, LogisticPropensity, ProportionalHazard
from torchtmle.simulation import Study, get_scenario

# Nothing was tuned on these draws.
DRAWS = range(101, 121)
RISK = tt.Risk(causes=1)
BUILT_IN = [tt.Always(0, "never"), tt.Start(1, when="V > 1", within=0.5, name="start when sick")]


def run_coverage(folder: Path, workers: int) -> None:
    for name in (f"starts_{draw}" for draw in DRAWS):
        scenario, grace = get_scenario(name), 0.4
        if scenario.deviates == "at visits":
            # The data can then show a start at no other time.
            grace = 0.0 if scenario.jitter else float(scenario.visits[0])
        strategies = [tt.Always(0, "never"), tt.Start(1, when="V > 0.5", within=grace, name="start when sick")]
        study = Study([name], [1000], {"default": tt.TMLE()}, RISK, 6, interventions=strategies)
        study.run(folder / name, workers, progress=False)


def run_robustness(folder: Path, workers: int) -> None:
    study = Study(["starting", "starting_at_visits"], [20_000], ONE_SIDED, RISK, 2, interventions=BUILT_IN)
    study.run(folder, workers, progress=False)


def run_cloning(folder: Path, workers: int) -> None:
    cox = tt.TMLE(ProportionalHazard(), ProportionalHazard(), LogisticPropensity(), cells=8)
    # As in cloning: main terms of the latest values, fitted to all subjects.
    parametric = clone(cox).set_params(cross_fit=False, lags=False, regression_learner=HistoryRegression("lines"))
    estimators = {"cross-fitted": cox, "parametric": parametric}
    study = Study(["starting_at_visits"], [2000], estimators, RISK, 100, interventions=BUILT_IN)
    study.run(folder, workers, progress=False)


def targets(folder: Path) -> pd.DataFrame:
    table = stored_rows(folder).query("scale != 'ratio'")
    return table.assign(target=table["intervention"].where(table["scale"] == "mean", "difference"))


def coverage(folder: Path) -> pd.DataFrame:
    table = targets(folder)
    changes = table["scenario"].map(lambda name: get_scenario(name).deviates)
    return coverage_by(table, dict(iter(table.groupby(changes))))


def robustness(folder: Path) -> pd.DataFrame:
    return bias_by(targets(folder), "scenario")


def cloning(folder: Path) -> pd.DataFrame:
    """The tests' plain cloning and weighting, with the right parametric models, on the same samples."""
    weighted = runpy.run_path(str(Path(__file__).parent.parent / "tests/estimator/cloning.py"))["never_and_start"]
    ours, rows = targets(folder).query("target == 'difference'"), []
    for sample in ours.drop_duplicates("seed").itertuples():
        (never, first), (start, second) = weighted(get_scenario(sample.scenario).sample(sample.n, sample.seed))
        rows.append({"error": start - never - sample.truth, "se": (second - first).std() / np.sqrt(sample.n)})
    both = pd.concat([ours, pd.DataFrame(rows).assign(estimator="cloning")])
    table = both.groupby("estimator").agg(
        samples=("error", "size"), bias=("error", "mean"), sd=("error", "std"), mean_se=("se", "mean")
    )
    return table.assign(variance_over_cloning=(table["sd"] / table.loc["cloning", "sd"]) ** 2).reset_index()


PARTS = {
    "coverage": (run_coverage, coverage),
    "robustness": (run_robustness, robustness),
    "cloning": (run_cloning, cloning),
}

if __name__ == "__main__":
    run_parts("strategies", PARTS, __doc__)
