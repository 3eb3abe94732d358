"""The counting-process loss of one hazard (docs/method.md, equation 3).

A learner predicts increments `mu` of the cumulative hazard. At an atom the chance of the event is `1 - exp(-mu)`,
so every prediction is valid and the loss is convex in `mu`.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtmle.hazards.follow_up import FollowUp

# An event where a learner predicts no hazard at all costs -log of this, not infinity.
LEAST_HAZARD = 1e-8


@dataclass(frozen=True, eq=False)
class LossTerms:
    """What the loss needs of a prediction. `at_exit` and `survived` [..., subject] are both linear in it."""

    at_exit: Tensor
    survived: Tensor
    event: Tensor
    at_atom: Tensor

    @classmethod
    def of(cls, increments: Tensor, follow_up: FollowUp) -> LossTerms:
        """The terms of `increments` [subject, cell], for the hazard of status 1."""
        event, at_atom = follow_up.status == 1, follow_up.at_atom
        exit_cell = follow_up.cell[:, None]
        at_exit = increments.gather(1, exit_cell)[:, 0].double()
        before = torch.nn.functional.pad(increments.cumsum(1, dtype=torch.float64), (1, 0)).gather(1, exit_cell)[:, 0]
        return cls(at_exit, before + at_exit * follow_up.share * ~(event & at_atom), event, at_atom)

    def loss(self) -> Tensor:
        """Each subject's negative log likelihood."""
        hazard = self.at_exit + LEAST_HAZARD
        return self.survived - self.event * torch.where(self.at_atom, -(-hazard).expm1(), hazard).log()
