"""An ablation: the default estimator with and without the stretch, on the same samples of hard data.

    python experiments/stretch.py FOLDER [--workers -1]

The study in FOLDER is resumable, and its table covers whatever it holds.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from per_protocol import run_parts

import torchtmle as tt
from torchtmle.simulation import Study, read_replicates

# The kinds with confounding that the learners can find. The defaults were tuned on draws below 400.
KINDS = ["few_treated", "heavy_dropout", "many_covariates", "nonadditive", "random", "sick_treated", "staggered_entry"]
DRAWS = range(401, 406)
ESTIMATORS = {"with the stretch": tt.TMLE(), "without": tt.TMLE(calibrate="propensity")}


def run(folder: Path, workers: int) -> None:
    scenarios = [f"{kind}_{draw}" for kind in KINDS for draw in DRAWS]
    Study(scenarios, [500], ESTIMATORS, tt.Risk(causes=1), 4).run(folder, workers, progress=False)


def measures(folder: Path) -> pd.DataFrame:
    """Errors of the risk difference are in units of each scenario's mean standard error without the stretch."""
    table = read_replicates(folder).query("scale == 'difference'").set_index(["scenario", "replicate"])
    without = table[table["estimator"] == "without"]
    unit = without["se"].groupby("scenario").transform("mean")
    base, rows = (without["estimate"] - without["truth"]) / unit, []
    for name, own in table.groupby("estimator", sort=False):
        error = (own["estimate"] - own["truth"]) / unit
        mse = (error**2).mean() / (base**2).mean()
        terms = {
            "coverage": own["truth"].between(own["lower"], own["upper"]),
            "bias": error,
            "paired_bias": error - base,
        }
        terms |= {
            "relative_se": own["se"] / without["se"],
            "relative_mse": mse + (error**2 - mse * base**2) / (base**2).mean(),
        }
        row = {"estimator": name, "samples": len(own)}
        for measure, values in terms.items():
            row |= {measure: values.mean(), f"{measure}_mcse": values.sem()}
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    run_parts("stretch", {"ablation": (run, measures)}, __doc__)
