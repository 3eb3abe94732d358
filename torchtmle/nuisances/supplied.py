"""Nuisances that the user supplies or calls known: putting them on the grid, and checking them against the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.data.notes import Doubt, Note, Notes
from torchtmle.errors import ConfigError
from torchtmle.nuisances.initial import InitialFit
from torchtmle.nuisances.tasks import LARGEST_INCREMENT
from torchtmle.regimes.assignment import arm_probabilities
from torchtmle.survival.curves import to_hazards
from torchtmle.survival.grid import Grid
from torchtmle.survival.timeline import Timeline
from torchtmle.survival.times import checked_times, refuse_before_landmark

# In standard errors. A true propensity is this far off once in 15,000 trials.
_TOO_FAR = 4.0


def supplied_fit(
    cohort: Cohort, times: ArrayLike, event_hazards: Any, censoring_hazards: Any, propensity: Any, cells: int
) -> InitialFit:
    """Make an `InitialFit` from the arguments of `Nuisances.from_predictions`."""
    knots = checked_times(times)
    refuse_before_landmark(knots[-1:], cohort)
    timeline = Timeline.of(cohort, knots[-1])
    if cohort.enters_late or timeline.has_visits or cohort.recurrent:
        raise ConfigError(
            "from_predictions takes hazards given the baseline covariates. Those say nothing of a delayed entry, or "
            "of what depends on later visits or recurrences. Give KnownHazard learners to TMLE."
        )
    if not np.array_equal(knots, np.ravel(times)):
        raise ConfigError("times must be strictly increasing, in the order of the predictions' last axis.")
    grid = Grid.of(cohort, knots[-1:], cells)

    def hazard(cumulative: ArrayLike, name: str) -> Tensor:
        return to_hazards(increments_on_grid(cumulative, name, cohort, knots, grid), grid)

    events = torch.stack([hazard(one, "event_hazards") for one in supplied_by_cause(event_hazards, cohort)], 2)
    probabilities = supplied_propensity(propensity, cohort)
    doubts = known_propensity_doubts(probabilities, cohort)
    if censoring_hazards is None:
        doubts += absent_censoring_doubts(cohort, grid.horizon)
        censoring = torch.zeros_like(events[:, :, 0])
    else:
        censoring = hazard(censoring_hazards, "censoring_hazards")
    return InitialFit(
        cohort=cohort,
        grid=grid,
        timeline=timeline,
        event_hazards=events,
        censoring_hazards=censoring,
        censoring_at_visits=torch.zeros_like(probabilities),
        propensity=probabilities,
        doubts=doubts,
        notes=Notes([Note("The nuisances are the user's own predictions.")]),
    )


def supplied_by_cause(given: Any, cohort: Cohort) -> list[Any]:
    """Return the user's cumulative hazards as a list with one entry for each cause."""
    by_cause = given if isinstance(given, Mapping) else {cohort.causes[0]: given}
    by_index = {label_index(cause, cohort.causes, "cause"): entry for cause, entry in by_cause.items()}
    if len(by_index) < len(cohort.causes):
        raise ConfigError(f"event_hazards must map each of the causes {cohort.causes} to its cumulative hazards.")
    return [by_index[index] for index in range(len(cohort.causes))]


def increments_on_grid(cumulative: ArrayLike, name: str, cohort: Cohort, times: np.ndarray, grid: Grid) -> Tensor:
    """Turn cumulative hazards [arm, subject, time] into increments [arm, subject, cell]."""
    values, shape = np.asarray(cumulative, dtype=float), (len(cohort.arms), len(cohort), len(times))
    if values.shape != shape:
        raise ConfigError(f"{name} must have the shape [arm, subject, time] = {shape}; got {values.shape}.")
    steps = np.diff(values, axis=2, prepend=0.0)
    if not (np.isfinite(values).all() and steps.min() >= -1e-12):
        raise ConfigError(f"{name} must be cumulative hazards: finite, at least 0, and never falling over time.")
    # Column r holds the share of each supplied step that has accrued by the end of cell r.
    earlier = np.append(0.0, times[:-1])[:, None]
    ends, length = np.append(grid.origin, grid.end), times[:, None] - earlier
    accrued = np.where(length > 0, quotient(ends - earlier, length).clip(0, 1), 1.0)
    # What accrued up to a landmark belongs to no cell.
    accrued[:, 0] *= grid.origin > 0
    shares = np.diff(accrued, axis=1)
    # An atom that ends an interval takes the part of the two cells' hazard that matches its share of the exits.
    exits = np.bincount(grid.locate(cohort.time)[0], cohort.weight, len(grid) + 1)
    for atom in np.flatnonzero(grid.is_atom[1:] & (grid.end[1:] == grid.end[:-1])) + 1:
        shares[:, atom] = shares[:, atom - 1] * exits[atom] / (exits[atom] + exits[atom - 1])
        shares[:, atom - 1] -= shares[:, atom]
    return torch.from_numpy(steps @ shares).clamp(0, LARGEST_INCREMENT)


def supplied_propensity(given: Any, cohort: Cohort) -> Tensor:
    """Turn the user's propensity, in any of its forms, into probabilities [arm, subject]."""
    if not isinstance(given, Mapping) and not hasattr(given, "columns") and np.ndim(given) == 2:
        if np.shape(given) != (len(cohort.arms), len(cohort)):
            raise ConfigError(
                f"propensity must be [arm, subject] = {len(cohort.arms), len(cohort)}; got {np.shape(given)}."
            )
        given = dict(zip(cohort.arms, np.asarray(given), strict=True))
    return torch.from_numpy(arm_probabilities(given, cohort, cohort.covariates, "propensity"))


def known_propensity_doubts(propensity: Tensor, cohort: Cohort) -> tuple[Doubt, ...]:
    """Raise a doubt if an arm is far larger or smaller than a known `propensity` [arm, subject] makes it."""
    probabilities = propensity.cpu().numpy()
    in_arm = np.arange(len(cohort.arms))[:, None] == cohort.arm
    gaps = cohort.sampling.totals((in_arm - probabilities).T)
    # Under the given probabilities each unit's gap has mean 0, so its square estimates its variance. That misses a rare
    # arm which was not drawn; the binomial variance does not.
    binomial = (probabilities * (1 - probabilities)) @ np.square(cohort.weight / len(cohort))
    distance = quotient(np.abs(gaps.sum(0)), np.sqrt(np.maximum(np.square(gaps).sum(0), binomial)))
    if "propensity" in cohort.settled or distance.max() < _TOO_FAR:
        return ()
    arm = int(distance.argmax())
    observed, given = (np.average(values[arm], weights=cohort.weight) for values in (in_arm, probabilities))
    evidence = (
        f"The given propensity puts {given:.0%} of subjects in arm {cohort.arms[arm]!r}, but {observed:.0%} are in it, "
        "so the standard errors would be wrong."
    )
    return (Doubt("propensity", evidence, "Give the true probabilities of allocation, or let them be learnt."),)


def absent_censoring_doubts(cohort: Cohort, horizon: float) -> tuple[Doubt, ...]:
    """Raise a doubt if subjects were censored before `horizon`, for nuisances which say that nobody is."""
    censored = int(((cohort.status == 0) & (cohort.time < horizon)).sum())
    if "censoring" in cohort.settled or not censored:
        return ()
    evidence = (
        f"censoring_hazards=None says that nobody is censored, but {censored:,} of {len(cohort):,} subjects are before "
        f"time {horizon:g}, so the standard errors would be too small."
    )
    return (Doubt("censoring", evidence, "Give the cumulative hazards of censoring."),)
