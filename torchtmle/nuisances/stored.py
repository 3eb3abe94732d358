"""The stored form of an `InitialFit`: plain content for an archive. compat/formats.py migrates earlier formats."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.cohort import cohort_from_content, cohort_to_content
from torchtmle.data.history import Rows
from torchtmle.data.notes import Doubt, Notes
from torchtmle.learners import HistoryRegression
from torchtmle.nuisances.initial import EntryHazard, InitialFit
from torchtmle.nuisances.sequential_regression import (
    Learning,
    SequentialRegression,
    WindowFit,
)
from torchtmle.survival.censoring_path import RateChanges
from torchtmle.survival.grid import Grid
from torchtmle.survival.periods import Periods
from torchtmle.survival.timeline import Timeline

# The keys of the stored format, and the fields that they hold.
_TENSORS = {
    "event_hazards": "event_hazards",
    "censoring_hazards": "censoring_hazards",
    "visit_loss": "censoring_at_visits",
    "deviation_loss": "deviation_hazards",
    "propensity": "propensity",
}
_PLAIN = ("folds", "diagnostics", "config", "time_step")


def initial_to_content(initial: InitialFit) -> dict[str, Any]:
    """Return plain content for an archive."""
    shared: dict[str, Any] = {"data": cohort_to_content(initial.cohort), "grid": vars(initial.grid)}
    shared["timeline"] = asdict(initial.timeline)
    shared["imputations"] = [initial_to_content(one) for one in initial.imputations]
    if initial.source is not None:
        shared["source"] = cohort_to_content(initial.source)
    return shared | _split_to_content(initial) | {"repeats": [_split_to_content(one) for one in initial.repeats]}


def _split_to_content(initial: InitialFit) -> dict[str, Any]:
    tensors = {key: getattr(initial, name) for key, name in _TENSORS.items()}
    content: dict[str, Any] = {key: tensor.cpu().numpy() for key, tensor in tensors.items() if tensor is not None}
    content |= {name: getattr(initial, name) for name in _PLAIN} | initial.notes.to_content()
    content["regressions"] = [_regression_to_content(one) for one in initial.regressions]
    content["rate_changes"] = vars(initial.rate_changes)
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
        InitialFit(cohort=cohort, source=source, grid=grid, timeline=timeline, **_split_fields(one, grid))
        for one in (content, *content["repeats"])
    )
    return replace(first, repeats=tuple(others), imputations=tuple(map(initial_from_content, content["imputations"])))


def _split_fields(content: dict[str, Any], grid: Grid) -> dict[str, Any]:
    fields: dict[str, Any] = {name: torch.from_numpy(content[key]) for key, name in _TENSORS.items() if key in content}
    fields |= {name: content[name] for name in _PLAIN} | {"rate_changes": RateChanges(**content["rate_changes"])}
    fields["regressions"] = tuple(_regression_from_content(one, grid) for one in content["regressions"])
    if "entry" in content:
        fields["entry"] = EntryHazard(Grid(**content["entry"]["grid"]), torch.from_numpy(content["entry"]["hazard"]))
    return fields | {"notes": Notes.from_content(content), "doubts": tuple(Doubt(**one) for one in content["doubts"])}


def _regression_to_content(regression: SequentialRegression) -> dict[str, Any]:
    learning, periods = regression.learning, regression.periods
    return {
        "windows": [
            {name: x.cpu().numpy() if isinstance(x, Tensor) else x for name, x in vars(window).items()}
            for window in regression.windows
        ],
        "branch": regression.branch,
        "assigned": regression.assigned,
        "learning": learning and vars(learning) | {"library": {name: x.terms for name, x in learning.library.items()}},
        "periods": periods and periods.of_cell,
    }


def _regression_from_content(content: dict[str, Any], grid: Grid) -> SequentialRegression:
    def stored(name: str, value: Any) -> Any:
        return torch.from_numpy(value) if isinstance(value, np.ndarray) and name != "subjects" else value

    windows = [WindowFit(**{name: stored(name, x) for name, x in one.items()}) for one in content["windows"]]
    learning, of_cell = content["learning"], content["periods"]
    if learning is not None:
        library = {name: HistoryRegression(terms) for name, terms in learning["library"].items()}
        learning = Learning(**learning | {"library": library})
    return SequentialRegression(
        grid=grid,
        windows=windows,
        branch=content["branch"],
        assigned=content["assigned"],
        learning=learning,
        periods=None if of_cell is None else Periods(grid, of_cell, windows[0].hazard.shape[2]),
    )
