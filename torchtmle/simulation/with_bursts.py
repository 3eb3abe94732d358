"""Scenarios in which people switch or leave in a burst, 2 to 9 days after a scan or a recurrent event.

Time is in years. In whole days, every time is rounded up, and a day's event comes before its censoring.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from torchtmle.simulation.scenario import Covariates
from torchtmle.simulation.with_recurrences import RecurrentScenario, Relapses
from torchtmle.simulation.with_visits import MarkerScenario, drifting_marker

DAYS = 365


def rounded_up(time: np.ndarray, whole_days: bool) -> np.ndarray:
    """Round times in years up to `whole_days`, or leave them as they are."""
    return np.ceil(time * DAYS - 1e-6) / DAYS if whole_days else time


def _soon_after(time: np.ndarray, probability: Any, generator: np.random.Generator) -> np.ndarray:
    """Draw a moment 2 to 9 days after each `time` with this `probability`, and otherwise infinity."""
    lag = generator.uniform(2, 9, len(time)) / DAYS
    return np.where(generator.random(len(time)) < probability, time + lag, np.inf)


class BurstsAfterScans(MarkerScenario):
    """The marker of `switching`, scanned every 146 days. The higher it is, the more people then switch or leave."""

    def __init__(self, name: str, jitter: float, whole_days: bool) -> None:
        disease = replace(drifting_marker(), deviation=lambda marker, change, arm, L: expit(-2 - arm + 0.8 * marker))
        self.whole_days = whole_days
        super().__init__(name, disease, (0.4, 0.8, 1.2, 1.6), jitter, "between visits")

    def true_learners(self) -> dict[str, Any]:
        """Return the true models of the events and of treatment. A burst is no function of the time since baseline."""
        learners = super().true_learners()
        return {name: learners[name] for name in ("event_learner", "propensity_learner")}

    def _days(self, L: Covariates) -> list[np.ndarray]:
        return [rounded_up(day, self.whole_days) for day in super()._days(L)]

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        L, disease = {name: distribution.ppf(column) for (name, distribution), column in named}, self.disease
        arm, days = (generator.random(len(uniforms)) < disease.propensity(L)).astype(int), self._days(L)
        # The times of drop-out, of the two causes and of a switch. The switch does nothing.
        times, marker, measured = np.full((4, len(arm)), np.inf), np.zeros(1), dict[str, np.ndarray]()
        for visit, day, following in zip(self._numbers, days, days[1:], strict=False):
            marker = disease.marker(visit, marker, arm, L)
            measured |= {f"V_{visit}": marker, f"day_{visit}": day}
            for cause in range(3):
                moment = day + generator.exponential(1 / disease.rate(cause, marker, arm, L))
                times[cause] = np.minimum(times[cause], np.where(moment < following, moment, np.inf))
            if visit:
                times[0] = np.minimum(times[0], _soon_after(day, expit(-3 + 0.8 * marker), generator))
                times[3] = np.minimum(times[3], _soon_after(day, disease.deviation(marker, marker, arm, L), generator))
        left, first, switch = (rounded_up(x, self.whole_days) for x in (times[0], times[1:3].min(0), times[3]))
        time = np.minimum(np.minimum(left, days[-1]), first)
        seen = {name: np.where(time > days[int(name.split("_")[1])], x, np.nan) for name, x in measured.items()}
        outcome = {"time": time, "event": (times[1:3].argmin(0) + 1) * (first == time), "treatment": arm}
        return pd.DataFrame(outcome | {"switch": np.where(switch < time, switch, np.nan)} | L | seen).drop(
            columns="day_0"
        )


class _DailyRelapses(Relapses):
    def of_event(self, arm: Any, L: Covariates) -> np.ndarray:
        """Return the rate of days with an event. In whole days, a subject has at most one on each."""
        return -np.expm1(-super().of_event(arm, L) / DAYS) * DAYS


class BurstsAfterRecurrences(RecurrentScenario):
    """The events of `recurrent`, at half its rate. After each of them, 30% of the subjects leave."""

    leaving = 0.3

    def __init__(self, name: str, whole_days: bool) -> None:
        self.whole_days, self._in_continuous_time = whole_days, Relapses(rate=0.9, drop_out_power=0.0)
        super().__init__(
            name, _DailyRelapses(**vars(self._in_continuous_time)) if whole_days else self._in_continuous_time
        )

    def true_learners(self) -> dict[str, Any]:
        """Return the true model of treatment. A burst is no function of the time since baseline."""
        return {"propensity_learner": super().true_learners()["propensity_learner"]}

    def without_drop_out(self, arm: int) -> RecurrentScenario:
        scenario = super().without_drop_out(arm)
        vars(scenario).update(leaving=0.0)
        return scenario

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        going = pd.DataFrame({name: distribution.ppf(column) for (name, distribution), column in named})
        going["treatment"] = (generator.random(len(going)) < self._true_propensity(going)) * 1
        model, parts = self._in_continuous_time, list[pd.DataFrame]()
        leaves = generator.exponential(1 / self.relapses.of_drop_out(np.zeros(1), {"L2": going["L2"].to_numpy()}))
        going = going.assign(id=going.index, stop=0.0, leaves=rounded_up(leaves.clip(max=self.end), self.whole_days))
        while len(going):
            L = {str(name): x.to_numpy() for name, x in going.items()}
            rates = [model.of_event(L["treatment"], L), model.of_death(np.array(len(parts)), L["treatment"], L)]
            waits = generator.exponential(1 / np.stack(rates))
            first = rounded_up(L["stop"] + waits.min(0).clip(1e-8), self.whole_days)
            stop, event = np.minimum(first, L["leaves"]), (waits.argmin(0) + 1) * (first <= L["leaves"])
            leaves = np.minimum(L["leaves"], rounded_up(_soon_after(stop, self.leaving, generator), self.whole_days))
            parts.append(going.assign(start=L["stop"], stop=stop, event=event, leaves=leaves))
            going = parts[-1][(event == 1) & (stop < leaves)]
        columns = ["id", "start", "stop", "event", "treatment", *self.covariates]
        return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)[columns]
