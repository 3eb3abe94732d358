"""The win ratio and the time in favour on drawn illness-death scenarios: bias at large n, and coverage.

    python experiments/course.py FOLDER [--parts bias coverage] [--workers -1]

The studies in FOLDER are resumable, and its tables cover whatever they hold.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from bursts import OUTCOMES, WEIGHTS
from per_protocol import run_parts
from recording import stored_rows

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, ProportionalHazard
from torchtmle.simulation import Study

# Nothing was tuned on these draws.
DRAWS = [f"illness_death_{draw}" for draw in range(101, 111)]
ESTIMANDS = [tt.WinRatio(), tt.TimeInFavour(), tt.EventFreeSurvival()]
COX = tt.TMLE(ProportionalHazard(), ProportionalHazard(), LogisticPropensity())


def run_bias(folder: Path, workers: int) -> None:
    estimators = {"all learnt": COX, "weights learnt": WEIGHTS, "events learnt": OUTCOMES}
    scenarios = [*DRAWS, "illness_death_null", "illness_death_bursts_in_days"]
    Study(scenarios, [20_000], estimators, ESTIMANDS, 2).run(folder, workers, progress=False)


def run_coverage(folder: Path, workers: int) -> None:
    Study(DRAWS, [800], {"default": tt.TMLE()}, ESTIMANDS, 24).run(folder, workers, progress=False)


def comparisons(folder: Path) -> pd.DataFrame:
    table = stored_rows(folder).query("scale == 'difference' or (estimand == 'win' and scale != 'odds')")
    return table.assign(target=(table["estimand"] + " " + table["cause"].fillna("") + " " + table["scale"]))


def bias(folder: Path) -> pd.DataFrame:
    table = comparisons(folder).groupby(["target", "estimator"])
    return table.agg(
        samples=("error", "size"), bias=("error", "mean"), bias_mcse=("error", "sem"), se=("se", "mean")
    ).reset_index()


def coverage(folder: Path) -> pd.DataFrame:
    table = comparisons(folder)
    by_target = table.assign(square=(table["error"] / table["se"]) ** 2).groupby("target")
    found = by_target["covers"].agg(samples="size", coverage="mean", coverage_mcse="sem")
    return found.assign(rmse_over_se=np.sqrt(by_target["square"].mean())).reset_index()


PARTS = {"bias": (run_bias, bias), "coverage": (run_coverage, coverage)}

if __name__ == "__main__":
    run_parts("course", PARTS, __doc__)
