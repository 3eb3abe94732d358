"""Scenarios whose conditional effect is known exactly, for the studies and the benchmark of conditional effects.

Of eight covariates, three confound and two drive censoring. The risk by time 1 is p(L) without treatment, and p(L) plus
the effect with it. Given an event by then, its time has a shape that depends on the covariates.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

NAMES = [f"L{number}" for number in range(1, 9)]
EFFECTS = {
    "constant": lambda L: np.full(len(L), -0.1),
    "monotone": lambda L: -0.12 + 0.16 * np.tanh(1.2 * L["L1"]),
    "valley": lambda L: 0.03 - 0.3 * np.exp(-(L["L2"] ** 2)),
    "interaction": lambda L: -0.28 * ((L["L1"] > -0.3) & (L["L7"] == 1)),
}


def covariates(n: int, generator: np.random.Generator) -> pd.DataFrame:
    continuous = np.column_stack([generator.normal(size=(n, 4)).clip(-2.5, 2.5), generator.uniform(-1, 1, (n, 2))])
    return pd.DataFrame(np.column_stack([continuous, generator.integers(2, size=(n, 2))]), columns=NAMES)


def draw(n: int, seed: int, effect: str) -> pd.DataFrame:
    """Draw a sample. Its seed also draws the strengths of confounding and of censoring."""
    generator = np.random.default_rng([seed, n])
    selection, prognosis, censoring = generator.uniform([0.4, 0.6, 0.15], [1.0, 1.4, 0.45])
    L = covariates(n, generator)
    sickness = 0.7 * L["L1"] + 0.6 * L["L3"] + 0.8 * (L["L8"] - 0.5)
    arm = generator.random(n) < expit(selection * sickness)
    risk = 0.32 + 0.5 * expit(prognosis * (sickness + 0.4 * (L["L4"] ** 2 - 1)) - 0.5) + arm * EFFECTS[effect](L)
    event = (generator.random(n) / risk) ** np.exp(0.3 * L["L5"])
    leaves = (generator.exponential(size=n) / (censoring * np.exp(0.4 * L["L3"] + 0.4 * L["L6"]))).clip(upper=1.2)
    return L.assign(time=np.minimum(event, leaves), event=(event <= leaves) * 1, treatment=arm * 1)
