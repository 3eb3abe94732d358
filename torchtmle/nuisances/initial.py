"""`InitialFit`: what the first stage hands to the second."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.notes import Doubt, Notes
from torchtmle.errors import ConfigError
from torchtmle.nuisances.library import Libraries
from torchtmle.nuisances.sequential_regression import (
    SequentialRegression,
    with_regressions,
)
from torchtmle.nuisances.super_learner import Candidate
from torchtmle.survival.censoring_path import RateChanges
from torchtmle.survival.features import Layout
from torchtmle.survival.grid import Grid
from torchtmle.survival.periods import Periods
from torchtmle.survival.timeline import Timeline
from torchtmle.survival.triggers import Clock


@dataclass(frozen=True, eq=False)
class EntryHazard:
    """The hazard of entry under left truncation: [arm, subject, cell], on a `grid` that counts from the origin."""

    grid: Grid
    hazard: Tensor


@dataclass(frozen=True, eq=False)
class Models:
    """The fitted models that predict for new subjects: the learners and the second time scales, by process."""

    candidates: dict[str, list[Candidate]]
    clocks: dict[str, tuple[Clock, ...]]
    layout: Layout
    libraries: Libraries


@dataclass(frozen=True, eq=False, kw_only=True)
class InitialFit:
    """The initial estimates of every subject's nuisances. `Nuisances` is the user's view of them.

    Attributes
    ----------
    event_hazards
        [arm, subject, cause, cell]: the cause-specific hazards given the baseline covariates, had nobody been censored.
    regressions
        With several windows: their hazards and the regressions that link them, once for each strategy or else once.
    censoring_hazards
        [arm, subject, cell]: the hazard of censoring between visits, natural or artificial, along
        each subject's own history.
    rate_changes, time_step
        How that hazard varies within cells under the own arm; and the unit to which times are rounded, or 0.
    censoring_at_visits
        [arm, visit]: the censoring hazard at visits, as minus the log of the probability of going on past each.
    deviation_hazards
        [arm, subject, cell]: the part of the censoring hazard that is deviation, at visits and between them. None if
        nobody deviates, or if the two kinds of censoring were not stored apart.
    config
        The libraries and the settings of the super learner; empty for supplied predictions.
    doubts
        What the data say against nuisances that were given as known.
    repeats
        The fits on further cross-fitting splits.
    imputations
        The fits to further imputations of the missing covariates, each with a cohort of its own.
    source
        For strategies: the user's cohort, of which `cohort` has a clone for each.
    models, relearn
        None for supplied or loaded predictions. `relearn` fits the same learners again, with some covariates hidden.
    """

    cohort: Cohort
    grid: Grid
    timeline: Timeline
    event_hazards: Tensor
    censoring_hazards: Tensor
    censoring_at_visits: Tensor
    propensity: Tensor
    notes: Notes
    regressions: tuple[SequentialRegression, ...] = ()
    rate_changes: RateChanges = field(default_factory=RateChanges.none)
    time_step: float = 0.0
    deviation_hazards: Tensor | None = None
    entry: EntryHazard | None = None
    folds: np.ndarray | None = None
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    repeats: tuple[InitialFit, ...] = ()
    imputations: tuple[InitialFit, ...] = ()
    source: Cohort | None = None
    models: Models | None = None
    relearn: Callable[[list[str]], InitialFit] | None = None

    @property
    def splits(self) -> tuple[InitialFit, ...]:
        """The fits on all cross-fitting splits, this one first."""
        return (self, *self.repeats)

    @property
    def subjects(self) -> Cohort:
        """The cohort with one row for each subject, where `cohort` may have a clone for each strategy."""
        return self.source.as_given if self.source else self.cohort

    @property
    def has_history(self) -> bool:
        """Whether anything that happened after baseline enters the fit, apart from the end of follow-up."""
        cohort = self.cohort.as_given
        return bool(self.source or self.timeline.has_visits or cohort.deviated.any() or cohort.recurrent)

    @property
    def default_bound(self) -> np.ndarray:
        """The default level of weight truncation for each row of `cohort`. Each strategy has its own."""
        if self.source is None:
            return np.full(len(self.cohort), self.cohort.default_bound)
        return np.array([one["bound"] for one in self.config["strategies"]])[self.cohort.by_strategy.arm]

    def own_censoring_at_visits(self) -> np.ndarray:
        """Return `censoring_at_visits` under each subject's own arm: [visit]."""
        subject = self.timeline.visits.subject
        return self.censoring_at_visits.cpu().numpy()[self.cohort.arm[subject], np.arange(len(subject))]

    def take(self, subjects: np.ndarray, cohort: Cohort) -> InitialFit:
        """Return this split's predictions for the `subjects`, who make up `cohort`. Clones come one after another."""
        timeline, (visits, visit_rows) = self.timeline, self.timeline.visits.take(subjects)
        return InitialFit(
            cohort=cohort,
            grid=self.grid,
            timeline=Timeline(timeline.starts, timeline.windows.take(subjects)[0], visits),
            event_hazards=self.event_hazards[:, subjects],
            regressions=tuple(one.take(subjects[: len(subjects) // len(self.regressions)]) for one in self.regressions),
            rate_changes=self.rate_changes.take(subjects),
            time_step=self.time_step,
            censoring_hazards=self.censoring_hazards[:, subjects],
            censoring_at_visits=self.censoring_at_visits[:, visit_rows],
            propensity=self.propensity[:, subjects],
            deviation_hazards=None if self.deviation_hazards is None else self.deviation_hazards[:, subjects],
            entry=self.entry and EntryHazard(self.entry.grid, self.entry.hazard[:, subjects]),
            notes=Notes(),
        )

    def of_strategies(self, places: list[int]) -> InitialFit:
        """Return the nuisances of some of the strategies, in the order of their `places`."""
        cohort, everyone, relearn = self.cohort, np.arange(len(self.cohort)), self.relearn
        if places == list(range(len(cohort.strategies))):
            return self
        rows = np.concatenate([everyone[cohort.clones[place]] for place in places])
        clones = replace(cohort.take(rows), strategies=tuple(cohort.strategies[place] for place in places))
        return replace(
            replace(self, regressions=()).take(rows, clones),
            regressions=tuple(self.regressions[place] for place in places) if self.regressions else (),
            config=self.config | {"strategies": [self.config["strategies"][place] for place in places]},
            repeats=tuple(one.of_strategies(places) for one in self.repeats),
            relearn=relearn and (lambda hidden: relearn(hidden).of_strategies(places)),
            **{name: getattr(self, name) for name in ("notes", "diagnostics", "doubts", "source")},
        )

    def refined(self, times: np.ndarray, device: torch.device) -> tuple[Grid, Callable[[Tensor], Tensor]]:
        """Return the grid that has `times` as edges and ends at the last, and a function that maps hazards onto it."""
        if times.max() > self.grid.horizon:
            raise ConfigError(
                f"The nuisances reach time {self.grid.horizon:g}, not {times.max():g}. Fit them with later times."
            )
        grid, parent, share = self.grid.refined(times)
        unchanged = len(parent) == len(self.grid) and bool((share == 1).all())

        def on_grid(hazard: Tensor) -> Tensor:
            hazard = hazard.to(device)
            return hazard if unchanged else hazard[..., parent] * hazard.new_tensor(share)

        return grid, on_grid

    def for_targets(self, times: np.ndarray, whole_curves: bool, device: torch.device) -> InitialFit:
        """Return this split with regressions that carry the targets at these `times`, as `Periods.of` chooses them.

        If those are not the ones that were fitted, the regressions are fitted again. No hazard learner is.
        """
        if not (self.regressions or len(self.rate_changes.time)):
            return self
        grid, on_grid = self.refined(times, device)
        moved = self if np.array_equal(grid.end, self.grid.end) else self._on(grid, on_grid)
        periods = Periods.of(moved.grid, len(self.cohort.causes), times, whole_curves or self.cohort.enters_late)
        if all(
            len(x.windows) == 1 or (x.periods and np.array_equal(x.periods.of_cell, periods.of_cell))
            for x in moved.regressions
        ):
            return moved
        regressions = [one.carrying(periods) for one in moved.regressions]
        if not regressions[0].learning:
            return replace(moved, regressions=tuple(regressions))
        # A ratio keeps whatever the user has put in place of the hazards.
        before, after = on_grid(_from_baseline(self.regressions)), _from_baseline(regressions)
        hazards = after * torch.where(before > 0, quotient(moved.event_hazards, before), 1.0)
        tables = {
            name: with_regressions(x, regressions) if name == "learners" else x for name, x in self.diagnostics.items()
        }
        return replace(moved, regressions=tuple(regressions), event_hazards=hazards, diagnostics=tables)

    def _on(self, grid: Grid, on_grid: Callable[[Tensor], Tensor]) -> InitialFit:
        """Return this split on a `grid` from `refined`."""
        censoring, own = on_grid(self.censoring_hazards).clone(), (self.cohort.arm.copy(), np.arange(len(self.cohort)))
        for cell in np.flatnonzero(self.grid.splits_a_cell(grid.end)):
            excess = censoring.new_tensor(self.rate_changes.beyond_even(self.grid, grid.end[cell], len(self.cohort)))
            censoring[(*own, cell)] += excess
            if cell + 1 < len(grid):
                censoring[(*own, cell + 1)] -= excess
        return replace(
            self,
            grid=grid,
            event_hazards=on_grid(self.event_hazards),
            censoring_hazards=censoring.clamp_min_(0),
            deviation_hazards=None if self.deviation_hazards is None else on_grid(self.deviation_hazards),
            regressions=tuple(one.on(grid, on_grid) for one in self.regressions),
        )


def _from_baseline(regressions: Sequence[SequentialRegression]) -> Tensor:
    """Return the event hazards that the `regressions` imply. A strategy's have one arm, the one that it assigns."""
    hazards = [(one.from_baseline(), one.assigned) for one in regressions]
    return torch.cat([x if arm is None else x[arm.copy(), np.arange(len(arm))][None] for x, arm in hazards], 1)
