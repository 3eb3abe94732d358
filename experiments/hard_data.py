"""Coverage of the default estimator on hard data, on scenarios that it was not tuned on.

    python experiments/hard_data.py FOLDER [--replicates 12] [--earlier 4] [--workers -1]

The studies in FOLDER are resumable, and the table FOLDER/hard_data.csv covers whatever they hold.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torchtmle as tt
from torchtmle.inference.table import NUMBERS
from torchtmle.simulation import Method, Study
from torchtmle.simulation.drawn import KINDS
from torchtmle.simulation.metrics import KEYS
from torchtmle.simulation.store import StudyStore
from torchtmle.simulation.version_1 import as_in_version_1

# The defaults were tuned on draws below 300.
DRAWN = [f"{kind}_{seed}" for kind in KINDS for seed in (301, 302, 303)]
SIZES = [300, 500, 1000]
TRUE = Method(tt.TMLE(cross_fit=False), known=["event", "censoring", "propensity"])
ESTIMATORS = {"today": {"default": tt.TMLE(), "true": TRUE}, "earlier": {"earlier": as_in_version_1(Method())}}


def run(folder: Path, name: str, replicates: int, workers: int) -> None:
    """`poor_overlap` is one scenario where each kind is three, so it gets three times the replicates."""
    for part, scenarios, count in (("drawn", DRAWN, replicates), ("fixed", ["poor_overlap"], 3 * replicates)):
        study = Study(scenarios, SIZES, ESTIMATORS[name], tt.Risk(causes=1), replicates=count)
        study.run(folder / f"{name}_{part}", workers, progress=False)


def differences(folder: Path) -> pd.DataFrame:
    """A row for each sample and estimator, with the error of its risk difference."""
    rows = []
    for store in (StudyStore(path.parent) for path in folder.glob("*/study.json")):
        truth = {
            name: row[-1] for name, table in store.manifest()["truth"].items() for row in table if "difference" in row
        }
        for record in store.load():
            for estimator, outcome in record["estimators"].items():
                assert not outcome["error"], outcome["error"]
                (found,) = [row for row in outcome["rows"] if "difference" in row]
                row = dict(zip([*KEYS, *NUMBERS, "flag"], found, strict=True))
                labels = {name: record[name] for name in ("scenario", "n", "number")}
                rows.append({**labels, **row, "estimator": estimator, "truth": truth[record["scenario"]]})
    table = pd.DataFrame(rows)
    return table.assign(
        kind=table["scenario"].str.replace(r"_\d+$", "", regex=True),
        error=table["estimate"] - table["truth"],
        covers=table["truth"].between(table["lower"], table["upper"]),
        flagged=table["flag"].str.contains("poor overlap"),
    )


def measures(rows: pd.DataFrame) -> dict[str, float]:
    """Errors are in units of the mean standard error of their scenario and size, so that the sizes count alike."""
    default, true, earlier = (
        rows[rows["estimator"] == name].set_index(["scenario", "n", "number"])
        for name in ("default", "true", "earlier")
    )
    error = default["error"] / default["unit"]
    paired = (default["error"] - true["error"]).dropna() / default["unit"]
    both = default.index.intersection(earlier.index)
    ours, theirs = error[both] ** 2, (earlier["error"] / earlier["unit"])[both] ** 2
    ratio = ours.mean() / theirs.mean()
    return {
        "samples": len(default),
        "coverage": default["covers"].mean(),
        "coverage_mcse": default["covers"].sem(),
        "se_over_rmse": (default["se"] / default["unit"]).mean() / np.sqrt((error**2).mean()),
        "paired_bias_over_sd": paired.mean() / error.std(),
        "paired_bias_mcse": paired.sem() / error.std(),
        "flagged": default["flagged"].mean(),
        "coverage_true_nuisances": true["covers"].mean(),
        "samples_earlier": len(both),
        "coverage_earlier": earlier["covers"].mean(),
        "rmse_over_earlier": np.sqrt(ratio),
        "rmse_over_earlier_mcse": (ours - ratio * theirs).sem() / theirs.mean() / (2 * np.sqrt(ratio)),
    }


def summarise(folder: Path) -> pd.DataFrame:
    table = differences(folder)
    default = table[table["estimator"] == "default"]
    sample = ["scenario", "n", "number"]
    shared = default[sample].assign(
        unit=default.groupby(["scenario", "n"])["se"].transform("mean"), default_flagged=default["flagged"]
    )
    table = table.merge(shared, on=sample)
    groups = dict(iter(table.groupby("kind"))) | {f"n = {n}": rows for n, rows in table.groupby("n")}
    groups |= {"flagged": table[table["default_flagged"]], "unflagged": table[~table["default_flagged"]], "all": table}
    return pd.DataFrame([{"group": name, **measures(rows)} for name, rows in groups.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=12, help="for each scenario and size")
    parser.add_argument("--earlier", type=int, default=4, help="of which this many also get the earlier defaults")
    parser.add_argument("--workers", type=int, default=-1)
    arguments = parser.parse_args()
    for name, replicates in (("today", arguments.replicates), ("earlier", arguments.earlier)):
        if replicates:
            run(arguments.folder, name, replicates, arguments.workers)
    summary = summarise(arguments.folder)
    summary.round(4).to_csv(arguments.folder / "hard_data.csv", index=False)
    print(summary.round(3).to_string(index=False))
