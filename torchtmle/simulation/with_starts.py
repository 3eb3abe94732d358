"""Scenarios in which treatment starts and stops over time, driven by a marker that it changes in turn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.special import expit

from torchtmle.compute.numerics import blocks
from torchtmle.data.cohort import Cohort
from torchtmle.data.treatment import as_treated
from torchtmle.estimands.question import Question, question_of
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.regimes.emulation import followed_from, strategies_of
from torchtmle.regimes.strategies import FREE, NextDeadline, Spells, TreatmentStrategy
from torchtmle.simulation.scenario import TIME_STEPS, Covariates
from torchtmle.simulation.truth import true_values
from torchtmle.simulation.with_visits import Disease, MarkerScenario
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.grid import Grid


@dataclass(frozen=True, eq=False)
class TreatmentPath:
    """Each subject's `first` arm, which turns into the other at each of the `changes` [subject, nth], or infinity."""

    first: np.ndarray
    changes: np.ndarray

    def __getitem__(self, subjects: np.ndarray | slice) -> TreatmentPath:
        return TreatmentPath(self.first[subjects], self.changes[subjects])

    def arm(self, times: np.ndarray) -> np.ndarray:
        """[subject, time]: from each of the `times` [subject, time] on."""
        return (self.first[:, None] + (self.changes[:, None] <= times[..., None]).sum(2)) % 2

    def time_treated(self, times: np.ndarray) -> np.ndarray:
        """[subject, time]: up to each."""
        step = np.where((self.first[:, None] + np.arange(self.changes.shape[1])) % 2, -1, 1)
        return self.first[:, None] * times + (step[:, None] * (times[..., None] - self.changes[:, None]).clip(0)).sum(2)

    def changed(self, subjects: np.ndarray, time: np.ndarray) -> TreatmentPath:
        changes = np.column_stack([self.changes, np.full(len(self.first), np.inf)])
        changes[subjects, -1] = time
        changes = np.sort(changes)
        return TreatmentPath(self.first, changes[:, np.isfinite(changes).any(0)])


class TreatmentScenario(MarkerScenario):
    """The disease's `deviation` is the probability of changing the current arm, which may happen any number of times.

    The marker takes as its arm the share of the time since the last visit that was spent on treatment. A sample has the
    times of the changes in `change_1`, `change_2`, ..., and `as_data` makes counting-process rows of it.
    """

    def as_data(self, sample: pd.DataFrame) -> SurvivalData:
        course = TreatmentPath(
            sample["treatment"].to_numpy(), sample.filter(regex=r"^change_\d+$").fillna(np.inf).to_numpy()
        )
        days = sample.assign(day_0=0.0)[[f"day_{visit}" for visit in self._numbers]].fillna(np.inf).to_numpy()
        edges, exits = np.sort(np.hstack([days, course.changes, sample[["time"]]])), sample[["time"]].to_numpy()
        subject, piece = np.nonzero(edges[:, :-1] < np.minimum(edges[:, 1:], exits))
        start, stop, own = edges[subject, piece], edges[subject, piece + 1], sample.iloc[subject]
        visit = (days[subject] <= start[:, None]).sum(1) - 1
        rows = own[list(self.disease.covariates)].assign(
            id=subject,
            start=start,
            stop=stop,
            event=own["event"] * (stop == own["time"]),
            treatment=course[subject].arm(start[:, None])[:, 0],
            V=sample[[f"V_{visit}" for visit in self._numbers]].to_numpy()[subject, visit],
        )
        names = [*self.disease.covariates, "V"]
        settled = [*names, "stop", "event", "treatment", "rows"]
        return SurvivalData.from_intervals(rows.reset_index(drop=True), covariates=names, settled=settled)

    def _truth(self, frame: pd.DataFrame, asked: dict[str, Any]) -> pd.DataFrame:
        """Under a strategy the course of treatment is drawn, once for each point, and the curves along it are exact."""
        source = followed_from(cohort_of(self.as_data(frame)), asked["interventions"])
        if (strategies := strategies_of(asked["interventions"], source)) is None:
            return super()._truth(frame, asked)
        cohort, L = as_treated(source), {name: frame[name].to_numpy() for name in self.covariates}
        asked = {key: value for key, value in asked.items() if key != "interventions"}
        question = question_of(source, [one.label(cohort) for one in strategies], asked)
        natural, courses, follows = frame["treatment"].to_numpy(), [], []
        for strategy in strategies:
            demanded = strategy.at_baseline(cohort)
            first, following = np.where(demanded == FREE, natural, demanded), (strategy, cohort, question.times.max())
            courses.append(self._course(L, first, np.random.default_rng(1), following))
            follows.append(first == natural)
        question.assignment = np.eye(len(strategies))[..., None].repeat(len(frame), 2)
        return true_values(question, np.stack(follows) * 1.0, self._curves_along(courses, L, question))

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        L = {name: distribution.ppf(column) for (name, distribution), column in named}
        course = self._course(L, (generator.random(len(uniforms)) < self.disease.propensity(L)) * 1, generator)
        edges, rates = self._pieces(L, course)
        waits = generator.exponential(1 / rates)
        ends = np.where(edges[:, :-1] + waits.min(0) < edges[:, 1:], edges[:, :-1] + waits.min(0), self.end)
        time, cause = ends.min(1), np.take_along_axis(waits.argmin(0), ends.argmin(1)[:, None], 1)[:, 0]
        columns = {"time": time, "event": cause * (time < self.end), "treatment": course.first, **L}
        for visit, day, marker in zip(self._numbers, self._days(L), self._markers(L, course).T, strict=False):
            columns |= {f"V_{visit}": np.where(time > day, marker, np.nan)}
            columns |= {f"day_{visit}": np.where(time > day, day, np.nan)} if visit else {}
        changes = np.where(course.changes < time[:, None], course.changes, np.nan)
        return pd.DataFrame(columns | {f"change_{nth}": one for nth, one in enumerate(changes.T, 1)})

    def _markers(self, L: Covariates, course: TreatmentPath) -> np.ndarray:
        """[subject, visit]"""
        days, markers = np.stack(self._days(L)[:-1], 1), [np.zeros(1)]
        treated = np.column_stack([course.first, np.diff(course.time_treated(days)) / np.diff(days)])
        for visit in self._numbers:
            markers.append(self.disease.marker(visit, markers[-1], treated[:, visit], L))
        return np.stack(markers[1:], 1)

    def _course(
        self,
        L: Covariates,
        first: np.ndarray,
        generator: np.random.Generator,
        following: tuple[TreatmentStrategy, Cohort, float] | None = None,
    ) -> TreatmentPath:
        """Up to the end, as if nobody died. `following` has a strategy, the cohort that it reads, and a horizon.

        Each round finds everyone's next wish to change arm. A strategy grants it or not, and may force a change before.
        """
        course, going = TreatmentPath(first, np.zeros((len(first), 0))), np.arange(len(first))
        now, since = np.zeros((2, len(first)))
        while len(going):
            own, markers = {name: column[going] for name, column in L.items()}, self._markers(L, course)
            arm = course[going].arm(now[going, None])[:, 0]
            time = self._next_wish(own, markers[going], arm, now[going], generator)
            changes, end = np.ones(len(going), dtype=bool), self.end
            if following is not None:
                (strategy, cohort, end), spells = following, Spells(going, since[going], arm)
                demands = strategy.during(self._with_markers(cohort, L, markers), spells, end)
                time = np.minimum(time, NextDeadline.of(demands, spells).deadline)
                changes = demands.at(going, time) != arm
            going, time, changes = going[time < end], time[time < end], changes[time < end]
            now[going], since[going[changes]] = time, time[changes]
            course = course.changed(going[changes], time[changes])
        return course

    def _next_wish(
        self, L: Covariates, markers: np.ndarray, arm: np.ndarray, now: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """[subject]: the first time after `now` at which each would leave the `arm`, or infinity."""
        days, wish = self._days(L), np.full(len(arm), np.inf)
        for visit, marker, change in zip(
            self._numbers, markers.T, np.diff(markers, prepend=markers[:, :1]).T, strict=True
        ):
            probability, day = self.disease.deviation(marker, change, arm, L), days[visit]
            if self.deviates == "at visits":
                time = np.where((day > now) & (generator.random(len(arm)) < probability), day, np.inf)
            else:
                time = np.maximum(day, now) + generator.exponential(self.visits[0] / -np.log1p(-probability))
            wish = np.minimum(wish, np.where(time < days[visit + 1], time, np.inf))
        return wish

    def _with_markers(self, cohort: Cohort, L: Covariates, markers: np.ndarray) -> Cohort:
        subject, time = np.indices(markers.shape)[0].ravel(), np.stack(self._days(L)[:-1], 1).ravel()
        values = pd.DataFrame({"V": markers.ravel()})
        return replace(cohort, history=replace(cohort.history, subject=subject, time=time, values=values))

    def _pieces(self, L: Covariates, course: TreatmentPath) -> tuple[np.ndarray, np.ndarray]:
        """The `edges` [subject, piece + 1] between which hazards are constant; and those [cause, subject, piece]."""
        days = np.stack(self._days(L), 1)
        edges = np.sort(np.hstack([days, course.changes.clip(max=self.end)]))
        visit = (days[:, None, 1:-1] <= edges[:, :-1, None]).sum(2)
        marker, arm = np.take_along_axis(self._markers(L, course), visit, 1), course.arm(edges[:, :-1])
        columns = {name: column[:, None] for name, column in L.items()}
        rates = [np.broadcast_to(self.disease.rate(cause, marker, arm, columns), arm.shape) for cause in range(3)]
        return edges, np.stack(rates)

    def _curves_along(
        self, courses: list[TreatmentPath], L: Covariates, question: Question
    ) -> Iterator[tuple[int, slice, CellCurves]]:
        times = np.union1d(np.linspace(0, question.times.max(), TIME_STEPS), question.times)
        for place, course in enumerate(courses):
            edges, rates = self._pieces(L, course)
            for rows in blocks(len(edges), TIME_STEPS * edges.shape[1]):
                spent = np.diff(np.minimum(edges[rows, :, None], times), axis=1)
                cumulative = rates[np.array(question.cohort.causes), rows].transpose(1, 0, 2) @ spent
                grid = Grid(times[:-1], times[1:], times[-1])
                yield place, rows, CellCurves(torch.from_numpy(np.diff(cumulative)), grid, question.cohort.causes)


def treated_when_sick(effect: float = 1.0) -> Disease:
    """Everyone starts untreated. Those with a high marker start sooner, and few stop.

    V starts at 0.5 L1 + 0.8 N, and at each visit becomes 0.15 + 0.8 V + 0.15 L1 - 0.35 `effect` a + 0.5 N.
    """

    def marker(visit: int, previous: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
        if visit == 0:
            return 0.5 * L["L1"] + 0.8 * L["noise_0"]
        return 0.15 + 0.8 * previous + 0.15 * L["L1"] - 0.35 * effect * arm + 0.5 * L[f"noise_{visit}"]

    def rate(cause: int, marker: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
        if cause == 1:
            return 0.15 * np.exp(0.7 * marker + 0.3 * L["L2"] - 0.3 * effect * arm)
        return 0.05 * np.exp(0.3 * L["L1"]) if cause == 2 else 0.07 * np.exp(0.4 * marker)

    return Disease(
        covariates={"L1": stats.norm(), "L2": stats.bernoulli(0.5)},
        propensity=lambda L: 0 * L["L1"],
        marker=marker,
        rate=rate,
        deviation=lambda marker, change, arm, L: expit(np.where(arm == 0, -1.9 + 0.6 * marker, -3.5 - 0.3 * marker)),
    )
