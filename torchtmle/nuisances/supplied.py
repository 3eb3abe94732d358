"""Checking the user's own predictions and putting them on the grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.data.assignment import arm_probabilities
from torchtmle.data.labels import label_index
from torchtmle.data.survival_data import SurvivalData
from torchtmle.errors import ConfigError
from torchtmle.hazards.cells import Grid
from torchtmle.nuisances.tasks import LARGEST_INCREMENT


def supplied_by_cause(given: Any, data: SurvivalData) -> list[Any]:
    """One entry for each cause, in order."""
    by_cause = given if isinstance(given, Mapping) else {data.causes[0]: given}
    by_index = {label_index(cause, data.causes, "cause"): entry for cause, entry in by_cause.items()}
    if len(by_index) < len(data.causes):
        raise ConfigError(f"event_hazards must map each of the causes {data.causes} to its cumulative hazards.")
    return [by_index[index] for index in range(len(data.causes))]


def increments_on_grid(cumulative: ArrayLike, name: str, data: SurvivalData, times: np.ndarray, grid: Grid) -> Tensor:
    """[arm, subject, cell] from cumulative hazards [arm, subject, time]."""
    values, shape = np.asarray(cumulative, dtype=float), (len(data.arms), len(data), len(times))
    if values.shape != shape:
        raise ConfigError(f"{name} must have the shape [arm, subject, time] = {shape}; got {values.shape}.")
    steps = np.diff(values, axis=2, prepend=0.0)
    if not (np.isfinite(values).all() and steps.min() >= -1e-12):
        raise ConfigError(f"{name} must be cumulative hazards: finite, at least 0, and never falling over time.")
    # Column r holds the share of each supplied step that has accrued by the end of cell r.
    earlier = np.append(0.0, times[:-1])[:, None]
    accrued = np.clip((grid.end - earlier + 1e-300) / (times[:, None] - earlier + 1e-300), 0, 1)
    shares = np.diff(accrued, axis=1, prepend=0.0)
    # An atom that ends an interval takes the part of the two cells' hazard that matches its share of the exits.
    exits = np.bincount(grid.locate(data._time)[0], data._weight, len(grid) + 1)
    for atom in np.flatnonzero(grid.is_atom[1:] & (grid.end[1:] == grid.end[:-1])) + 1:
        shares[:, atom] = shares[:, atom - 1] * exits[atom] / (exits[atom] + exits[atom - 1])
        shares[:, atom - 1] -= shares[:, atom]
    return torch.from_numpy(steps @ shares).clamp(0, LARGEST_INCREMENT)


def supplied_propensity(given: Any, data: SurvivalData) -> Tensor:
    """[arm, subject]"""
    if not isinstance(given, Mapping) and not hasattr(given, "columns") and np.ndim(given) == 2:
        if np.shape(given) != (len(data.arms), len(data)):
            raise ConfigError(
                f"propensity must be [arm, subject] = {len(data.arms), len(data)}; got {np.shape(given)}."
            )
        given = dict(zip(data.arms, np.asarray(given), strict=True))
    return torch.from_numpy(arm_probabilities(given, data, data._covariates, "propensity"))
