"""Our imputation beside R's mice, on the Framingham teaching data with 40% of the ages deleted at random.

    python experiments/framingham.py FILE [--output TABLE]

FILE is frmgham2.csv, which the National Heart, Lung, and Blood Institute gives out for teaching. The question is the
effect of hypertension at the first examination on death within 20 years. It needs R with mice.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from recording import HERE, commit

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, ProportionalHazard

ROLES = {"TIMEDTH": "time", "DEATH": "event", "PREVHYP": "treatment"}
COVARIATES = ["AGE", "WOMEN", "BMI", "SMKR", "DIABETES", "TOTCHOL", "EDUC"]
DELETIONS, IMPUTATIONS = 3, 20


def fit(frame: pd.DataFrame, imputations: int = 0) -> tt.Result:
    tmle = tt.TMLE(ProportionalHazard(), ProportionalHazard(), LogisticPropensity(), imputations=imputations, workers=1)
    return tmle.fit(tt.SurvivalData(frame, covariates=COVARIATES, categorical="EDUC"), tt.Risk(7305))


def by_mice(frame: pd.DataFrame) -> tt.Result:
    with tempfile.TemporaryDirectory() as scratch:
        given, long = Path(scratch, "given.csv"), Path(scratch, "long.csv")
        frame.to_csv(given, index=False)
        subprocess.run(["Rscript", HERE / "peers" / "mice.R", given, long, str(IMPUTATIONS)], check=True)
        return tt.pool(fit(part) for _, part in pd.read_csv(long).groupby(".imp"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--output", type=Path)
    arguments = parser.parse_args()
    whole = tt.read_table(arguments.file).query("PERIOD == 1").rename(columns=ROLES)[[*ROLES.values(), *COVARIATES]]
    results = {("none", "with every age"): fit(whole, IMPUTATIONS)}
    for seed in range(DELETIONS):
        frame = whole.assign(AGE=whole["AGE"].mask(np.random.default_rng(seed).random(len(whole)) < 0.4))
        fits = {"the median": fit(frame), "ours": fit(frame, IMPUTATIONS), "mice": by_mice(frame)}
        results |= {(str(seed), method): result for method, result in fits.items()}
    rows = [
        result.summary().query("scale == 'difference'").assign(deletion=deletion, method=method)
        for (deletion, method), result in results.items()
    ]
    table = pd.concat(rows)[["deletion", "method", "estimate", "se", "lower", "upper", "missing_information", "flag"]]
    print(table.round(4).to_string(index=False))
    if arguments.output:
        table.assign(commit=commit()).to_csv(arguments.output, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
