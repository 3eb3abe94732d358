"""The lasso with a quadratic loss, by an active-set method, for a batch of problems."""

from __future__ import annotations

import torch
from torch import Tensor

_MAX_SOLVES = 12


def lasso_step(hessian: Tensor, gradient: Tensor, beta: Tensor, penalty: Tensor) -> Tensor:
    """New coefficients z that lower `g'(z - beta) + (z - beta)' H (z - beta) / 2 + sum(penalty |z|)`.

    All arguments are [problem, k], and `hessian` is [problem, k, k]. The nonzero coefficients and those that break
    their KKT condition are given signs, and the smooth problem is solved for them. Those that come out with the
    other sign are set to 0 and the rest solved again.
    """
    sign = torch.where(beta != 0, beta.sign(), -gradient.sign()) * (penalty > 0)
    free = (beta != 0) | (gradient.abs() > penalty) | (penalty == 0)
    slope = gradient + penalty * sign
    lengths = beta.new_tensor([1.0, 0.5, 0.25, 0.1])[:, None]
    problems = torch.arange(len(beta), device=beta.device)
    for _ in range(_MAX_SOLVES):
        step = -_solve(hessian, slope, free)
        crosses = free & ((beta + step) * sign < 0)
        if not crosses.any():
            return beta + step
        # Stopping where the first coefficient reaches 0 always descends; going on, with every crossing one held
        # at 0, usually descends further and frees many at once.
        first = torch.where(crosses, -beta / step, 1.0).amin(1)[:, None, None]
        trials = beta[:, None] + torch.cat([lengths.maximum(first), first * (1 + 1e-12)], 1) * step[:, None]
        moves = trials * (trials * sign[:, None] >= 0) - beta[:, None]
        bends = moves @ hessian
        best = ((slope[:, None] + bends / 2) * moves).sum(2).argmin(1)
        beta, slope = beta + moves[problems, best], slope + bends[problems, best]
        free &= ~(crosses & (beta == 0))
    return beta


def _solve(hessian: Tensor, right: Tensor, free: Tensor) -> Tensor:
    """Solve the equations of the `free` coefficients; the others get 0."""
    size = int(free.sum(1).max())
    order = free.to(torch.int8).argsort(dim=1, descending=True, stable=True)[:, :size]
    used = free.gather(1, order).to(hessian.dtype)
    counts = free.sum(1).tolist()
    system = hessian.new_zeros(len(free), size, size)
    for problem, count in enumerate(counts):
        own = order[problem, :count]
        system[problem, :count, :count] = hessian[problem].index_select(0, own).gather(1, own.expand(count, -1))
    diagonal = system.diagonal(dim1=1, dim2=2)
    # Indicator bases are often collinear in a sample, and the Hessian was summed in float32.
    damping = 1e-6 * diagonal + 1e-12
    diagonal.add_(damping + 1 - used)
    for _ in range(8):
        factor, failed = torch.linalg.cholesky_ex(system.mT)
        if not failed.any():
            break
        damping = damping * 10
        diagonal.add_(damping * (failed > 0)[:, None])
    half = torch.linalg.solve_triangular(factor, (right.gather(1, order) * used)[..., None], upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    return torch.zeros_like(right).scatter_(1, order, solution)
