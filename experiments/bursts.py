"""Double robustness where people switch or leave in a burst, in continuous time and in whole days.

    python experiments/bursts.py FOLDER [--workers -1]

The studies in FOLDER are resumable, and its table covers whatever they hold.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from per_protocol import run_parts, targets

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, MarginalHazard, MeanPropensity, ProportionalHazard
from torchtmle.simulation import Study

# One window leaves the outcome models nothing but the arm, and the sequential regression nothing to repair.
WEIGHTS = tt.TMLE(MarginalHazard(), ProportionalHazard(), LogisticPropensity(), windows=1)
WITHOUT_BANDS = tt.TMLE(MarginalHazard(), ProportionalHazard(), LogisticPropensity(), windows=1, lags=False)
OUTCOMES = tt.TMLE(ProportionalHazard(), MarginalHazard(), MeanPropensity())


def run_robustness(folder: Path, workers: int) -> None:
    for kind in ("bursts", "irregular_bursts", "recurrent_bursts"):
        estimators = {"weights learnt": WEIGHTS, "weights without bands": WITHOUT_BANDS}
        estimators |= {"events learnt": OUTCOMES} if kind == "bursts" else {}
        estimand = tt.MeanCount() if kind == "recurrent_bursts" else tt.Risk(causes=1)
        study = Study([kind, f"{kind}_in_days"], [20_000], estimators, estimand, 10)
        study.run(folder / kind, workers, progress=False)


def robustness(folder: Path) -> pd.DataFrame:
    errors = targets(folder).query("estimand != 'survival'").groupby(["scenario", "estimator", "target"])["error"]
    return errors.agg(samples="size", bias="mean", bias_mcse="sem").reset_index()


if __name__ == "__main__":
    run_parts("bursts", {"robustness": (run_robustness, robustness)}, __doc__)
