"""The expected information of the fluctuation under the fitted model, and the direction of each targeting step.

The information guides the direction v of equation 6, and gives the correlations for equation 11 (docs/method.md).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import BLOCK_ELEMENTS
from torchtmle.estimands.functionals import Functionals
from torchtmle.survival.curves import within_one
from torchtmle.survival.linear import PlainCurves
from torchtmle.targeting.influence import Evaluation, derivatives
from torchtmle.targeting.window import FirstWindow

# The floor on the eigenvalues of the targets' correlation matrix. Targets are often nearly collinear, as risks and
# restricted means are, and a full Newton step in what little separates them would fit noise.
_LEAST_EIGENVALUE = 0.1
# What is unsolved after so many steps is not noise, and lies in those very directions. BFGS then takes over.
_CAUTIOUS_STEPS, _REMEMBERED_STEPS = 10, 30


def pooled_clever_covariates(
    window: FirstWindow, functionals: Functionals, hazards: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Yield slices of `hazards` [row, cause, cell], with each quantity's H for them [row, cause, cell, quantity]."""
    psi, width = derivatives(window, functionals), functionals.width
    hazards = within_one(hazards.to(window.blocks[0].hazard.dtype), window.grid)
    step = max(1, BLOCK_ELEMENTS // (hazards[0].numel() * width))
    for part in (slice(start, start + step) for start in range(0, len(hazards), step)):
        # Each row has a copy for each quantity, which is its direction.
        copies = hazards[part].repeat_interleave(width, 0)
        directions = torch.eye(width, dtype=torch.float64, device=hazards.device).repeat(len(copies) // width, 1)
        clever = psi.clever_covariate(copies, directions, out=torch.empty_like(copies))
        clever = clever.double().unflatten(0, (-1, width)).permute(0, 2, 3, 1)
        # Where survival has all but run out, H is rounding error, and next to nobody is at risk.
        has_survivors = PlainCurves.of(hazards[part].double(), window.grid).exposure > 1e-100
        yield part, torch.where(has_survivors[:, None, :, None], clever, 0.0).contiguous()


class ExpectedInformation:
    """The model's covariance of the martingale terms, with each arm's clever covariates taken at its pooled hazard.

    The empirical covariance sees only the events that happened. Where there are few, or none among the heavily
    weighted subjects, it is far too small and a Newton step overshoots. This one sees the expected events.
    """

    def __init__(self, window: FirstWindow, functionals: Functionals) -> None:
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
        """The expected information of the fluctuation at the current hazards: [target, target]."""
        return self._weighted(1 if self.window.weights_in_loss else 2)

    def correlation(self) -> Tensor:
        """The expected correlation of the martingale terms: [target, target]."""
        covariance = self._weighted(2)
        spread = covariance.diagonal().sqrt().clamp_min(1e-150)
        return (covariance / spread / spread[:, None]).fill_diagonal_(1.0)

    def _weighted(self, power: int) -> Tensor:
        """The mean over subjects of the sum of W^power H H' E x."""
        window, (arms, causes, cells, quantities) = self.window, self.clever.shape
        settings = window.question.settings
        means = self.clever.new_zeros(arms, settings * settings, causes * cells)
        for block in window.blocks:
            weighted = block.exposure().mul_(block.own(block.clever_weight) ** power)
            expected = (block.own(block.hazard) * weighted[:, None]).flatten(1)
            intervention_weight = block.own_intervention_weight.T
            pairs = (intervention_weight[:, None] * intervention_weight).flatten(0, 1) * block.weight
            by_arm = torch.cat([pairs * (block.arm == arm) for arm in range(arms)]).to(expected.dtype)
            # Most pairs of settings share no subject.
            used = by_arm.any(1)
            places = (np.arange(arms)[:, None, None] * settings + block.settings[:, None]) * settings + block.settings
            means.flatten(0, 1)[block.arm.new_tensor(places.ravel())[used]] += by_arm[used] @ expected
        total = means.new_zeros(settings * settings, quantities, quantities)
        for arm, pair in means.any(2).nonzero().tolist():
            clever, mean = self.clever[arm], means[arm, pair].view(causes, cells, 1)
            total[pair] += (clever * mean).flatten(0, 1).T @ clever.flatten(0, 1)
        setting, column = self._functionals.setting, self._functionals.column
        return total[setting[:, None] * settings + setting, column[:, None], column]


class Direction:
    """The direction v [target] of each step: the scores, scaled by the inverse information.

    A target whose martingale term is all but 0 does not enter it. `norm` is as in `OneStep`.
    """

    def __init__(self, information: ExpectedInformation, norm: str, least_threshold: np.ndarray) -> None:
        self._information, self._norm, self._least_threshold = information, norm, least_threshold
        self._steps: list[tuple[Tensor, Tensor]] = []

    def at(self, current: Evaluation) -> Tensor:
        score = current.information.new_tensor(current.score)
        if self._norm == "plain":
            return score
        # The mean of the observed and the expected information turns Newton's step for a log rate, (d - e) / e, into
        # 2 (d - e) / (d + e), which is closer to the exact log(d / e) and never above 2.
        sigma = self._information.matrix()
        # A subject's recurrences come in clusters, so their observed spread is no measure of the curvature.
        if self._information.window.is_only_window and not self._information.window.grid.recurrent:
            sigma = (current.information + sigma) / 2
        spread = sigma.diagonal().sqrt()
        scale = torch.where(spread > 1e-3 * spread.new_tensor(self._least_threshold), 1 / spread, 0.0)
        if self._norm == "variance":
            return score * scale**2
        roots, vectors = torch.linalg.eigh(sigma * scale * scale[:, None])
        vectors = scale[:, None] * vectors
        inverse = vectors / roots.clamp_min(_LEAST_EIGENVALUE) @ vectors.T
        # BFGS: each step has shown the true curvature along itself.
        for step, fall in self._steps if len(self._steps) >= _CAUTIOUS_STEPS else []:
            if (curvature := step @ fall) > 0:
                across = torch.ones_like(step).diag() - step.outer(fall) / curvature
                inverse = across @ inverse @ across.T + step.outer(step) / curvature
        return inverse @ score

    def record(self, step: Tensor, fall: np.ndarray) -> None:
        """Remember, for BFGS, a `step` eps v and the `fall` in the scores that it brought."""
        self._steps = [*self._steps[-_REMEMBERED_STEPS:], (step, step.new_tensor(fall))]
