"""`HazardSample`: what a hazard learner is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort, refuse_history
from torchtmle.data.folds import assign_folds, canonical_order
from torchtmle.data.labels import label_index
from torchtmle.data.survival_data import SurvivalData, cohort_of
from torchtmle.errors import check_number, suggests_keywords
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.hazards.likelihood import LossTerms
from torchtmle.learners.features import Layout
from torchtmle.learners.pieces import Pieces


@dataclass(frozen=True, eq=False)
class HazardSample:
    """Subjects at risk of one kind of event: one cause, or censoring.

    With visits, a subject has several rows, each at risk over its own span of time and with the values that held then.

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
    layout
        What the features are: their `names`, the user's columns that are their `sources`, the labels of the `arms`,
        and `arm(features)`, each row's position among them.
    follow_up
        Where on its `grid` of cells each follow-up ends. Status 1 is this hazard's event.
    """

    features: Tensor
    weights: Tensor
    folds: Tensor
    seed: int
    layout: Layout
    follow_up: FollowUp

    @classmethod
    @suggests_keywords
    def from_data(
        cls, data: SurvivalData, cause: Any, horizon: float, *, cells: int = 64, folds: int = 5, seed: int = 0
    ) -> HazardSample:
        """The sample for `cause` (None for censoring) up to `horizon`, to fit and inspect one learner by itself."""
        check_number("horizon", horizon)
        cohort = cohort_of(data)
        refuse_history(cohort, "HazardSample.from_data")
        grid = Grid.of(cohort, [horizon], cells)
        fold, _ = assign_folds(cohort, folds, canonical_order(cohort), seed)
        everyone = sample_of(cohort, grid, fold, seed, torch.device("cpu"))
        return everyone.for_status(0 if cause is None else 1 + label_index(cause, cohort.causes, "cause"))

    def for_status(self, status: int) -> HazardSample:
        """From `sample_of`, the sample of one hazard: status 0 for censoring, or j + 1 for the j-th cause."""
        follow_up = self.follow_up
        event = follow_up.status == status
        if status == 0:
            # Events come first at an atom, and censoring at a final atom hides nothing.
            final = follow_up.cell == len(follow_up.grid) - 1
            out = follow_up.at_atom & ((follow_up.status > 0) | final)
            follow_up, event = follow_up.without(out), event & ~out
        return replace(self, follow_up=replace(follow_up, status=event.long()))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | Tensor) -> HazardSample:
        return replace(
            self,
            features=self.features[rows],
            weights=self.weights[rows],
            folds=self.folds[rows],
            follow_up=self.follow_up[rows],
        )

    @property
    def names(self) -> list[str]:
        """The name of each feature."""
        return list(self.layout.names)

    @property
    def times(self) -> Tensor:
        """[cell]: each cell's midpoint, as a share of the horizon."""
        grid = self.follow_up.grid
        return self.weights.new_tensor((grid.start + grid.end) / 2 / (grid.horizon or 1.0))

    def events(self) -> Tensor:
        """[subject, cell]: 1 where the subject's event is."""
        return self.follow_up.events(1)[:, 0]

    def exposure(self) -> Tensor:
        """[subject, cell]: the share of each cell at risk. `events()` is Poisson with mean exposure x increment."""
        return self.poisson.exposure()

    def loss(self, increments: Tensor) -> Tensor:
        """[subject]: the negative log likelihood of `increments` [subject, cell]; differentiable."""
        return LossTerms.of(increments, self.follow_up).loss()

    @property
    def had_event(self) -> Tensor:
        """[subject]: whether follow-up ends in this hazard's event."""
        return self.follow_up.status == 1

    @cached_property
    def cell_events(self) -> Tensor:
        """[cell]: weighted events."""
        return self.follow_up.sum_at_exit(self.weights * self.had_event)

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """[cell, ...]: sums of `values` [subject, ...] over each risk set, `exposure().T @ values`, in linear time."""
        return self.poisson.sum_at_risk(values)

    def expected_events(self, increments: Tensor) -> Tensor:
        """[subject]: `exposure() @ increments` for one hazard [cell] that all subjects share."""
        return self.poisson.accumulate(increments)

    def pooled_hazard(self) -> Tensor:
        """[cell]: increments that ignore arm and covariates, on more pieces of time the more events there are."""
        pieces = Pieces.with_events(self, max(1, round(int(self.had_event.sum()) ** 0.5 / 2)))
        exposed = pieces.total(self.sum_at_risk(self.weights) * pieces.mass)
        return quotient(pieces.total(self.cell_events), exposed)[pieces.of_cell] * pieces.mass

    @cached_property
    def poisson(self) -> FollowUp:
        """The follow-up under which a Poisson fit stands in for the Bernoulli likelihood at atoms.

        One who has the event at an atom counts as exposed for the mean waiting time given an event, at the pooled
        hazard. The pooled Poisson estimate then equals the exact one, -log(1 - events / at risk).
        """
        follow_up = self.follow_up
        at_risk = follow_up.sum_at_risk(self.weights)
        chance = quotient(self.cell_events, at_risk).clamp(1e-6, 1 - 1e-6)
        waiting = -1 / torch.log1p(-chance) - (1 - chance) / chance
        share = torch.where(self.had_event & follow_up.at_atom, waiting[follow_up.cell], follow_up.share)
        return replace(follow_up, share=share)


def sample_of(cohort: Cohort, grid: Grid, folds: np.ndarray, seed: int, device: torch.device) -> HazardSample:
    """The subjects with every status, before `for_status` singles one out."""
    layout = Layout.of(cohort)
    return HazardSample(
        features=layout.features(torch.tensor(cohort.arm, device=device), torch.tensor(cohort.matrix, device=device)),
        weights=torch.tensor(cohort.weight, device=device),
        folds=torch.tensor(folds, device=device),
        seed=seed,
        layout=layout,
        follow_up=FollowUp.of(cohort, grid, device),
    )
