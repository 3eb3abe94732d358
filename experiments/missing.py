"""Missing confounders on drawn scenarios: coverage with imputation, bias in large samples, and flags on clean data.

    python experiments/missing.py FOLDER [--parts coverage large flags] [--workers -1]

The studies in FOLDER are resumable, and its tables cover whatever they hold.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from per_protocol import run_parts
from recording import stored_rows
from scipy.special import expit
from sklearn.base import clone

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, ProportionalHazard
from torchtmle.simulation import Scenario, Study

# The imputation model was developed on designs below 100.
DESIGNS = range(101, 121)
RISK = tt.Risk(causes=1)
COX = tt.TMLE(ProportionalHazard(ridge=1.0), ProportionalHazard(ridge=1.0), LogisticPropensity(), cells=32)
CLEAN = ["random", "nonadditive", "few_treated", "many_covariates", "heavy_dropout", "sick_treated", "small_trial"]
CLEAN += ["visits", "sick_switch"]


def draw(n: int, rng: np.random.Generator, intervention: int | None = None, design: int = 0) -> pd.DataFrame:
    """Five dependent covariates confound, and the effect varies with two of them. Four have gaps, at random.

    The `design` draws the coefficients. Whether a value is missing depends on sex, the arm and the status.
    """
    own, common = np.random.default_rng(design), rng.normal(size=n)
    age, marker, stage, smoker, sex = 0.5 * common + 0.85 * rng.normal(size=(5, n))
    stage, smoker, sex = np.digitize(stage, [-0.5, 0.7]), smoker > 0.5, sex > 0
    terms = np.column_stack([age, marker, stage == 1, stage == 2, smoker, sex, 0.3 * (age**2 - 1)])
    terms -= [0, 0, 0.45, 0.25, 0.3, 0.5, 0]
    harm = own.uniform(0.1, 0.7, 7)
    arm = rng.random(n) < expit(terms @ (own.choice([-1, 1]) * own.uniform(0.1, 0.7, 7)))
    arm = arm if intervention is None else np.full(n, intervention)
    effect = own.uniform(-0.6, 0.2) + terms[:, [0, 3]] @ own.uniform(-0.6, 0.6, 2)
    rates = [0.3 * np.exp(terms @ harm + arm * effect), 0.1 * np.exp(terms @ own.uniform(-0.3, 0.3, 7))]
    drop_out = 0.2 * np.exp(terms @ own.uniform(-0.3, 0.3, 7))
    ends = (rng.exponential(size=(3, n)) / [drop_out, *rates]) ** (1 / own.uniform(0.8, 1.4))
    ends[0] = ends[0].clip(max=2) if intervention is None else 2
    frame = pd.DataFrame({"time": ends.min(0), "event": ends.argmin(0), "treatment": arm * 1, "sex": sex * 1})
    stages = np.array(["I", "II", "III"])[stage]
    for name, values in {"age": age, "marker": np.exp(marker), "stage": stages, "smoker": smoker * 1}.items():
        reasons = np.column_stack([sex, arm, frame["event"] == 1]) - 0.5
        is_missing = rng.random(n) < expit(own.uniform(-2, -0.5) + reasons @ own.uniform(-1, 1, 3))
        frame[name] = pd.Series(values).mask(is_missing & (intervention is None))
    return frame


def scenarios(designs: range) -> list[Scenario]:
    return [Scenario.from_function(f"gaps_{design}", draw, [1.0], design=design) for design in designs]


def run_coverage(folder: Path, workers: int) -> None:
    estimators = {"imputed": tt.TMLE(imputations=5), "median": tt.TMLE()}
    Study(scenarios(DESIGNS), [1000], estimators, RISK, 10).run(folder, workers, progress=False)


def run_large(folder: Path, workers: int) -> None:
    estimators = {"imputed": tt.TMLE(imputations=2, cells=32), "median": tt.TMLE(cells=32)}
    Study(scenarios(DESIGNS), [10_000], estimators, RISK, 3).run(folder, workers, progress=False)


def run_flags(folder: Path, workers: int) -> None:
    names = [f"{kind}_{number}" for kind in CLEAN for number in range(101, 111)]
    Study(names, [300, 1500], {"cox": clone(COX), "default": tt.TMLE()}, RISK, 2).run(folder, workers, progress=False)


def measures(folder: Path) -> pd.DataFrame:
    """The scenarios' biases have either sign, so they show in the root mean squared error."""
    table = stored_rows(folder).query("scale != 'ratio'")
    table["target"] = table["intervention"].where(table["scale"] == "mean", "difference")
    table["flagged"] = table["flag"].str.contains("missing confounder")
    figures = {"coverage": ("covers", "mean"), "coverage_mcse": ("covers", "sem"), "mean_se": ("se", "mean")}
    figures |= {"rmse": ("error", lambda error: np.sqrt(np.mean(error**2))), "flagged": ("flagged", "mean")}
    return table.groupby(["estimator", "target"]).agg(samples=("se", "size"), **figures).reset_index()


def flags(folder: Path) -> pd.DataFrame:
    table = stored_rows(folder).query("scale == 'difference'")
    table["influential"] = table["flag"].str.contains("influential subjects")
    table["alone"] = table["flag"] == "influential subjects"
    figures = {"flagged": ("influential", "mean"), "its_only_flag": ("alone", "mean")}
    return table.groupby(["estimator", "kind", "n"]).agg(samples=("se", "size"), **figures).reset_index()


PARTS = {"coverage": (run_coverage, measures), "large": (run_large, measures), "flags": (run_flags, flags)}

if __name__ == "__main__":
    run_parts("missing", PARTS, __doc__)
