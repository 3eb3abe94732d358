"""Scenarios in which people wait for an operation, which may harm at first and be done in bursts.

Time is in years, and the target time is 2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.simulation.scenario import Covariates
from torchtmle.simulation.with_bursts import DAYS, rounded_up
from torchtmle.simulation.with_starts import TreatmentPath, TreatmentScenario
from torchtmle.simulation.with_visits import Disease


@dataclass(frozen=True, kw_only=True)
class Operation:
    """What an operation does, and when it is done.

    Attributes
    ----------
    early_deaths, days_of_harm
        The share who die of it, within so many days.
    effect, on_marker
        Its lasting log hazard ratio for cause 1, and what it adds to the marker at each later visit.
    rate, selection
        The hazard of having it at a marker of 0, and its log ratio for one unit of the marker.
    in_bursts
        The share of that hazard that falls 2 to 9 days after a visit.
    gap, jitter
        The time between visits, and the share of it by which each may be early or late.
    """

    early_deaths: float = 0.0
    days_of_harm: float = 7.0
    effect: float = 0.0
    on_marker: float = 0.0
    rate: float = 0.6
    selection: float = 0.5
    in_bursts: float = 0.0
    gap: float = 0.25
    jitter: float = 0.0
    whole_days: bool = False

    @classmethod
    def drawn(cls, kind: str, generator: np.random.Generator) -> Operation:
        """Draw an operation with the difficulty of its `kind`, which is one of `OPERATION_KINDS`."""
        uniform = generator.uniform
        usual = cls(
            early_deaths=uniform(0.05, 0.15),
            days_of_harm=uniform(2, 14),
            effect=uniform(-0.8, -0.2),
            on_marker=uniform(-0.3, 0.0),
            rate=uniform(0.5, 1.0),
            selection=uniform(0.3, 0.6),
            gap=uniform(0.2, 0.4),
        )
        jitter = uniform(0.2, 0.45)
        return {
            "early_harm": usual,
            "immediate_benefit": replace(usual, early_deaths=0.0, effect=uniform(-2.0, -1.2)),
            "operation_in_days": replace(usual, days_of_harm=uniform(0.5, 2.0), whole_days=True),
            "own_visits": replace(usual, jitter=jitter),
            "bursts_of_starts": replace(usual, jitter=jitter, in_bursts=uniform(0.7, 0.95), whole_days=uniform() < 0.5),
            "useless_operation": replace(
                usual, early_deaths=0.0, effect=0.0, on_marker=0.0, jitter=jitter * (uniform() < 0.5)
            ),
        }[kind]

    def disease(self) -> Disease:
        """Let V start at 0.5 L1 + 0.8 N, and at each visit become 0.1 + 0.8 V + 0.15 L1 + `on_marker` a + 0.5 N."""

        def marker(visit: int, previous: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
            if visit == 0:
                return 0.5 * L["L1"] + 0.8 * L["noise_0"]
            return 0.1 + 0.8 * previous + 0.15 * L["L1"] + self.on_marker * arm + 0.5 * L[f"noise_{visit}"]

        def rate(cause: int, marker: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
            if cause == 1:
                return 0.2 * np.exp(0.6 * marker + 0.3 * L["L2"] + self.effect * arm)
            return 0.04 * np.exp(0.3 * L["L1"]) if cause == 2 else 0.07 * np.exp(0.3 * marker)

        return Disease(
            covariates={"L1": stats.truncnorm(-2.5, 2.5), "L2": stats.bernoulli(0.5)},
            propensity=lambda L: 0 * L["L1"],
            marker=marker,
            rate=rate,
            deviation=lambda marker, change, arm, L: (
                -np.expm1(-self.rate * self.gap * np.exp(self.selection * marker)) * (arm == 0)
            ),
        )


OPERATION_KINDS = [
    "early_harm",
    "immediate_benefit",
    "operation_in_days",
    "own_visits",
    "bursts_of_starts",
    "useless_operation",
]


class OperationScenario(TreatmentScenario):
    """Everybody waits at time 0, and those with a high marker have the `operation` sooner. It cannot be undone.

    With a `landmark`, the data and the truth are conditional on no event by then.
    """

    def __init__(self, name: str, operation: Operation, landmark: float | None = None) -> None:
        self.operation, self.landmark = operation, landmark
        visits = np.arange(operation.gap, 2.2, operation.gap).tolist()
        super().__init__(name, operation.disease(), visits, operation.jitter * operation.gap, "between visits")

    def as_data(self, sample: pd.DataFrame) -> SurvivalData:
        subjects = sample.assign(id=np.arange(len(sample)), day_0=0.0, operation=sample.get("change_1", np.nan))
        rows = [subjects[["id", f"day_{k}", f"V_{k}"]].set_axis(["id", "day", "V"], axis=1) for k in self._numbers]
        return SurvivalData(
            subjects,
            covariates=list(self.disease.covariates),
            id="id",
            visits=pd.concat(rows).dropna(),
            visit_time="day",
            treatment_start="operation",
            landmark=self.landmark,
            settled=[*self.disease.covariates, "V", "time", "event", "rows"],
        )

    def true_learners(self) -> dict[str, object]:
        """Return the true model of treatment at baseline. The others need the time since a visit or the operation."""
        return {"propensity_learner": super().true_learners()["propensity_learner"]}

    def _days(self, L: Covariates) -> list[np.ndarray]:
        return [rounded_up(day, self.operation.whole_days) for day in super()._days(L)]

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        sample = super()._draw(uniforms, generator)
        times = sample.filter(regex="^(time|change_)")
        return sample.assign(
            **{str(name): rounded_up(x.to_numpy(), self.operation.whole_days) for name, x in times.items()}
        )

    def _next_wish(
        self, L: Covariates, markers: np.ndarray, arm: np.ndarray, now: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        operation, days, wish = self.operation, self._days(L), np.full(len(arm), np.inf)
        for marker, day, following in zip(markers.T, days, days[1:], strict=False):
            rate = operation.rate * np.exp(operation.selection * marker)
            burst = day + 2 / DAYS, day + 9 / DAYS, operation.in_bursts * operation.gap * DAYS / 7
            for first, last, share in ((day, following, 1 - operation.in_bursts), burst):
                time = np.maximum(first, now) + generator.exponential(size=len(arm)) / (rate * share + 1e-12)
                wish = np.minimum(wish, np.where((time < last) & (arm == 0), time, np.inf))
        return wish

    def _pieces(self, L: Covariates, course: TreatmentPath) -> tuple[np.ndarray, np.ndarray]:
        """Add the hazard of the early deaths, in a piece of its own."""
        (edges, rates), length = super()._pieces(L, course), self.operation.days_of_harm / DAYS
        start = np.where(course.first == 1, 0.0, course.changes.min(1, initial=np.inf))[:, None]
        finer = np.sort(np.hstack([edges, (start + length).clip(max=self.end)]))
        piece = ((edges[:, None, :] <= finer[:, :-1, None]).sum(2) - 1).clip(max=rates.shape[2] - 1)
        rates = np.take_along_axis(rates, piece[None], 2)
        is_early = (start <= finer[:, :-1]) & (finer[:, :-1] < start + length)
        rates[1] -= np.log1p(-self.operation.early_deaths) / length * is_early
        return finer, rates
