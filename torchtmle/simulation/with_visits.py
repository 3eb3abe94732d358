"""Scenarios whose time-varying covariate, a marker measured at visits, drives events, drop-out and deviation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.special import expit

from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.learners import KnownHazard, KnownPropensity
from torchtmle.simulation.scenario import Covariates, Scenario


@dataclass(frozen=True, kw_only=True)
class Disease:
    """A model of how subjects fare, given the marker V, the current arm a and the covariates L.

    Attributes
    ----------
    marker
        `marker(visit, previous V, a, L)`. Visit 0 is the baseline, and `L` has a standard normal `noise_<visit>`.
    rate
        `rate(cause, V, a, L)`: the cause-specific hazards of 1 and 2, and that of drop-out, which is cause 0.
    deviation
        `deviation(V, its change at this visit, a, L)`: the probability of deviating at a visit, or before the next.
    """

    covariates: Mapping[str, Any]
    propensity: Callable[[Covariates], np.ndarray]
    marker: Callable[[int, np.ndarray, np.ndarray, Covariates], np.ndarray]
    rate: Callable[[int, np.ndarray, np.ndarray, Covariates], np.ndarray]
    deviation: Callable[[np.ndarray, np.ndarray, np.ndarray, Covariates], np.ndarray]


class MarkerScenario(Scenario):
    """A scenario whose truth is per protocol, without deviation. Whoever deviates takes the other arm from then on.

    A sample has a row for each subject, with the marker in `V_0`, `V_1`, ..., the visits' times in `day_1`, ..., and
    the time of any deviation in `switch`.

    Parameters
    ----------
    visits
        The planned times of the visits after baseline, evenly spaced.
    jitter
        Each visit is up to this much early or late.
    deviates
        "at visits", "between visits" or None.
    """

    def __init__(
        self,
        name: str,
        disease: Disease,
        visits: Sequence[float] = (0.5, 1.0, 1.5),
        jitter: float = 0.0,
        deviates: str | None = "at visits",
        time: float = 2.0,
    ) -> None:
        self.disease, self.visits, self.jitter, self.deviates = disease, np.array(visits), jitter, deviates
        # The marker's noise and the visits' delays are drawn with the covariates, so that the truth integrates them.
        draws = dict(disease.covariates) | {f"noise_{visit}": stats.norm() for visit in self._numbers}
        draws |= {f"delay_{visit}": stats.uniform(-1, 2) for visit in self._numbers[1:]}
        hazards = {cause: partial(self._along_path, cause) for cause in (1, 2)}
        super().__init__(name, draws, disease.propensity, hazards, None, times=[time], end=1.25 * time)

    def as_data(self, sample: pd.DataFrame) -> SurvivalData:
        """A sample with its visits, and with its deviations if the scenario has any."""
        subjects = sample.assign(id=np.arange(len(sample)), day_0=0.0)
        rows = [subjects[["id", f"day_{k}", f"V_{k}"]].set_axis(["id", "day", "V"], axis=1) for k in self._numbers]
        return SurvivalData(
            subjects,
            covariates=list(self.disease.covariates),
            id="id",
            visits=pd.concat(rows).dropna(),
            visit_time="day",
            deviation="switch" if self.deviates else None,
            settled=[*self.disease.covariates, "V", "time", "event", "rows"],
        )

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        drawn = super().sample(n, seed)
        return drawn.drop(columns=[name for name in self.covariates if name not in self.disease.covariates])

    def true_learners(self) -> dict[str, Any]:
        """Return the true hazards given the history. The sequential regression is always fitted."""
        return {
            "event_learner": {cause: KnownHazard(partial(self._given_marker, cause)) for cause in (1, 2)},
            "censoring_learner": KnownHazard(partial(self._given_marker, 0)),
            "deviation_learner": KnownHazard(self._true_deviation),
            "propensity_learner": KnownPropensity(self._true_propensity),
        }

    @property
    def _numbers(self) -> range:
        return range(len(self.visits) + 1)

    def _true_propensity(self, frame: pd.DataFrame) -> np.ndarray:
        return self.disease.propensity({name: frame[name].to_numpy() for name in self.disease.covariates})

    def _days(self, L: Covariates) -> list[np.ndarray]:
        """The time of each visit, and then the end of follow-up."""
        later = [day + self.jitter * L[f"delay_{visit}"] for visit, day in enumerate(self.visits, 1)]
        return [np.zeros_like(L["noise_0"]), *later, np.full_like(L["noise_0"], self.end)]

    def _along_path(self, cause: int, times: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
        """Compute the cumulative hazard [subject, time] of subjects who stay on the arm."""
        days, marker, by_visit = np.hstack(self._days(L)), np.zeros(1), []
        for visit in self._numbers:
            marker = self.disease.marker(visit, marker, arm, L)
            by_visit.append(self.disease.rate(cause, marker, arm, L))
        rates, times = np.hstack(by_visit), np.tile(times, (len(days), 1))
        latest = torch.searchsorted(torch.tensor(days[:, 1:-1]), torch.tensor(times)).numpy()
        at_visits = np.cumsum(rates * np.diff(days), axis=1) - rates * days[:, 1:]
        return np.take_along_axis(at_visits, latest, 1) + np.take_along_axis(rates, latest, 1) * times

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        L = {name: distribution.ppf(column) for (name, distribution), column in named}
        disease, count = self.disease, len(uniforms)
        first_arm = (generator.random(count) < disease.propensity(L)).astype(int)
        days, marker, measured = self._days(L), np.zeros(1), {}
        time, event, switch = days[-1], np.zeros_like(first_arm), np.full(count, np.inf)

        def arm_at(day: np.ndarray) -> np.ndarray:
            return np.where(switch <= day, 1 - first_arm, first_arm)

        for visit, day, following in zip(self._numbers, days, days[1:], strict=False):
            previous, marker = marker, disease.marker(visit, marker, arm_at(day), L)
            measured[f"V_{visit}"] = np.where(time > day, marker, np.nan)
            probability = disease.deviation(marker, (marker - previous) * bool(visit), first_arm, L)
            if visit:
                measured[f"day_{visit}"] = np.where(time > day, day, np.nan)
                leaves = generator.random(count) < (self.deviates == "at visits") * probability
                switch = np.where(leaves, np.minimum(switch, day), switch)
            periods = [(day, following)]
            if self.deviates == "between visits":
                moment = day + generator.exponential(self.visits[0] / -np.log1p(-probability))
                switch = np.where(moment < following, np.minimum(switch, moment), switch)
                periods = [(day, switch.clip(day, following)), (switch.clip(day, following), following)]
            for start, stop in periods:
                rates = [disease.rate(cause, marker, arm_at(start), L) for cause in range(3)]
                waits = np.stack([generator.exponential(1 / rate) for rate in rates])
                ends = (time > start) & (start + waits.min(0) < stop)
                time, event = np.where(ends, start + waits.min(0), time), np.where(ends, waits.argmin(0), event)
        switch = np.where(switch < time, switch, np.nan)
        return pd.DataFrame({"time": time, "event": event, "treatment": first_arm, "switch": switch, **L, **measured})

    def _given_marker(self, cause: int, times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        columns = {name: column.to_numpy() for name, column in frame.items()}
        return self.disease.rate(cause, columns["V"], arm, columns)[:, None] * times

    def _true_deviation(self, times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        columns = {name: column.to_numpy() for name, column in frame.items()}
        probability = self.disease.deviation(columns["V"], columns.get("change in V", columns["V"]), arm, columns)
        passed = (
            np.searchsorted(self.visits, times, "right") if self.deviates == "at visits" else times / self.visits[0]
        )
        return -np.log1p(-probability)[:, None] * passed


def drifting_marker(dropout: tuple[float, float] = (0.08, 0.6)) -> Disease:
    """Let V start at 0.5 L1 + 0.8 N, and at each visit become 0.2 + 0.7 V + 0.3 L1 - 0.4 a + 0.7 N.

    N is standard normal. `dropout` has the hazard of drop-out at V = 0, and its log ratio for one unit of V.
    """

    def marker(visit: int, previous: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
        if visit == 0:
            return 0.5 * L["L1"] + 0.8 * L["noise_0"]
        return 0.2 + 0.7 * previous + 0.3 * L["L1"] - 0.4 * arm + 0.7 * L[f"noise_{visit}"]

    def rate(cause: int, marker: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
        if cause == 1:
            return 0.15 * np.exp(0.8 * marker + 0.3 * L["L2"] - 0.3 * arm)
        return 0.05 * np.exp(0.3 * L["L1"]) if cause == 2 else dropout[0] * np.exp(dropout[1] * marker)

    return Disease(
        covariates={"L1": stats.norm(), "L2": stats.bernoulli(0.5)},
        propensity=lambda L: expit(0.4 * L["L1"]),
        marker=marker,
        rate=rate,
        deviation=lambda marker, change, arm, L: expit(np.where(arm == 0, -2 + marker, -2.8 + 0.5 * marker)),
    )
