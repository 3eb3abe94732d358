"""Case-control sampling of rows, which keeps the costly learners quick when subjects have many visits."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtmle.errors import TorchTMLEWarning
from torchtmle.learners import AdditiveHazard, BoostedHazard, HazardSample, NeuralHazard, PoissonHAL
from torchtmle.learners.case_control import case_control_weights

_ROWS_PER_EVENT = 6
_LEAST_ROWS = 10_000


def thinned_for(learner: Any, sample: HazardSample) -> HazardSample:
    """Every row with an event and a random share of the others, weighted up; or `sample`, where that saves little."""
    if not isinstance(learner, PoissonHAL | BoostedHazard | AdditiveHazard | NeuralHazard):
        return sample
    drawn = case_control_weights(sample.had_event.cpu().numpy(), _ROWS_PER_EVENT, _LEAST_ROWS, sample.seed)
    if drawn is None:
        return sample
    message = f"fitted to the rows with an event and a weighted random {1 / drawn.max():.0%} of the others"
    warnings.warn(message, TorchTMLEWarning, stacklevel=2)
    part = sample[torch.as_tensor(np.flatnonzero(drawn), device=sample.weights.device)]
    return replace(part, weights=part.weights * part.weights.new_tensor(drawn[drawn > 0]))
