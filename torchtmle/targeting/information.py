"""The direction v of equation 6, which turns many targets into one fluctuation, and the information behind it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import BLOCK_ELEMENTS
from torchtmle.estimands.functionals import Functionals
from torchtmle.hazards.curves import within_one
from torchtmle.hazards.linear import PlainCurves
from torchtmle.targeting.evaluation import Evaluation
from torchtmle.targeting.window import Window

# Of the correlation matrix. Targets are often nearly collinear, as risks and restricted means are, and a full
# Newton step in what little separates them would fit noise.
_LEAST_EIGENVALUE = 0.1


def pooled_clever_covariates(
    window: Window, functionals: Functionals, hazards: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Some rows of `hazards` [row, cause, cell] at a time, with each quantity's H [row, cause, cell, quantity]."""
    psi, width = window.derivatives(functionals), functionals.width
    hazards = within_one(hazards.to(window.blocks[0].hazard.dtype), window.grid)
    step = max(1, BLOCK_ELEMENTS // (hazards[0].numel() * width))
    for part in (slice(start, start + step) for start in range(0, len(hazards), step)):
        # Each row has a copy for each quantity, which is its direction.
        copies = hazards[part].repeat_interleave(width, 0)
        directions = torch.eye(width, dtype=torch.float64, device=hazards.device).repeat(len(copies) // width, 1)
        clever = psi.clever_covariate(None, copies, directions).double().unflatten(0, (-1, width)).permute(0, 2, 3, 1)
        # Where survival has all but run out, H is rounding error, and next to nobody is at risk.
        has_survivors = PlainCurves.of(hazards[part].double(), window.grid).exposure > 1e-100
        yield part, torch.where(has_survivors[:, None, :, None], clever, 0.0).contiguous()


class ExpectedInformation:
    """The model's covariance of the martingale terms, with each arm's clever covariates taken at its pooled hazard.

    The empirical covariance sees only the events that happened. Where there are few, or none among the heavily
    weighted subjects, it is far too small and a Newton step overshoots. This one sees the expected events.
    """

    def __init__(self, window: Window, functionals: Functionals) -> None:
        self.window, self._functionals = window, functionals
        arms = torch.arange(len(window.blocks[0].hazard), device=window.blocks[0].arm.device)[:, None]
        expected, exposed = [], []
        for block in window.blocks:
            exposure = block.exposure()
            in_arm = ((block.arm == arms) * block.weight).to(exposure.dtype)
            expected.append(torch.tensordot(in_arm, block.own(block.hazard) * exposure[:, None], 1).double())
            exposed.append((in_arm @ exposure).double())
        hazards = torch.stack(expected).sum(0) / torch.stack(exposed).sum(0).clamp_min(1e-100)[:, None]
        # [arm, cause, cell, quantity]
        self.clever = torch.cat([clever for _, clever in pooled_clever_covariates(window, functionals, hazards)])

    def matrix(self) -> Tensor:
        """[target, target]: the information of the fluctuation, at the current hazards."""
        return self._weighted(1 if self.window.weights_in_loss else 2)

    def correlation(self) -> Tensor:
        """[target, target]: that of the martingale terms."""
        covariance = self._weighted(2)
        spread = covariance.diagonal().sqrt().clamp_min(1e-150)
        return (covariance / spread / spread[:, None]).fill_diagonal_(1.0)

    def _weighted(self, power: int) -> Tensor:
        """The mean over subjects of the sum of W^power H H' E x."""
        window, (arms, causes, cells, quantities) = self.window, self.clever.shape
        settings = len(window.blocks[0].reach)
        means = self.clever.new_zeros(arms, settings * settings, causes * cells)
        for block in window.blocks:
            weighted = block.exposure().mul_(block.own(block.clever_weight) ** power)
            expected, reach = (block.own(block.hazard) * weighted[:, None]).flatten(1), block.own_reach.T
            pairs = (reach[:, None] * reach).flatten(0, 1) * block.weight
            by_arm = torch.cat([pairs * (block.arm == arm) for arm in range(arms)]).to(expected.dtype)
            # Most pairs of settings share no subject.
            used = by_arm.any(1)
            means.flatten(0, 1)[used] += by_arm[used] @ expected
        total = means.new_zeros(settings * settings, quantities, quantities)
        for arm, pair in means.any(2).nonzero().tolist():
            clever, mean = self.clever[arm], means[arm, pair].view(causes, cells, 1)
            total[pair] += (clever * mean).flatten(0, 1).T @ clever.flatten(0, 1)
        setting, column = self._functionals.setting, self._functionals.column
        return total[setting[:, None] * settings + setting, column[:, None], column]


def direction(current: Evaluation, information: ExpectedInformation, norm: str, least_threshold: np.ndarray) -> Tensor:
    """v [target]. A target whose martingale term is all but 0 is solved already, and gets no say."""
    score = current.information.new_tensor(current.score)
    if norm == "plain":
        return score
    # The mean of the observed and the expected information turns Newton's step for a log rate, (d - e) / e, into
    # 2 (d - e) / (d + e), which is closer to the exact log(d / e) and never above 2.
    sigma = information.matrix()
    if information.window.is_last:
        sigma = (current.information + sigma) / 2
    spread = sigma.diagonal().sqrt()
    inverse = torch.where(spread > 1e-3 * spread.new_tensor(least_threshold), 1 / spread, 0.0)
    if norm == "variance":
        return score * inverse**2
    roots, vectors = torch.linalg.eigh(sigma * inverse * inverse[:, None])
    return inverse * (vectors @ (vectors.T @ (score * inverse) / roots.clamp_min(_LEAST_EIGENVALUE)))
