"""`HazardSample`: what a hazard learner is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.folds import assign_folds, canonical_order
from torchtmle.data.labels import label_index
from torchtmle.data.survival_data import SurvivalData
from torchtmle.errors import check_number, suggests_keywords
from torchtmle.hazards.blocks import reverse_cumsum
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.likelihood import LossTerms
from torchtmle.learners.features import Layout

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class HazardSample:
    """Subjects at risk of one kind of event: one cause, or censoring.

    Attributes
    ----------
    features
        float64 [subject, feature]: an indicator for each arm but the first, then the encoded covariates.
    weights
        [subject] sampling weights, of mean 1 in the whole data.
    folds
        [subject] fold numbers, for a learner that tunes itself. They keep clusters whole.
    seed
        The seed for any random draw.
    """

    features: Tensor
    weights: Tensor
    folds: Tensor
    seed: int
    _layout: Layout
    _follow_up: FollowUp

    @classmethod
    @suggests_keywords
    def from_data(
        cls, data: SurvivalData, cause: Any, horizon: float, *, cells: int = 64, folds: int = 5, seed: int = 0
    ) -> HazardSample:
        """The sample for `cause` (None for censoring) up to `horizon`, to fit and inspect one learner by itself."""
        check_number("horizon", horizon)
        grid = Grid.from_times(data._time, data._weight, [horizon], cells)
        fold, _ = assign_folds(data, folds, canonical_order(data), seed)
        everyone = cls._of(data, grid, fold, seed, torch.device("cpu"))
        return everyone._for_status(0 if cause is None else 1 + label_index(cause, data.causes, "cause"))

    @classmethod
    def _of(cls, data: SurvivalData, grid: Grid, folds: np.ndarray, seed: int, device: torch.device) -> HazardSample:
        """The subjects with every status, before `_for_status` singles one out."""
        arm, covariates, weights, fold = (
            torch.tensor(values, device=device) for values in (data._arm, data._matrix, data._weight, folds)
        )
        layout, follow_up = Layout.of(data), FollowUp.locate(grid, data._time, data._status, device)
        return cls(layout.features(arm, covariates), weights, fold, seed, layout, follow_up)

    def _for_status(self, status: int) -> HazardSample:
        follow_up = self._follow_up
        share, event = follow_up.share, follow_up.status == status
        if status == 0:
            # Events come first at an atom, and censoring at a final atom hides nothing.
            final = follow_up.cell == len(follow_up.grid) - 1
            out = follow_up.at_atom & ((follow_up.status > 0) | final)
            share, event = share * ~out, event & ~out
        return replace(self, _follow_up=replace(follow_up, share=share, status=event.long()))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | Tensor) -> HazardSample:
        parts = self.features[rows], self.weights[rows], self.folds[rows]
        return HazardSample(*parts, self.seed, self._layout, self._follow_up[rows])

    @property
    def names(self) -> list[str]:
        """The name of each feature."""
        return list(self._layout.names)

    @property
    def times(self) -> Tensor:
        """[cell]: each cell's midpoint, as a share of the horizon."""
        grid = self._follow_up.grid
        return self.weights.new_tensor((grid.start + grid.end) / 2 / (grid.horizon or 1.0))

    def events(self) -> Tensor:
        """[subject, cell]: 1 where the subject's event is."""
        return self._follow_up.events(1)[:, 0]

    def exposure(self) -> Tensor:
        """[subject, cell]: the share of each cell at risk. `events()` is Poisson with mean exposure x increment."""
        return replace(self._follow_up, share=self._poisson_share).exposure()

    def loss(self, increments: Tensor) -> Tensor:
        """[subject]: the negative log likelihood of `increments` [subject, cell]; differentiable."""
        return LossTerms.of(increments, self._follow_up).loss()

    @property
    def _event(self) -> Tensor:
        return self._follow_up.status == 1

    @cached_property
    def _cell_events(self) -> Tensor:
        """[cell]: weighted events."""
        return self._at_exit(self.weights * self._event)

    def _at_exit(self, values: Tensor, rows: slice = _ALL) -> Tensor:
        """Sums of `values` [subject, ...], which belong to `rows`, by the cell in which follow-up ends."""
        totals = values.new_zeros(len(self._follow_up.grid), *values.shape[1:])
        return totals.index_add_(0, self._follow_up.cell[rows], values)

    def _at_risk(self, values: Tensor, share: Tensor, rows: slice = _ALL) -> Tensor:
        """For each cell the sum of `values` [subject, ...] times exposure, without forming [subject, cell]."""
        later = reverse_cumsum(self._at_exit(values, rows), 0).roll(-1, 0)
        later[-1] = 0
        return later + self._at_exit(values * share[rows].view(-1, *[1] * (values.ndim - 1)), rows)

    @cached_property
    def _poisson_share(self) -> Tensor:
        """The exit cell's exposure, under which a Poisson fit stands in for the Bernoulli likelihood at atoms.

        One who has the event at an atom counts as exposed for the mean waiting time given an event, at the pooled
        hazard. The pooled Poisson estimate then equals the exact one, -log(1 - events / at risk).
        """
        follow_up = self._follow_up
        at_risk = self._at_risk(self.weights, follow_up.share)
        chance = (self._cell_events / at_risk.clamp_min(1e-300)).clamp(1e-6, 1 - 1e-6)
        waiting = -1 / torch.log1p(-chance) - (1 - chance) / chance
        return torch.where(self._event & follow_up.at_atom, waiting[follow_up.cell], follow_up.share)
