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
        cumulative = torch.nn.functional.pad(increments.cumsum(1, dtype=torch.float64), (1, 0))

        def up_to(end: FollowUp) -> tuple[Tensor, Tensor]:
            """The hazard before the cell of `end`, and in it."""
            return cumulative.gather(1, end.cell[:, None])[:, 0], increments.gather(1, end.cell[:, None])[:, 0].double()

        before, at_exit = up_to(follow_up)
        survived = before + at_exit * follow_up.share * ~(event & at_atom)
        if follow_up.unwatched is not None:
            before, at_entry = up_to(follow_up.unwatched)
            survived = survived - before - at_entry * follow_up.unwatched.share
        return cls(at_exit, survived, event, at_atom)

    def loss(self) -> Tensor:
        """Each subject's negative log likelihood."""
        hazard = self.at_exit + LEAST_HAZARD
        return self.survived - self.event * torch.where(self.at_atom, -(-hazard).expm1(), hazard).log()
