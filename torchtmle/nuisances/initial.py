"""`InitialFit`: what the first stage hands to the second, and its stored form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.doubts import Doubt
from torchtmle.data.history import rows_of
from torchtmle.data.stored import cohort_from_content, cohort_to_content
from torchtmle.errors import ConfigError
from torchtmle.nuisances.library import Libraries
from torchtmle.nuisances.sequential_regression import Regression
from torchtmle.nuisances.super_learner import Candidate
from torchtmle.survival.features import Layout
from torchtmle.survival.grid import Grid
from torchtmle.survival.timeline import Rows, Timeline

# These keys, and those below, are part of the stored format.
_TENSORS = {name: name for name in ("event_hazards", "censoring_hazards", "propensity")} | {
    "visit_loss": "censoring_at_visits"
}
_PLAIN = ("folds", "diagnostics", "notes", "config")


@dataclass(frozen=True, eq=False)
class EntryHazard:
    """That of the time of entry among entrants, [arm, subject, cell]. Its `grid` counts time from the origin."""

    grid: Grid
    hazard: Tensor


@dataclass(frozen=True, eq=False)
class Models:
    """What predicts for new subjects: the fitted learners by outcome, and the first window's regression."""

    candidates: dict[str, list[Candidate]]
    regression: Regression | None
    layout: Layout
    libraries: Libraries


@dataclass(frozen=True, eq=False, kw_only=True)
class InitialFit:
    """The nuisances of every subject. `Nuisances` is its front, and explains the other fields.

    Attributes
    ----------
    event_hazards
        [arm, subject, cause, cell]: given the baseline covariates, had nobody stopped.
    later_hazards
        For each window but the first, [subject, cause, cell]: the same for those who reach it, given their history at
        its start and under their own arm. The cells before the window hold 0.
    censoring_hazards
        [arm, subject, cell]: of stopping between visits, along each subject's own history.
    visit_loss
        [arm, visit]: minus the log of the chance of going on past each of the timeline's visits.
    deviation_loss
        [arm, subject, cell]: what deviation takes from log G, at visits and between them. None if nobody deviates, or
        if the two ways to stop were not stored apart.
    config
        The libraries and the settings of the super learner; empty for supplied predictions.
    doubts
        What the data say against nuisances that were given as known.
    repeats
        The fits on further cross-fitting splits.
    source
        For strategies: the user's cohort, of which `cohort` has a copy for each.
    models, relearn
        None for supplied or loaded predictions. `relearn` fits the same learners on the same folds to a changed cohort.
    """

    cohort: Cohort
    grid: Grid
    timeline: Timeline
    event_hazards: Tensor
    later_hazards: list[Tensor]
    censoring_hazards: Tensor
    censoring_at_visits: Tensor
    propensity: Tensor
    notes: list[str]
    deviation_hazards: Tensor | None = None
    entry: EntryHazard | None = None
    folds: np.ndarray | None = None
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    repeats: tuple[InitialFit, ...] = ()
    source: Cohort | None = None
    models: Models | None = None
    relearn: Callable[[Cohort], InitialFit] | None = None

    @property
    def splits(self) -> tuple[InitialFit, ...]:
        return (self, *self.repeats)

    def own_censoring_at_visits(self) -> np.ndarray:
        """[visit]: `censoring_at_visits` under the subject's own arm."""
        subject = self.timeline.visits.subject
        return self.censoring_at_visits.cpu().numpy()[self.cohort.arm[subject], np.arange(len(subject))]

    def take(self, subjects: np.ndarray, cohort: Cohort) -> InitialFit:
        """This split's predictions for the `subjects`, who make up `cohort`."""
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
            notes=[],
        )

    def refined(self, times: np.ndarray, device: torch.device) -> tuple[Grid, Callable[[Tensor], Tensor]]:
        """The grid that has `times` as edges and ends at the last, and the map of hazards [..., cell] onto it."""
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
    shared = {"data": cohort_to_content(initial.cohort), "grid": vars(initial.grid)}
    shared["timeline"] = asdict(initial.timeline)
    if initial.source is not None:
        shared["source"] = cohort_to_content(initial.source)
    return shared | _split_to_content(initial) | {"repeats": [_split_to_content(one) for one in initial.repeats]}


def _split_to_content(initial: InitialFit) -> dict[str, Any]:
    content: dict[str, Any] = {key: getattr(initial, name).cpu().numpy() for key, name in _TENSORS.items()}
    content |= {name: getattr(initial, name) for name in _PLAIN}
    content["later_hazards"] = [hazard.cpu().numpy() for hazard in initial.later_hazards]
    if initial.deviation_hazards is not None:
        content["deviation_loss"] = initial.deviation_hazards.cpu().numpy()
    if initial.entry is not None:
        content["entry"] = {"grid": vars(initial.entry.grid), "hazard": initial.entry.hazard.cpu().numpy()}
    return content | {"doubts": [asdict(doubt) for doubt in initial.doubts]}


def initial_from_content(content: dict[str, Any]) -> InitialFit:
    """Version 1 has neither repeats nor doubts."""
    splits = [content, *content.get("repeats", [])]
    if "timeline" not in content:
        splits = [_with_timeline(split, len(content["data"]["time"])) for split in splits]
    stored = splits[0]["timeline"]
    timeline = Timeline(stored["starts"], Rows(**stored["windows"]), Rows(**stored["visits"]))
    cohort, grid = cohort_from_content(content["data"]), Grid(**content["grid"])
    source = cohort_from_content(content["source"]) if "source" in content else None
    first, *others = (
        InitialFit(cohort=cohort, source=source, grid=grid, timeline=timeline, **_split_fields(one)) for one in splits
    )
    return replace(first, repeats=tuple(others))


def _split_fields(content: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {
        name: _tensor(content[key])
        for key, name in (_TENSORS | {"deviation_loss": "deviation_hazards"}).items()
        if key in content
    }
    fields |= {name: content[name] for name in _PLAIN} | {"later_hazards": list(map(_tensor, content["later_hazards"]))}
    if "entry" in content:
        fields["entry"] = EntryHazard(Grid(**content["entry"]["grid"]), _tensor(content["entry"]["hazard"]))
    return fields | {"doubts": tuple(Doubt(**doubt) for doubt in content.get("doubts", []))}


def _with_timeline(split: dict[str, Any], subjects: int) -> dict[str, Any]:
    """Before version 3 only what came after baseline was stored, under "history", and only if there was any."""
    everyone, arms, history = np.arange(subjects), len(split["propensity"]), split.get("history", {})
    starts, reaching = history.get("landmarks", np.zeros(1)), [everyone, *history.get("subjects", [])]

    def rows(subject: np.ndarray, start: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        order = np.lexsort([start, subject])
        return {"subject": subject[order], "start": start[order]}, order

    windows, _ = rows(np.concatenate(reaching), np.repeat(starts, list(map(len, reaching))))
    visits, order = rows(
        np.append(everyone, history.get("visit_subject", everyone[:0])),
        np.append(np.zeros(subjects), history.get("visit_time", [])),
    )
    censoring_at_visits = np.hstack([np.zeros((arms, subjects)), history.get("visit_loss", np.zeros((arms, 0)))])[
        :, order
    ]
    timeline = {"starts": starts, "windows": windows, "visits": visits}
    return split | {
        "timeline": timeline,
        "visit_loss": censoring_at_visits,
        "later_hazards": history.get("hazards", []),
    }


def _tensor(array: np.ndarray) -> Tensor:
    """Version 2 may hold float16, which is too coarse to compute in."""
    return torch.from_numpy(array.astype(np.promote_types(array.dtype, np.float32), copy=False))
