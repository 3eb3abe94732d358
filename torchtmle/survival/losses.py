"""The losses of the super learner: a hazard's likelihood (docs/method.md, equation 3), and squared error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.survival.follow_up import FollowUp

# An event where a learner predicts no hazard at all costs -log of this, not infinity.
LEAST_HAZARD = 1e-8
# From the weights of a mixture to its loss and the gradient of that.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class LossTerms:
    """The two statistics of a predicted hazard that its loss needs. Both are [row], and linear in the prediction.

    A learner predicts increments `mu` of the cumulative hazard. `at_exit` is `mu` in a row's last cell, and `survived`
    the cumulative hazard that the row survived. At an atom the probability of the event is `1 - exp(-mu)`, so every
    prediction is valid and the loss is convex in `mu`.
    """

    at_exit: Tensor
    survived: Tensor
    event: Tensor
    at_atom: Tensor

    @classmethod
    def of(cls, increments: Tensor, follow_up: FollowUp) -> LossTerms:
        """The terms of `increments` [row, cell], for the hazard of status 1."""
        event, at_atom = follow_up.status == 1, follow_up.at_atom
        before = torch.nn.functional.pad(increments.cumsum(1, dtype=torch.float64), (1, 0))

        def at(values: Tensor, cell: Tensor) -> Tensor:
            return values.gather(1, cell[:, None])[:, 0].double()

        spans = follow_up.without(event & at_atom)
        survived = spans.over_span(lambda cell, share: at(before, cell) + at(increments, cell) * share)
        return cls(at(increments, follow_up.cell), survived, event, at_atom)

    def loss(self) -> Tensor:
        """Each row's negative log likelihood."""
        events = self.event.nonzero()[:, 0]
        return self.survived.index_add(0, events, -log_probability(self.at_exit[events], self.at_atom[events]))

    @staticmethod
    def mixed(terms: list[LossTerms], weights: Tensor) -> LossTerms:
        """Compute the terms of a weighted sum of predictions from each one's `terms`, which are linear in it."""
        at_exit, survived = torch.stack([one.at_exit for one in terms]), torch.stack([one.survived for one in terms])
        return replace(terms[0], at_exit=weights @ at_exit, survived=weights @ survived)

    @staticmethod
    def objective(terms: list[LossTerms], row_weights: Tensor) -> Objective:
        """Return the loss for each event, as a function of the weights in a mixture."""
        share = row_weights / (row_weights * terms[0].event).sum().clamp_min(1e-12)
        # The loss is linear in the weights, but for the terms at the events.
        slope, had = torch.stack([(one.survived * share).sum() for one in terms]), terms[0].event.nonzero()[:, 0]
        at_exit, counts, at_atom = torch.stack([one.at_exit[had] for one in terms]), share[had], terms[0].at_atom[had]

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            weights = share.new_tensor(point.clip(0))
            mixed = weights @ at_exit
            loss = slope @ weights - counts @ log_probability(mixed, at_atom)
            return float(loss), (slope - at_exit @ (counts * log_probability_slope(mixed, at_atom))).cpu().numpy()

        return objective


@dataclass(frozen=True, eq=False)
class SquaredErrors:
    """The `errors` [outcome, row] of a regression, with the methods of `LossTerms`."""

    errors: Tensor

    def loss(self) -> Tensor:
        return self.errors.square().sum(0).double()

    @staticmethod
    def mixed(terms: list[SquaredErrors], weights: Tensor) -> SquaredErrors:
        return SquaredErrors(torch.tensordot(weights, torch.stack([one.errors for one in terms]), 1))

    @staticmethod
    def objective(terms: list[SquaredErrors], row_weights: Tensor) -> Objective:
        errors = torch.stack([one.errors * row_weights.sqrt() for one in terms]).flatten(1).double()
        products = (errors @ errors.T).cpu().numpy()
        products = quotient(products, products.trace())
        return lambda point: (float(point @ products @ point), 2 * products @ point)


def log_probability(increment: Tensor, at_atom: Tensor) -> Tensor:
    """An event's term in the log likelihood, given the `increment` of the cumulative hazard in its cell."""
    hazard = increment + LEAST_HAZARD
    return (torch.where(at_atom, -(-hazard).expm1(), hazard) if at_atom.any() else hazard).log()


def log_probability_slope(increment: Tensor, at_atom: Tensor) -> Tensor:
    """The derivative of `log_probability` in the `increment`."""
    hazard = increment + LEAST_HAZARD
    return 1 / (torch.where(at_atom, hazard.expm1(), hazard) if at_atom.any() else hazard)
