"""An `InitialFit` as plain content for an archive. The keys here are part of the stored format."""

from __future__ import annotations

from typing import Any

import torch

from torchtmle.data.stored import cohort_from_content, cohort_to_content
from torchtmle.hazards.cells import Grid
from torchtmle.nuisances.initial import InitialFit

_TENSORS = ("event_hazards", "censoring_hazards", "propensity")
_PLAIN = ("folds", "diagnostics", "notes", "config")


def initial_to_content(initial: InitialFit) -> dict[str, Any]:
    return {
        "data": cohort_to_content(initial.cohort),
        "grid": vars(initial.grid),
        **{name: getattr(initial, name).cpu().numpy() for name in _TENSORS},
        **{name: getattr(initial, name) for name in _PLAIN},
    }


def initial_from_content(content: dict[str, Any]) -> InitialFit:
    fields: dict[str, Any] = {name: torch.from_numpy(content[name]) for name in _TENSORS}
    fields |= {name: content[name] for name in _PLAIN}
    return InitialFit(cohort=cohort_from_content(content["data"]), grid=Grid(**content["grid"]), **fields)
