"""`HALPropensity`: the highly adaptive lasso for the chance of an arm."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchtmle.errors import suggests_keywords
from torchtmle.learners.hal.basis import Basis, build_basis
from torchtmle.learners.hal.loss import LogisticLoss
from torchtmle.learners.hal.solver import check_path, follow_path
from torchtmle.learners.propensity import OneAgainstRest
from torchtmle.learners.relevance import rank_for_outcome
from torchtmle.learners.traits import Traits

_FOLDS = 5


class HALPropensity(OneAgainstRest):
    """Logistic regression on HAL's bases, with its penalty picked by its own 5-fold cross-validation.

    The arguments are those of `PoissonHAL`. There is no time, so `degree` counts covariates alone.
    """

    traits = Traits(is_self_contained=True)

    @suggests_keywords
    def __init__(
        self,
        degree: int = 2,
        knots: int = 8,
        order: int = 0,
        penalty: float | None = None,
        n_penalties: int = 30,
        min_ratio: float = 0.01,
        patience: int | None = 3,
        max_bases: int = 2000,
    ) -> None:
        self.degree = degree
        self.knots = knots
        self.order = order
        self.penalty = penalty
        self.n_penalties = n_penalties
        self.min_ratio = min_ratio
        self.patience = patience
        self.max_bases = max_bases

    def check_settings(self) -> None:
        check_path(self)

    def _fit_logit(self, covariates: Tensor, outcome: Tensor, weights: Tensor) -> partial[Tensor]:
        names = [f"column {column}" for column in range(covariates.shape[1])]
        rank = partial(rank_for_outcome, covariates, outcome, weights)
        basis = build_basis(covariates, names, self, pieces=1, indicators=0, rank=rank)
        # The rows of each outcome are dealt to the folds in turn. The last fit holds nobody out.
        fold = outcome.argsort(stable=True).argsort() % _FOLDS
        held_out = torch.arange(0 if self.penalty is None else _FOLDS, _FOLDS + 1, device=fold.device)[:, None] == fold
        training = weights * ~held_out
        loss = LogisticLoss(basis, basis.design(covariates), outcome, training / training.sum(1, True))
        _, _, betas = follow_path(self, loss, weights * held_out / weights.sum())
        return partial(_logit, *basis.selected(betas[-1]))


def _logit(basis: Basis, beta: Tensor, covariates: Tensor) -> Tensor:
    return basis.log_rate(beta[None], basis.design(covariates).double())[0, 0]
