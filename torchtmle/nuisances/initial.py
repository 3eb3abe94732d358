"""`InitialFit`: what the first stage hands to the second, and its stored form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort, cohort_from_content, cohort_to_content
from torchtmle.data.history import Rows, rows_of
from torchtmle.data.notes import Doubt, Notes
from torchtmle.errors import ConfigError
from torchtmle.nuisances.library import Libraries
from torchtmle.nuisances.sequential_regression import Regression
from torchtmle.nuisances.super_learner import Candidate
from torchtmle.survival.features import Layout
from torchtmle.survival.grid import Grid
from torchtmle.survival.timeline import Timeline

# The keys of the stored format, and the fields that they hold.
_TENSORS = {
    "event_hazards": "event_hazards",
    "censoring_hazards": "censoring_hazards",
    "visit_loss": "censoring_at_visits",
    "deviation_loss": "deviation_hazards",
    "propensity": "propensity",
}
_PLAIN = ("folds", "diagnostics", "config")


@dataclass(frozen=True, eq=False)
class EntryHazard:
    """The hazard of entry under left truncation: [arm, subject, cell], on a `grid` that counts from the origin."""

    grid: Grid
    hazard: Tensor


@dataclass(frozen=True, eq=False)
class Models:
    """The fitted models that predict for new subjects: the learners by process, and the first window's regression."""

    candidates: dict[str, list[Candidate]]
    regression: Regression | None
    layout: Layout
    libraries: Libraries


@dataclass(frozen=True, eq=False, kw_only=True)
class InitialFit:
    """The initial estimates of every subject's nuisances. `Nuisances` is the user's view, and explains the other
    fields.

    Attributes
    ----------
    event_hazards
        [arm, subject, cause, cell]: the cause-specific hazards given the baseline covariates, had nobody been censored.
    later_hazards
        For each window but the first, [subject, cause, cell]: the hazards of those who reach it, given their history
        at its start and under their own arm. The cells before the window hold 0.
    censoring_hazards
        [arm, subject, cell]: the hazard of censoring between visits, natural or artificial, along
        each subject's own history.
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
    source
        For strategies: the user's cohort, of which `cohort` has a clone for each.
    models, relearn
        None for supplied or loaded predictions. `relearn` fits the same learners again, with some covariates hidden.
    """

    cohort: Cohort
    grid: Grid
    timeline: Timeline
    event_hazards: Tensor
    later_hazards: list[Tensor]
    censoring_hazards: Tensor
    censoring_at_visits: Tensor
    propensity: Tensor
    notes: Notes
    deviation_hazards: Tensor | None = None
    entry: EntryHazard | None = None
    folds: np.ndarray | None = None
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    repeats: tuple[InitialFit, ...] = ()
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
        """Return this split's predictions for the `subjects`, who make up `cohort`."""
        timeline, (visits, visit_rows) = self.timeline, self.timeline.visits.take(subjects)
        return InitialFit(
            cohort=cohort,
            grid=self.grid,
            timeline=Timeline(timeline.starts, timeline.windows.take(subjects)[0], visits),
            event_hazards=self.event_hazards[:, subjects],
            later_hazards=[
                hazard[rows_of(timeline.subjects(window), subjects)[0]]
                for window, hazard in enumerate(self.later_hazards, 1)
            ],
            censoring_hazards=self.censoring_hazards[:, subjects],
            censoring_at_visits=self.censoring_at_visits[:, visit_rows],
            propensity=self.propensity[:, subjects],
            deviation_hazards=None if self.deviation_hazards is None else self.deviation_hazards[:, subjects],
            entry=self.entry and EntryHazard(self.entry.grid, self.entry.hazard[:, subjects]),
            notes=Notes(),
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


def initial_to_content(initial: InitialFit) -> dict[str, Any]:
    """Return plain content for an archive."""
    shared = {"data": cohort_to_content(initial.cohort), "grid": vars(initial.grid)}
    shared["timeline"] = asdict(initial.timeline)
    if initial.source is not None:
        shared["source"] = cohort_to_content(initial.source)
    return shared | _split_to_content(initial) | {"repeats": [_split_to_content(one) for one in initial.repeats]}


def _split_to_content(initial: InitialFit) -> dict[str, Any]:
    tensors = {key: getattr(initial, name) for key, name in _TENSORS.items()}
    content: dict[str, Any] = {key: tensor.cpu().numpy() for key, tensor in tensors.items() if tensor is not None}
    content |= {name: getattr(initial, name) for name in _PLAIN} | initial.notes.to_content()
    content["later_hazards"] = [hazard.cpu().numpy() for hazard in initial.later_hazards]
    if initial.entry is not None:
        content["entry"] = {"grid": vars(initial.entry.grid), "hazard": initial.entry.hazard.cpu().numpy()}
    return content | {"doubts": [asdict(doubt) for doubt in initial.doubts]}


def initial_from_content(content: dict[str, Any]) -> InitialFit:
    """Rebuild an `InitialFit` from an archive's content, in today's format."""
    stored, grid = content["timeline"], Grid(**content["grid"])
    timeline = Timeline(stored["starts"], Rows(**stored["windows"]), Rows(**stored["visits"]))
    cohort = cohort_from_content(content["data"])
    source = cohort_from_content(content["source"]) if "source" in content else None
    first, *others = (
        InitialFit(cohort=cohort, source=source, grid=grid, timeline=timeline, **_split_fields(one))
        for one in (content, *content["repeats"])
    )
    return replace(first, repeats=tuple(others))


def _split_fields(content: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {name: torch.from_numpy(content[key]) for key, name in _TENSORS.items() if key in content}
    fields |= {name: content[name] for name in _PLAIN} | {
        "later_hazards": list(map(torch.from_numpy, content["later_hazards"]))
    }
    if "entry" in content:
        fields["entry"] = EntryHazard(Grid(**content["entry"]["grid"]), torch.from_numpy(content["entry"]["hazard"]))
    return fields | {"notes": Notes.from_content(content), "doubts": tuple(Doubt(**one) for one in content["doubts"])}
