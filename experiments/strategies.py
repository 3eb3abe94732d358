"""Strategies over time on drawn scenarios: the default's coverage, bias in large samples, tests, and cloning.

    python experiments/strategies.py FOLDER [--parts coverage robustness null cloning] [--workers -1]

The studies in FOLDER are resumable, and its tables cover whatever they hold.
"""

from __future__ import annotations

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
from per_protocol import coverage_by, run_parts
from recording import stored_rows
from sklearn.base import clone

import torchtmle as tt
from torchtmle.learners import HistoryRegression, LogisticPropensity, MarginalHazard, ProportionalHazard
from torchtmle.simulation import Study, get_scenario
from torchtmle.simulation.with_operations import OPERATION_KINDS, OperationScenario

# Nothing was tuned on these draws.
DRAWS = range(101, 106)
OPERATIONS = [kind for kind in OPERATION_KINDS if kind != "useless_operation"]
RISK = tt.Risk(causes=1)
BUILT_IN = [tt.Always(0, "never"), tt.Start(1, when="V > 1", within=0.5, name="start when sick")]
# The grace periods are whole days, as some scenarios' times are.
OPERATE = [
    tt.Always(0, "never"),
    tt.Start(1, within=182 / 365, name="within half a year"),
    tt.Start(1, when="V > 0.5", within=90 / 365, name="start when sick"),
]
COX = tt.TMLE(ProportionalHazard(), ProportionalHazard(), LogisticPropensity())


def run_coverage(folder: Path, workers: int) -> None:
    default, scenarios = {"default": tt.TMLE()}, [f"{kind}_{draw}" for kind in OPERATIONS for draw in DRAWS]
    Study(scenarios, [1000], default, RISK, 5, interventions=OPERATE).run(
        folder / "operations", workers, progress=False
    )
    strategies = [tt.Always(0, "never"), tt.Start(1, when="V > 0.5", within=0.4, name="start when sick")]
    study = Study([f"starts_{draw}" for draw in DRAWS], [1000], default, RISK, 5, interventions=strategies)
    study.run(folder / "starts", workers, progress=False)


def run_robustness(folder: Path, workers: int) -> None:
    weights = clone(COX).set_params(event_learner=MarginalHazard(), cells=32)
    estimators = {"one window": clone(weights).set_params(windows=1), "eight windows": weights.set_params(windows=8)}
    study = Study([f"{kind}_101" for kind in OPERATIONS], [20_000], estimators, RISK, 4, interventions=OPERATE[1:])
    study.run(folder, workers, progress=False)


def run_null(folder: Path, workers: int) -> None:
    scenarios = []
    for draw in DRAWS[:2]:
        operation = get_scenario(f"useless_operation_{draw}").operation
        scenarios += [
            OperationScenario(f"{name}_{draw}", operation, at) for name, at in (("none", None), ("landmark", 0.75))
        ]
    study = Study(scenarios, [1000], {"cox": clone(COX).set_params(cells=32)}, RISK, 400, interventions=OPERATE)
    study.run(folder, workers, progress=False)


def run_cloning(folder: Path, workers: int) -> None:
    cox = clone(COX).set_params(cells=8)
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
    return coverage_by(table, dict(iter(table.groupby("kind"))))


def robustness(folder: Path) -> pd.DataFrame:
    """The Monte Carlo error is from the standard errors. The truth has one of its own, of under 0.001."""
    rows = targets(folder).query("scale == 'mean'").groupby(["kind", "target", "estimator"])
    errors = rows.agg(samples=("error", "size"), bias=("error", "mean"), se=("se", "mean"))
    return errors.assign(bias_mcse=errors.pop("se") / np.sqrt(errors["samples"])).reset_index()


def null(folder: Path) -> pd.DataFrame:
    table = targets(folder).query("scale == 'difference'").assign(rejects=lambda x: x["p_value"] < 0.05)
    rows = table.rename(columns={"kind": "landmark"}).groupby(["landmark", "intervention"])
    measures = {"rejects": ("rejects", "mean"), "rejects_mcse": ("rejects", "sem"), "bias": ("estimate", "mean")}
    return rows.agg(samples=("rejects", "size"), **measures, bias_mcse=("estimate", "sem")).reset_index()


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
    "null": (run_null, null),
    "cloning": (run_cloning, cloning),
}

if __name__ == "__main__":
    run_parts("strategies", PARTS, __doc__)
