"""Illness-death scenarios: a relapse that happens at most once, and a death before or after it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from torchtmle.estimands.course import EventFreeSurvival, TimeInFavour, WinRatio
from torchtmle.estimands.means import Survival
from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.simulation.scenario import FunctionScenario
from torchtmle.simulation.with_bursts import DAYS, rounded_up

_END, _DRAWS = 2.5, 200_000


@dataclass(frozen=True, kw_only=True)
class IllnessDeath:
    """A model of relapse, death, drop-out and treatment, which is not Markov. Time is in years.

    With a gamma frailty Z of mean 1 and variance `frailty`, the sickness s = 0.5 L1 + 0.4 (L2 - 0.5), and the time u
    since a relapse:

    | a relapse                 | the rate `relapse` Z exp(s + `effect` a) |
    | death before a relapse    | the rate `death` Z exp(0.6 s + `effect_on_death` a) |
    | death after one           | the same times 1 + `after_relapse` / (2 sqrt(u)) |
    | drop-out                  | the rate `drop_out` exp(0.3 L2), and `leaving` times that after a relapse |
    | drop-out in a burst       | the probability `burst`, 2 to 9 days after a relapse |
    | treatment                 | the log odds `selection` s |
    """

    frailty: float = 0.5
    relapse: float = 0.45
    effect: float = -0.5
    death: float = 0.1
    effect_on_death: float = -0.2
    after_relapse: float = 4.0
    drop_out: float = 0.08
    leaving: float = 4.0
    burst: float = 0.0
    selection: float = 1.0
    whole_days: bool = False

    @classmethod
    def drawn(cls, generator: np.random.Generator) -> IllnessDeath:
        ranges = {"frailty": (0.2, 1.0), "relapse": (0.2, 0.8), "effect": (-0.7, 0.1), "death": (0.05, 0.15)}
        ranges |= {"effect_on_death": (-0.4, 0.2), "after_relapse": (2, 6), "drop_out": (0.04, 0.12)}
        ranges |= {"leaving": (2, 5), "selection": (0.5, 1.5)}
        drawn: dict[str, Any] = {name: generator.uniform(*ends) for name, ends in ranges.items()}
        return cls(**drawn)

    def draw(self, n: int, rng: np.random.Generator, intervention: int | None = None) -> pd.DataFrame:
        """Draw `n` subjects. Under an `intervention` everybody gets that arm, and nobody drops out."""
        L1, L2 = rng.normal(size=n).clip(-2.5, 2.5), rng.integers(2, size=n)
        frailty, sickness = rng.gamma(1 / self.frailty, self.frailty, n), 0.5 * L1 + 0.4 * (L2 - 0.5)
        arm = (rng.random(n) < expit(self.selection * sickness)) * 1
        arm = arm if intervention is None else np.full(n, intervention)
        relapse = rng.exponential(size=n) / (self.relapse * frailty * np.exp(sickness + self.effect * arm))
        # Each time is first drawn as if no relapse came. What is left of it at the relapse then runs out faster.
        death = rng.exponential(size=n) / (self.death * frailty * np.exp(0.6 * sickness + self.effect_on_death * arm))
        root = np.sqrt(self.after_relapse**2 / 4 + (death - relapse).clip(0)) - self.after_relapse / 2
        death = np.minimum(death, relapse + root**2)
        leaves = rng.exponential(size=n) / (self.drop_out * np.exp(0.3 * L2))
        leaves = np.minimum(leaves, relapse + (leaves - relapse).clip(0) / self.leaving)
        leaves = np.where(rng.random(n) < self.burst, np.minimum(leaves, relapse + rng.uniform(2, 9, n) / DAYS), leaves)
        leaves = leaves.clip(max=_END) if intervention is None else np.full(n, _END)
        relapse, death, leaves = (rounded_up(one, self.whole_days) for one in (relapse, death, leaves))
        time = np.minimum(death, leaves)
        outcome = {"relapse_time": np.minimum(relapse, time), "relapse": (relapse <= time) * 1}
        return pd.DataFrame(
            outcome | {"time": time, "death": (death <= leaves) * 1, "treatment": arm, "L1": L1, "L2": L2}
        )


class IllnessDeathScenario(FunctionScenario):
    """An illness-death scenario with the target time 2. Its samples have a pair of columns for each event."""

    def __init__(self, name: str, model: IllnessDeath) -> None:
        self.model = model
        super().__init__(name, self._drawn, [2.0], None, _DRAWS, {})

    def _drawn(self, n: int, rng: np.random.Generator, intervention: int | None = None) -> SurvivalData:
        frame, names = self.model.draw(n, rng, intervention), ["L1", "L2"]
        return SurvivalData(
            frame,
            ["relapse_time", "time"],
            ["relapse", "death"],
            covariates=names,
            nonfatal="relapse",
            settled=[*frame.columns.drop("treatment"), "rows", "censoring"],
        )

    def _default_estimand(self) -> Any:
        return [kind(self.times) for kind in (WinRatio, TimeInFavour, Survival, EventFreeSurvival)]

    def _own_code(self) -> Any:
        return type(self)
