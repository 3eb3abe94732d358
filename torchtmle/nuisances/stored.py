"""An `InitialFit` as plain content for an archive. The keys here are part of the stored format."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.doubts import Doubt
from torchtmle.data.stored import cohort_from_content, cohort_to_content
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.entry import EntryLaw
from torchtmle.hazards.history import HistoryFit
from torchtmle.nuisances.initial import InitialFit

_TENSORS = ("event_hazards", "censoring_hazards", "propensity")
_PLAIN = ("folds", "diagnostics", "notes", "config")


def initial_to_content(initial: InitialFit) -> dict[str, Any]:
    shared = {"data": cohort_to_content(initial.cohort), "grid": vars(initial.grid)}
    return shared | _split_to_content(initial) | {"repeats": [_split_to_content(one) for one in initial.repeats]}


def initial_from_content(content: dict[str, Any]) -> InitialFit:
    """Version 1 has neither repeats nor doubts."""
    cohort, grid = cohort_from_content(content["data"]), Grid(**content["grid"])
    repeats = tuple(InitialFit(cohort=cohort, grid=grid, **_split_fields(one)) for one in content.get("repeats", []))
    return InitialFit(cohort=cohort, grid=grid, repeats=repeats, **_split_fields(content))


def _split_to_content(initial: InitialFit) -> dict[str, Any]:
    content: dict[str, Any] = {name: getattr(initial, name).cpu().numpy() for name in _TENSORS}
    content |= {name: getattr(initial, name) for name in _PLAIN}
    if initial.entry is not None:
        content["entry"] = {"grid": vars(initial.entry.grid), "hazard": initial.entry.hazard.cpu().numpy()}
    if (history := initial.history) is not None:
        arrays = {
            "hazards": [one.cpu().numpy() for one in history.hazards],
            "visit_loss": history.visit_loss.cpu().numpy(),
        }
        content["history"] = vars(history) | arrays
    return content | {"doubts": [asdict(doubt) for doubt in initial.doubts]}


def _split_fields(content: dict[str, Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {name: _tensor(content[name]) for name in _TENSORS}
    fields |= {name: content[name] for name in _PLAIN}
    if "entry" in content:
        fields["entry"] = EntryLaw(Grid(**content["entry"]["grid"]), torch.from_numpy(content["entry"]["hazard"]))
    if history := content.get("history"):
        hazards, visit_loss = list(map(torch.from_numpy, history["hazards"])), torch.from_numpy(history["visit_loss"])
        fields["history"] = HistoryFit(**history | {"hazards": hazards, "visit_loss": visit_loss})
    return fields | {"doubts": tuple(Doubt(**doubt) for doubt in content.get("doubts", []))}


def _tensor(array: np.ndarray) -> Tensor:
    """Version 2 may hold float16, which is too coarse to compute in."""
    return torch.from_numpy(array.astype(np.promote_types(array.dtype, np.float32), copy=False))
