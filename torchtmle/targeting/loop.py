"""Stepping until the EIF equation is solved (docs/method.md, equation 8)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.boundary import settle_boundary
from torchtmle.targeting.information import ExpectedInformation
from torchtmle.targeting.problem import Evaluation, Problem
from torchtmle.targeting.submodel import Submodel

_POLISHED = 1e-3
# After this many steps without progress, more will not help.
_STALL = 50
# Of the correlation matrix. Targets are often nearly collinear, as risks and restricted means are, and a full
# Newton step in what little separates them would fit noise.
_LEAST_EIGENVALUE = 0.1


@dataclass(frozen=True, eq=False)
class Targeted:
    """The first and last evaluations, the trace, and for each target its threshold and whether that was absolute."""

    initial: Evaluation
    final: Evaluation
    trace: pd.DataFrame
    threshold: np.ndarray
    absolute: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return np.abs(self.final.score) <= self.threshold


def run_targeting(problem: Problem, algorithm: Targeting) -> Targeted:
    """Update the problem's hazards in place."""
    sampling = problem.data._sampling
    initial = problem.evaluate()
    current = problem.evaluate() if settle_boundary(problem) else initial
    # On the boundary the variance goes to 0 with the score, so the relative rule alone would never stop. The
    # absolute one is a thousandth of what one subject adds to an estimate.
    limit = problem.question.targets["limit"].to_numpy()
    floor = 1e-3 * np.where(np.isnan(limit), np.abs(initial.estimate), limit).clip(1e-100) / len(problem.data)
    rows, gained, size, previous = list[tuple[int, float, int, float, float]](), 0.0, 0.0, math.inf
    information = ExpectedInformation(problem)
    while True:
        relative = sampling.se(current.influence) / math.log(max(sampling.units, 3))
        threshold = algorithm.tolerance * np.maximum(relative, floor)
        ratios = np.abs(current.score) / threshold
        worst = float(ratios.max())
        rows.append((len(rows), worst, int((ratios > 1).sum()), gained, size))
        worth_polishing = algorithm.polish and worst * algorithm.tolerance > _POLISHED and worst < previous / 4
        stalled = len(rows) > _STALL and min(row[1] for row in rows[-_STALL:]) > 0.999 * rows[-_STALL - 1][1]
        if (worst <= 1 and not worth_polishing) or stalled or len(rows) > algorithm.max_steps:
            break
        # The mean of the two covariances turns Newton's step for a log rate, (d - e) / e, into 2 (d - e) / (d + e),
        # which is closer to the exact log(d / e) and never above 2.
        sigma = (current.gram + information.matrix()) / 2
        submodel = Submodel(
            problem, _direction(sigma.new_tensor(current.score), sigma, algorithm.norm, floor * algorithm.tolerance)
        )
        chosen = algorithm._choose(submodel)
        if chosen is None:
            break
        submodel.move(chosen[0])
        gained, size, previous = gained + chosen[1].gain, chosen[1].size, worst
        current = problem.evaluate()
    trace = pd.DataFrame(rows, columns=["step", "criterion", "unsolved", "log_likelihood", "step_size"])
    return Targeted(initial, current, trace, threshold, relative < floor)


def _direction(score: Tensor, sigma: Tensor, norm: str, floor: np.ndarray) -> Tensor:
    """v [target]. A target whose martingale term is all but 0 is solved already, and gets no say."""
    spread = sigma.diagonal().sqrt()
    inverse = torch.where(spread > 1e-3 * spread.new_tensor(floor), 1 / spread, 0.0)
    if norm == "plain":
        return score
    if norm == "variance":
        return score * inverse**2
    roots, vectors = torch.linalg.eigh(sigma * inverse * inverse[:, None])
    return inverse * (vectors @ (vectors.T @ (score * inverse) / roots.clamp_min(_LEAST_EIGENVALUE)))
