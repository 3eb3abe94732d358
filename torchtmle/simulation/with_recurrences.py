"""Scenarios in which events recur. A frailty drives them, and death and drop-out follow the count so far."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.special import expit

from torchtmle.compute.numerics import blocks
from torchtmle.errors import ConfigError
from torchtmle.estimands.question import Question
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.learners import KnownHazard, KnownPropensity
from torchtmle.regimes.emulation import strategies_of
from torchtmle.simulation.scenario import TIME_STEPS, Covariates, Scenario
from torchtmle.simulation.truth import true_values
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.grid import Grid

_COVARIATES = {"L1": stats.truncnorm(-2.5, 2.5), "L2": stats.bernoulli(0.5)}


@dataclass(frozen=True, kw_only=True)
class Relapses:
    """A model of recurrent events, death, drop-out and treatment.

    With N events so far, a gamma frailty Z of mean 1, and the sickness s = 0.5 L1 + 0.4 (L2 - 0.5), the rates are:

    | an event, status 1 | `rate` Z exp(s + `effect` a + `curve` (L1^2 - 1)) |
    | death, status 2    | `death` (1 + N)^`death_power` exp(0.6 s + `effect_on_death` a) |
    | drop-out           | `drop_out` (1 + N)^`drop_out_power` exp(0.3 L2) |
    | treatment          | the log odds `selection` s |
    """

    frailty: float = 0.5
    rate: float = 1.8
    effect: float = -0.3
    curve: float = 0.0
    death: float = 0.1
    death_power: float = 0.5
    effect_on_death: float = -0.2
    drop_out: float = 0.08
    drop_out_power: float = 0.8
    selection: float = 1.0

    @classmethod
    def drawn(cls, generator: np.random.Generator) -> Relapses:
        low = cls(frailty=0.2, rate=0.6, effect=-0.6, death=0.03, death_power=0.2, effect_on_death=-0.4, drop_out=0.04)
        high = cls(frailty=1.0, rate=2.0, effect=0.1, curve=0.2, death=0.15, death_power=0.8, effect_on_death=0.2)
        ranges = {one.name: (getattr(low, one.name), getattr(high, one.name)) for one in fields(cls)}
        ranges |= {"drop_out": (0.04, 0.12), "drop_out_power": (0.3, 1.0), "selection": (0.5, 1.5)}
        return cls(**{name: generator.uniform(*ends) for name, ends in ranges.items()})

    def sickness(self, L: Covariates) -> np.ndarray:
        return 0.5 * L["L1"] + 0.4 * (L["L2"] - 0.5)

    def of_event(self, arm: Any, L: Covariates) -> np.ndarray:
        return self.rate * L["frailty"] * np.exp(self.sickness(L) + self.effect * arm + self.curve * (L["L1"] ** 2 - 1))

    def of_death(self, count: np.ndarray, arm: Any, L: Covariates) -> np.ndarray:
        return (
            self.death * (1 + count) ** self.death_power * np.exp(0.6 * self.sickness(L) + self.effect_on_death * arm)
        )

    def of_drop_out(self, count: np.ndarray, L: Covariates) -> np.ndarray:
        return self.drop_out * (1 + count) ** self.drop_out_power * np.exp(0.3 * L["L2"])


class RecurrentScenario(Scenario):
    """A scenario of recurrent events, with the target time 2. Its samples have rows of `id`, `start` and `stop`."""

    def __init__(self, name: str, relapses: Relapses) -> None:
        self.name, self.relapses, self.times, self.end = name, relapses, [2.0], 2.5
        self.covariates = _COVARIATES | {"frailty": stats.gamma(1 / relapses.frailty, scale=relapses.frailty)}
        self.propensity = lambda L: expit(relapses.selection * relapses.sickness(L))
        self.causes, self.entry = [2, 1], None

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        return super().sample(n, seed).drop(columns="frailty")

    def as_data(self, sample: pd.DataFrame) -> SurvivalData:
        settled = [*_COVARIATES, "stop", "event", "rows"]
        return SurvivalData.from_intervals(sample, recurrent=[1], covariates=list(_COVARIATES), settled=settled)

    def true_learners(self) -> dict[str, Any]:
        """Return the true models of drop-out and treatment. The events' rate given the history has no closed form."""

        def drop_out(times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
            columns = {str(name): column.to_numpy()[:, None] for name, column in frame.items()}
            return self.relapses.of_drop_out(columns["count of 1"], columns) * times

        known = KnownPropensity(lambda frame: expit(self.relapses.selection * self.relapses.sickness(frame)))
        return {"censoring_learner": KnownHazard(drop_out), "propensity_learner": known}

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        going = pd.DataFrame({name: distribution.ppf(column) for (name, distribution), column in named})
        going["treatment"] = (generator.random(len(going)) < self._true_propensity(going)) * 1
        going, parts, model = going.assign(id=going.index, stop=0.0), list[pd.DataFrame](), self.relapses
        while len(going):
            L, count = {str(name): x.to_numpy() for name, x in going.items()}, np.array(len(parts))
            arm = L["treatment"]
            waits = generator.exponential(
                1 / np.stack([model.of_drop_out(count, L), model.of_event(arm, L), model.of_death(count, arm, L)])
            )
            stop = np.minimum(L["stop"] + waits.min(0), self.end)
            parts.append(going.assign(start=L["stop"], stop=stop, event=waits.argmin(0) * (stop < self.end)))
            going = parts[-1][parts[-1]["event"] == 1]
        columns = ["id", "start", "stop", "event", "treatment", *self.covariates]
        return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)[columns]

    def _truth(self, frame: pd.DataFrame, asked: dict[str, Any]) -> pd.DataFrame:
        cohort, subjects = cohort_of(self.as_data(frame)), frame.drop_duplicates("id")
        if strategies_of(asked["interventions"], cohort) is not None:
            raise ConfigError(f"In {self.name!r} nobody changes arm, so it has no truth for strategies over time.")
        question, treated = Question(cohort, **asked), self._true_propensity(subjects)
        if question.summaries.of_paths:
            # No curve says how a subject's events go together, so whole paths are drawn.
            drawn = Scenario.from_function(self.name, self._draw_under, self.times)
            return drawn.truth(**{name: given for name, given in asked.items() if name != "reference"})
        return true_values(question, np.stack([1 - treated, treated]), self._curves_of(subjects, question.times))

    def _draw_under(self, n: int, rng: np.random.Generator, intervention: int | None = None) -> SurvivalData:
        """Draw `n` subjects. Under an `intervention` everybody gets that arm, and nobody drops out."""
        scenario = self if intervention is None else self.without_drop_out(intervention)
        return self.as_data(scenario.sample(n, int(rng.integers(2**32))))

    def without_drop_out(self, arm: int) -> RecurrentScenario:
        """Return the scenario in which everybody gets one `arm`, and is followed to the end."""
        scenario = copy.copy(self)
        scenario.propensity, scenario.relapses = float(arm), replace(self.relapses, drop_out=1e-100)
        return scenario

    def _curves_of(self, subjects: pd.DataFrame, times: np.ndarray) -> Iterator[tuple[int, slice, CellCurves]]:
        """Yield the true curves: the count is drawn once for each subject, and the rates along it give the rest."""
        edges, model = np.union1d(np.linspace(0, times.max(), TIME_STEPS), times), self.relapses
        grid = Grid(edges[:-1], edges[1:], edges[-1], recurrent=1)
        for arm in (0, 1):
            generator = np.random.default_rng(1)
            for rows in blocks(len(subjects), TIME_STEPS):
                L = self._columns(subjects[rows])
                events = model.of_event(arm, L) * grid.width
                count = np.pad(generator.poisson(events).cumsum(1), ((0, 0), (1, 0)))
                at_edges = model.of_death(count, arm, L)
                deaths = (at_edges[:, 1:] + at_edges[:, :-1]) / 2 * grid.width
                yield arm, rows, CellCurves(torch.from_numpy(np.stack([deaths, events], 1)), grid, self.causes)
