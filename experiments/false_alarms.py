"""How often the audit doubts, or leaves out a column of, data that have nothing wrong with them.

Usage: python experiments/false_alarms.py FOLDER
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import torchtmle as tt
from torchtmle.simulation.catalogue import SCENARIOS
from torchtmle.simulation.with_recurrences import RecurrentScenario
from torchtmle.simulation.with_relapses import IllnessDeathScenario
from torchtmle.simulation.with_visits import MarkerScenario

# Sample sizes, each with its number of samples.
SAMPLES = {30: 30, 60: 30, 120: 30, 300: 30, 2_000: 10, 20_000: 2}


def cohort(
    rng: np.random.Generator, covariates: dict, chance: object = 0.5, log_hazard: object = 0.0, end: object = None
) -> pd.DataFrame:
    """Exponential event times in days. Without an `end`, subjects drop out and the study closes after three years."""
    frame = pd.DataFrame(covariates)
    n = len(frame)
    arm = (rng.random(n) < chance).astype(int)
    event = rng.exponential(1500, n) / np.exp(log_hazard - 0.3 * arm)
    end = np.minimum(rng.exponential(4000, n), 1096) if end is None else end
    frame = frame.assign(age=rng.normal(62, 10, n).round(), sex=rng.choice(["f", "m"], n))
    return frame.assign(time=np.ceil(np.minimum(event, end)), event=(event <= end) * 1, treatment=arm)


def binary_confounder(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Treats 90% of one level and 10% of the other, with a hazard ratio of 5."""
    severe = rng.integers(0, 2, n)
    return cohort(rng, {"severe": severe}, 0.1 + 0.8 * severe, np.log(5) * (severe - 0.5))


def continuous_confounder(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """An odds ratio of 20 and a hazard ratio of 3 for each standard deviation."""
    score = rng.normal(size=n)
    return cohort(rng, {"score": score}, expit(3 * score), np.log(3) * score)


def binary_prognosis(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A hazard ratio of 20, in half of the samples with no censoring before the study closes."""
    spread = (rng.random(n) < rng.choice([0.1, 0.5, 0.9])) * 1
    return cohort(rng, {"spread": spread}, 0.5, np.log(20) * (spread - 0.5), rng.choice([None, 1096]))


def continuous_prognosis(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A hazard ratio of 7, or a seventh, for each standard deviation, on a scale like that of the times."""
    score = rng.normal(size=n)
    return cohort(rng, {"count": np.round(300 * np.exp(score / 2))}, 0.5, rng.choice([-1, 1]) * np.log(7) * score)


def staggered_entry(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Entry over 3 or 20 years fixes censoring, and shifts treatment and prognosis. Events are rare or common."""
    years = rng.choice([3, 20])
    entry = rng.uniform(0, years, n)
    covariates = {"entry": 2000 + entry, "year": 2000 + entry // 1, "late": entry > years / 2}
    log_hazard = rng.choice([-2.5, 0, 1.5]) - 0.7 * entry / years
    return cohort(rng, covariates, expit(2 * entry / years - 1), log_hazard, 365 * (years + 0.5 - entry))


def rare_categories(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Many small sites, rare risk factors with a hazard ratio of 5, and values that the sick lack more often."""
    sites = min(60, n // 6)
    shares = 1 / np.arange(1, sites + 1)
    rare = {f"rare{k}": (rng.random(n) < 0.03) * 1 for k in range(5)}
    site = rng.choice([f"s{k}" for k in range(sites)], n, p=shares / shares.sum())
    sick = rng.random(n) < 0.3
    albumin = np.where(rng.random(n) < 0.05 + 0.5 * sick, np.nan, rng.normal(4, 0.4, n).round(1))
    covariates = {"site": site, "albumin": albumin, **rare}
    return cohort(rng, covariates, 0.3 + 0.4 * rare["rare0"], np.log(5) * sum(rare.values()) + sick)


def cluster_trial(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Whole clusters are randomised, and have covariates of their own."""
    clusters = min(n // 5, rng.choice([8, 40, 400]))
    cluster = rng.permutation(np.arange(n) % clusters)
    own = {"beds": rng.integers(50, 900, clusters), "urban": rng.integers(0, 2, clusters)}
    covariates = {"cluster": cluster, **{name: values[cluster] for name, values in own.items()}}
    return cohort(rng, covariates, cluster % 2, rng.normal(0, 0.5, clusters)[cluster])


def whole_years(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Follow-up in whole years, beside scores on the same scale."""
    grade = rng.integers(1, 5, n)
    frame = cohort(
        rng, {"grade": grade, "visits": rng.poisson(4, n)}, 0.5, 0.8 * (grade - 2.5), rng.uniform(0, 3650, n)
    )
    return frame.assign(time=np.ceil(frame["time"] / 365))


def subsample(frame: pd.DataFrame, n: int, rng: np.random.Generator) -> pd.DataFrame:
    return frame.sample(min(n, len(frame)), random_state=rng)


def alarms(frame: pd.DataFrame) -> tuple[bool, bool] | None:
    """Whether there is a doubt, and whether a column was left out; None for a sample with nothing to analyse."""
    if frame["treatment"].value_counts().reindex([0, 1], fill_value=0).min() < 2 or not frame["event"].any():
        return None
    censored = 0 if (frame["event"] == 0).any() else None
    found = tt.check(tt.SurvivalData(frame, censored=censored, clusters="cluster" if "cluster" in frame else None))
    return bool(found.doubts), bool(found.columns["role"].str.startswith("left out").any())


def designs() -> dict[str, Callable[[int, np.random.Generator], pd.DataFrame]]:
    own = [binary_confounder, continuous_confounder, binary_prognosis, continuous_prognosis]
    own += [staggered_entry, rare_categories, cluster_trial, whole_years]
    return {
        **{name: partial(subsample, tt.load_dataset(name)) for name in ("pbc", "rotterdam")},
        **{
            name: lambda n, rng, one=one: one.sample(n, int(rng.integers(2**31)))
            for name, one in SCENARIOS.items()
            if not isinstance(one, MarkerScenario | RecurrentScenario | IllnessDeathScenario) and one.entry is None
        },
        **{design.__name__: design for design in own},
    }


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", tt.TorchTMLEWarning)
    rows = []
    for name, draw in designs().items():
        for n, samples in SAMPLES.items():
            frames = [draw(n, np.random.default_rng([n, seed])) for seed in range(samples)]
            # A real data set that is smaller than n is checked whole, once.
            frames = frames if len(frames[0]) == n else frames[:1]
            found = np.array([pair for pair in map(alarms, frames) if pair is not None])
            rows.append((name, len(frames[0]), len(found), *found.sum(0)))
    table = pd.DataFrame(rows, columns=["design", "n", "samples", "doubted", "left_out"]).drop_duplicates()
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "false_alarms.csv", index=False)
    print(table.groupby("n")[["samples", "doubted", "left_out"]].sum())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
