"""Recurrent events on drawn scenarios: the default's coverage, and double robustness.

    python experiments/recurrent.py FOLDER [--parts coverage robustness] [--workers -1]

The studies in FOLDER are resumable, and its tables cover whatever they hold.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from per_protocol import ONE_SIDED, bias_by, coverage_by, run_parts, targets

import torchtmle as tt
from torchtmle.simulation import Study

# Nothing was tuned on these draws.
DRAWS = range(101, 121)


def run_coverage(folder: Path, workers: int) -> None:
    scenarios, estimands = [f"relapses_{draw}" for draw in DRAWS], [tt.MeanCount(), tt.WhileAliveRate()]
    Study(scenarios, [500], {"default": tt.TMLE()}, estimands, 8).run(folder, workers, progress=False)


def run_robustness(folder: Path, workers: int) -> None:
    Study(["recurrent", "relapses_101"], [20_000], ONE_SIDED, tt.MeanCount(), 2).run(folder, workers, progress=False)


def coverage(folder: Path) -> pd.DataFrame:
    table = targets(folder)
    return coverage_by(table, dict(iter(table.groupby("estimand")))).query("group in @table.estimand")


def robustness(folder: Path) -> pd.DataFrame:
    return bias_by(targets(folder), "estimand")


PARTS = {"coverage": (run_coverage, coverage), "robustness": (run_robustness, robustness)}

if __name__ == "__main__":
    run_parts("recurrent", PARTS, __doc__)
