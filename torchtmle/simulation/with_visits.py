"""Scenarios with a marker that is measured at visits, and that drives events, drop-out and deviation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from torchtmle.data.survival_data import SurvivalData
from torchtmle.learners import KnownHazard, KnownPropensity
from torchtmle.simulation.scenario import Covariates, Scenario

_END = 2.5


class MarkerScenario(Scenario):
    """The marker V starts at 0.5 L1 + 0.8 N, and at each visit becomes 0.2 + 0.7 V + 0.3 L1 - 0.4 A + 0.7 N.

    A sample has a row for each subject, with the marker in `V_0`, `V_1`, ..., the visits' times in `day_1`, ..., and
    the time of any deviation in `switch`. Whoever deviates takes the other arm from then on.

    Parameters
    ----------
    visits
        The planned times of the visits after baseline.
    jitter
        Each visit is up to this much early or late.
    dropout
        The hazard of drop-out at V = 0, and its log ratio for one unit of V.
    deviates
        Whether subjects deviate at visits. The truth is that without deviation either way.
    """

    def __init__(
        self,
        name: str,
        visits: tuple[float, ...] = (0.5, 1.0, 1.5),
        jitter: float = 0.0,
        dropout: tuple[float, float] = (0.08, 0.6),
        deviates: bool = True,
    ) -> None:
        self._visits, self._jitter, self._dropout, self._deviates = np.array(visits), jitter, dropout, deviates
        # The marker's noise and the visits' delays are drawn with the covariates, so that the truth integrates them.
        draws = {"L1": stats.norm(), "L2": stats.bernoulli(0.5)}
        draws |= {f"noise_{visit}": stats.norm() for visit in range(len(visits) + 1)}
        draws |= {f"delay_{visit}": stats.uniform(-1, 2) for visit in range(1, len(visits) + 1)}
        hazards = {cause: partial(self._along_path, cause) for cause in (1, 2)}
        super().__init__(name, draws, lambda L: expit(0.4 * L["L1"]), hazards, None, times=[2.0], end=_END)

    def as_data(self, sample: pd.DataFrame) -> SurvivalData:
        """A sample with its visits, and with its deviations if the scenario has any."""
        subjects = sample.assign(id=np.arange(len(sample)), day_0=0.0)
        rows = [subjects[["id", f"day_{k}", f"V_{k}"]].set_axis(["id", "day", "V"], axis=1) for k in self._numbers]
        return SurvivalData(
            subjects,
            covariates=["L1", "L2"],
            id="id",
            visits=pd.concat(rows).dropna(),
            visit_time="day",
            deviation="switch" if self._deviates else None,
            settled=["L1", "L2", "V", "time", "event", "rows"],
        )

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        drawn = super().sample(n, seed)
        return drawn.drop(columns=[name for name in self.covariates if name not in ("L1", "L2")])

    def true_learners(self) -> dict[str, Any]:
        """The hazards given the latest marker. The regressions between landmarks are always fitted."""
        return {
            "event_learner": {cause: KnownHazard(partial(self._given_marker, cause)) for cause in (1, 2)},
            "censoring_learner": KnownHazard(partial(self._given_marker, 0)),
            "deviation_learner": KnownHazard(self._true_deviation),
            "propensity_learner": KnownPropensity(lambda frame: expit(0.4 * frame["L1"].to_numpy())),
        }

    @property
    def _numbers(self) -> range:
        return range(len(self._visits) + 1)

    def _rate(self, cause: int, marker: np.ndarray, arm: np.ndarray, L: Any) -> np.ndarray:
        """Cause 0 is drop-out."""
        if cause == 1:
            return 0.15 * np.exp(0.8 * marker + 0.3 * L["L2"] - 0.3 * arm)
        return 0.05 * np.exp(0.3 * L["L1"]) if cause == 2 else self._dropout[0] * np.exp(self._dropout[1] * marker)

    def _marker(self, visit: int, previous: np.ndarray | float, arm: np.ndarray, L: Covariates) -> np.ndarray:
        if visit == 0:
            return 0.5 * L["L1"] + 0.8 * L["noise_0"]
        return 0.2 + 0.7 * previous + 0.3 * L["L1"] - 0.4 * arm + 0.7 * L[f"noise_{visit}"]

    def _days(self, L: Covariates) -> list[np.ndarray]:
        """The time of each visit, and then the end of follow-up."""
        later = [day + self._jitter * L[f"delay_{visit}"] for visit, day in enumerate(self._visits, 1)]
        return [np.zeros_like(L["L1"]), *later, np.full_like(L["L1"], _END)]

    def _along_path(self, cause: int, times: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
        """The cumulative hazard of one who stays on the arm."""
        days, marker, parts = self._days(L), np.zeros(1), []
        for visit in self._numbers:
            marker = self._marker(visit, marker, arm, L)
            parts.append(
                self._rate(cause, marker, arm, L) * (times - days[visit]).clip(0, days[visit + 1] - days[visit])
            )
        return np.sum(parts, axis=0)

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        L = {name: distribution.ppf(column) for (name, distribution), column in named}
        first_arm = (generator.random(len(uniforms)) < expit(0.4 * L["L1"])).astype(int)
        arm, days, marker, measured = first_arm, self._days(L), np.zeros(1), {}
        time, event, switch = days[-1], np.zeros_like(arm), np.full(len(arm), np.nan)
        for visit in self._numbers:
            marker, followed = self._marker(visit, marker, arm, L), time > days[visit]
            measured[f"V_{visit}"] = np.where(followed, marker, np.nan)
            if visit:
                measured[f"day_{visit}"] = np.where(followed, days[visit], np.nan)
                leaves = generator.random(len(arm)) < self._deviates * _chance_to_deviate(marker, first_arm)
                switch = np.where(followed & leaves & np.isnan(switch), days[visit], switch)
                arm = np.where(np.isnan(switch), first_arm, 1 - first_arm)
            waits = np.stack([generator.exponential(1 / self._rate(cause, marker, arm, L)) for cause in range(3)])
            ends = followed & (days[visit] + waits.min(0) < days[visit + 1])
            time, event = np.where(ends, days[visit] + waits.min(0), time), np.where(ends, waits.argmin(0), event)
        return pd.DataFrame({"time": time, "event": event, "treatment": first_arm, "switch": switch, **L, **measured})

    def _given_marker(self, cause: int, times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        columns = {name: column.to_numpy() for name, column in frame.items()}
        return self._rate(cause, columns["V"], arm, columns)[:, None] * times

    def _true_deviation(self, times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        jump = -np.log1p(-_chance_to_deviate(frame["V"].to_numpy(), arm))
        return jump[:, None] * np.searchsorted(self._visits, times, side="right")


def _chance_to_deviate(marker: np.ndarray, arm: np.ndarray) -> np.ndarray:
    return expit(np.where(arm == 0, -2 + marker, -2.8 + 0.5 * marker))
