"""Coverage of the default estimator on hard data, on scenarios that it was not tuned on.

    python experiments/hard_data.py FOLDER [--replicates 5] [--workers -1]

The studies in FOLDER are resumable, and the table FOLDER/hard_data.csv covers whatever they hold.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd
from recording import stored_rows

import torchtmle as tt
from torchtmle.simulation import Method, Study
from torchtmle.simulation.drawn import KINDS

# The defaults were tuned on draws below 400.
DRAWS = range(401, 411)
SIZES = [300, 500, 1000]
KNOWN = ["event", "censoring", "propensity"]
ESTIMATORS = {"default": tt.TMLE(), "true": Method(tt.TMLE(cross_fit=False), known=KNOWN)}
# Where a further estimator is of interest, it gets the same samples.
FURTHER = {
    "curved_scores": {"undersmoothed": tt.TMLE(ensemble="undersmoothed")},
    "small_trial": {"unadjusted": Method(tt.TMLE(cross_fit=False), "unadjusted", KNOWN)},
}


def run(folder: Path, replicates: int, workers: int) -> None:
    for kind in KINDS:
        scenarios, estimators = [f"{kind}_{draw}" for draw in DRAWS], ESTIMATORS | FURTHER.get(kind, {})
        Study(scenarios, SIZES, estimators, tt.Risk(causes=1), replicates).run(folder / kind, workers, progress=False)


def measures(rows: pd.DataFrame) -> dict[str, float]:
    """Of one estimator. Errors are in `unit`s, the mean standard error on true nuisances of their scenario and size."""
    error, true_error = rows["error"] / rows["unit"], rows["error_true"] / rows["unit"]
    mse_ratio = (error**2).mean() / (true_error**2).mean()
    return {
        "samples": len(rows),
        "coverage": rows["covers"].mean(),
        "coverage_mcse": rows["covers"].sem(),
        "coverage_true": rows["covers_true"].mean(),
        "se_over_true": (rows["se"] / rows["unit"]).mean(),
        "mse_over_true": mse_ratio,
        "mse_over_true_mcse": (error**2 - mse_ratio * true_error**2).sem() / (true_error**2).mean(),
        "paired_bias": (error - true_error).mean(),
        "paired_bias_mcse": (error - true_error).sem(),
        "flagged": rows["flagged"].mean(),
    }


def summarise(folder: Path) -> pd.DataFrame:
    table = stored_rows(folder).query("scale == 'difference'")
    true = table[table["estimator"] == "true"]
    true = true.assign(unit=true.groupby(["scenario", "n"])["se"].transform("mean"))
    sample = ["scenario", "n", "number"]
    table = table[table["estimator"] != "true"].merge(
        true[[*sample, "unit", "error", "covers"]], on=sample, suffixes=("", "_true")
    )
    default = table[table["estimator"] == "default"]
    confounded = default[~default["kind"].isin(list(FURTHER))]
    groups = dict(iter(table.groupby(["kind", "estimator"])))
    groups |= {(f"seven kinds, n = {n}", "default"): rows for n, rows in confounded.groupby("n")}
    groups |= {("seven kinds", "default"): confounded, ("all", "default"): default}
    return pd.DataFrame([{"group": group, "estimator": name, **measures(x)} for (group, name), x in groups.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=5, help="for each scenario and size")
    parser.add_argument("--workers", type=int, default=-1)
    arguments = parser.parse_args()
    if arguments.replicates:
        run(arguments.folder, arguments.replicates, arguments.workers)
    summary = summarise(arguments.folder)
    summary.round(4).to_csv(arguments.folder / "hard_data.csv", index=False)
    print(summary.round(3).to_string(index=False))
