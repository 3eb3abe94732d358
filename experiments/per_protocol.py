"""Per-protocol estimates on drawn scenarios with visits: the default's coverage, and double robustness.

    python experiments/per_protocol.py FOLDER [--parts coverage robustness] [--workers -1]

The studies in FOLDER are resumable, and its tables cover whatever they hold.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from recording import stored_rows

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, MarginalHazard, MeanPropensity, PoissonHAL, ProportionalHazard
from torchtmle.simulation import Study
from torchtmle.simulation.drawn import HISTORY_KINDS, HistoryDraw

# The defaults were tuned on draws below 100.
DRAWS = range(101, 111)
KINDS = ["visits", "sick_switch", "crossover"]
REPLICATES = {300: 4, 800: 2, 2000: 2}
VISITS = [5, 20, 40]
SEEING = [ProportionalHazard(ridge=2.0, time_knots=10), PoissonHAL(order=1, knots=4)]
ONE_SIDED = {
    "events learnt": tt.TMLE(SEEING, MarginalHazard(), MeanPropensity(), cells=16),
    "weights learnt": tt.TMLE(MarginalHazard(), SEEING, LogisticPropensity(), cells=16),
    "neither": tt.TMLE(MarginalHazard(), MarginalHazard(), MeanPropensity(), cells=16),
}


def run_coverage(folder: Path, workers: int) -> None:
    scenarios = [f"{kind}_{draw}" for kind in KINDS for draw in DRAWS]
    for n, replicates in REPLICATES.items():
        study = Study(scenarios, [n], {"default": tt.TMLE()}, tt.Risk(causes=1), replicates)
        study.run(folder / "default", workers, progress=False)


def run_robustness(folder: Path, workers: int) -> None:
    for visits in VISITS:
        scenarios = []
        for kind in ("crossover", "sick_switch"):
            recipe = replace(HISTORY_KINDS[kind], visits=(visits, visits), irregular=0, interactions=0)
            scenarios.append(HistoryDraw(recipe, np.random.default_rng(100 + visits)).scenario(f"{kind}_{visits}"))
        Study(scenarios, [20_000], ONE_SIDED, tt.Risk(causes=1), 2).run(folder / str(visits), workers, progress=False)


def targets(folder: Path) -> pd.DataFrame:
    table = stored_rows(folder).query("scale != 'ratio'")
    risks = table["intervention"].map({"0": "controls", "1": "treated"})
    return table.assign(target=risks.where(table["scale"] == "mean", "difference"))


def coverage(folder: Path) -> pd.DataFrame:
    table = targets(folder)
    return coverage_by(table, dict(iter(table.groupby("kind"))) | {f"n = {n}": x for n, x in table.groupby("n")})


def coverage_by(table: pd.DataFrame, groups: dict[str, pd.DataFrame]) -> pd.DataFrame:
    groups = {"all": table} | groups
    groups |= {"flagged": table[table["flag"] != ""], "not flagged": table[table["flag"] == ""]}
    return pd.DataFrame(
        {
            "group": group,
            "target": target,
            "samples": len(rows),
            "coverage": rows["covers"].mean(),
            "coverage_mcse": rows["covers"].sem(),
            "se_over_rmse": rows["se"].mean() / np.sqrt((rows["error"] ** 2).mean()),
            "bias_over_se": (rows["error"] / rows["se"].mean()).mean(),
            "flagged": (rows["flag"] != "").mean(),
        }
        for group, part in groups.items()
        for target, rows in part.groupby("target")
    )


def robustness(folder: Path) -> pd.DataFrame:
    return bias_by(
        targets(folder).assign(visits=lambda x: x["scenario"].str.extract(r"(\d+)$")[0].astype(int)), "visits"
    )


def bias_by(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The Monte Carlo error is from the standard errors with learnt weights, which alone are valid."""
    valid = table[table["estimator"] == "weights learnt"].groupby([column, "target"])["se"]
    error = valid.agg(lambda se: np.sqrt((se**2).sum()) / len(se)).rename("bias_mcse")
    bias = table.groupby([column, "target", "estimator"])["error"].agg(samples="size", bias="mean")
    return bias.join(error).reset_index()


def run_parts(stem: str, parts: dict[str, tuple[Callable, Callable]], description: str | None) -> None:
    """Each of the `parts` has a function that runs it, and one that sums it up."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--workers", type=int, default=-1)
    arguments = parser.parse_args()
    for name in arguments.parts:
        run, summarise = parts[name]
        run(arguments.folder / name, arguments.workers)
        summary = summarise(arguments.folder / name)
        summary.round(4).to_csv(arguments.folder / f"{stem}_{name}.csv", index=False)
        print(summary.round(4).to_string(index=False))


PARTS = {"coverage": (run_coverage, coverage), "robustness": (run_robustness, robustness)}

if __name__ == "__main__":
    run_parts("per_protocol", PARTS, __doc__)
