"""Case-control sampling of rows, which keeps the costly learners quick when subjects have many visits."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtmle.errors import TorchTMLEWarning
from torchtmle.learners import AdditiveHazard, BoostedHazard, HazardSample, NeuralHazard, PoissonHAL

# With k rows kept for each event, a coefficient's variance is about 1 + 1 / k times that from all rows.
_ROWS_PER_EVENT = 6
_LEAST_ROWS = 10_000


def thinned_for(learner: Any, sample: HazardSample) -> HazardSample:
    """Every row with an event and a random share of the others, weighted up; or `sample`, where that saves little."""
    events = sample.had_event.cpu().numpy()
    share = max(_LEAST_ROWS, _ROWS_PER_EVENT * events.sum()) / max(1, len(events) - events.sum())
    if share > 0.8 or not isinstance(learner, PoissonHAL | BoostedHazard | AdditiveHazard | NeuralHazard):
        return sample
    kept = events | (np.random.default_rng(sample.seed).random(len(events)) < share)
    message = f"fitted to the rows with an event and a weighted random {share:.0%} of the others"
    warnings.warn(message, TorchTMLEWarning, stacklevel=2)
    part = sample[torch.as_tensor(np.flatnonzero(kept), device=sample.weights.device)]
    return replace(part, weights=torch.where(part.had_event, part.weights, part.weights / share))
