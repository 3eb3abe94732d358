"""Conditional effects by the default learners: under a constant effect, their coverage, and their accuracy.

    python experiments/effects.py FOLDER [--parts constant coverage accuracy] [--workers -1]

FOLDER keeps each sample's figures, so the same command resumes.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import joblib
import modifiers
import numpy as np
import pandas as pd
from per_protocol import run_parts

import torchtmle as tt

NEW = modifiers.covariates(100_000, np.random.default_rng(0))
# The modifier of which each effect is a function.
ALONG = {"constant": "L1", "monotone": "L1", "valley": "L2"}


def figures(effect: str, n: int, seed: int) -> dict[str, float]:
    """Fit one sample, and say how each method fared."""
    result = tt.TMLE().fit(tt.SurvivalData(modifiers.draw(n, seed, effect)), tt.Risk(1))
    effects, truth = result.conditional_effects(), modifiers.EFFECTS[effect]
    slopes = np.linalg.lstsq(np.column_stack([np.ones(len(NEW)), NEW]), truth(NEW), rcond=None)[0]
    projection, predicted = result.projection(), effects.predict(NEW[:2000])
    average = result.summary("aipw").query("scale == 'difference'").iloc[0]
    found = {
        "projection_covers": np.mean((projection["lower"] <= slopes) & (slopes <= projection["upper"])),
        "rejects": effects.test()["p_value"].item() < 0.05,
        "spread_over_se": predicted.std() / average["se"],
        "mse": np.mean((predicted - truth(NEW[:2000])) ** 2),
        "mse_of_constant": np.mean((average["estimate"] - truth(NEW[:2000])) ** 2),
    }
    if effect in ALONG:
        curve = effects.along(ALONG[effect])
        found["band_covers"] = ((curve["band_lower"] <= truth(curve)) & (truth(curve) <= curve["band_upper"])).all()
    if effect == "constant":
        groups = effects.groups()
        found["groups_cover"] = np.mean((groups["lower"] <= truth(groups)) & (truth(groups) <= groups["upper"]))
    return {name: float(value) for name, value in found.items()}


def stored(folder: Path, effect: str, n: int, seed: int) -> None:
    if not (path := folder / f"{effect}_{n}_{seed}.json").exists():
        path.write_text(json.dumps({"effect": effect, "n": n, **figures(effect, n, seed)}))


def run(effects: list[str], sizes: list[int], samples: int, folder: Path, workers: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    jobs = product(range(1000, 1000 + samples), effects, sizes)
    joblib.Parallel(workers)(joblib.delayed(stored)(folder, effect, n, seed) for seed, effect, n in jobs)


def summarise(folder: Path) -> pd.DataFrame:
    table = pd.DataFrame([json.loads(path.read_text()) for path in folder.glob("*.json")])
    long = table.melt(["effect", "n"], var_name="measure").dropna().groupby(["effect", "n", "measure"])["value"]
    return long.agg(samples="size", mean="mean", mcse="sem").reset_index()


PARTS: dict[str, tuple[Callable, Callable]] = {
    "constant": (partial(run, ["constant"], [500, 2000], 400), summarise),
    "coverage": (partial(run, ["monotone", "valley"], [500, 2000], 300), summarise),
    "accuracy": (partial(run, ["monotone", "valley", "interaction"], [4000], 20), summarise),
}

if __name__ == "__main__":
    run_parts("effects", PARTS, __doc__)
