"""HAL's path of penalties: proximal Newton steps on a working set for all folds at once, and the choice of one."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import solved_by_factor
from torchtmle.errors import MAX_HAL_BASES, TorchTMLEWarning, check_choice, check_count, check_limit, check_number
from torchtmle.learners.base import Patience
from torchtmle.learners.hal.basis import HALSettings
from torchtmle.learners.hal.loss import PoissonLoss

_MAX_STEPS = 50
# The largest KKT violation, as a share of the penalty.
_TOLERANCE = 1e-3
_MAX_SOLVES = 12


def check_path(settings: HALSettings) -> None:
    for name in ("degree", "knots", "max_bases"):
        check_count(name, getattr(settings, name))
    check_choice("order", settings.order, [0, 1])
    check_count("n_penalties", settings.n_penalties, 2)
    check_number("min_ratio", settings.min_ratio, 0, 1)
    if settings.penalty is not None:
        check_number("penalty", settings.penalty)
    if settings.patience is not None:
        check_count("patience", settings.patience)
    check_limit(settings.max_bases, MAX_HAL_BASES, "HAL bases allowed by max_bases", "Lower max_bases.")


def follow_path(settings: HALSettings, loss: PoissonLoss, validation: Tensor) -> tuple[pd.DataFrame, float, Tensor]:
    """Solve along the path of penalties, and return its table, the best penalty and the coefficients there.

    `validation` [fit, subject] has the weights of the subjects that each fit holds out.
    """
    solver = PathSolver(loss)
    exponents = np.arange(2 * settings.n_penalties) / (settings.n_penalties - 1)
    # The path starts at the penalty at which the first basis enters.
    penalties = max(float(solver.gradient.abs().max()), 1e-6) * settings.min_ratio**exponents
    if settings.penalty is not None:
        penalties = np.append(penalties[penalties > settings.penalty], settings.penalty)
    patience = Patience(settings.patience or len(penalties))
    rows, best, unconverged = [], (penalties[0], loss.beta), 0
    for index, penalty in enumerate(penalties):
        unconverged += not solver.solve(penalty)
        held_out = loss.held_out(validation)
        size = loss.beta[:, 1:].abs()
        rows.append((penalty, held_out, float(size.sum(1).mean()), float((size > 0).sum(1).double().mean())))
        if patience.improves(held_out) or settings.penalty is not None:
            best = (penalty, loss.beta)
        elif index + 1 >= settings.n_penalties or (patience.exhausted and index >= settings.n_penalties // 4):
            break
    else:
        if settings.penalty is None:
            message = "cross-validation picked the end of the extended penalty path; lower min_ratio"
            warnings.warn(message, TorchTMLEWarning, stacklevel=4)
    if unconverged:
        warnings.warn(f"the solver stopped short at {unconverged} penalties", TorchTMLEWarning, stacklevel=4)
    path = pd.DataFrame(rows, columns=["penalty", "loss", "variation_norm", "bases"])
    return path.assign(loss=path["loss"] if validation.any() else np.nan), float(best[0]), best[1]


class PathSolver:
    """A minimiser of `loss + penalty * sum(|beta|)`, the intercept unpenalised, that starts from its last solution."""

    def __init__(self, loss: PoissonLoss) -> None:
        self.loss = loss
        self.gradient = loss.gradient()
        self._previous = self.gradient

    def solve(self, penalty: float) -> bool:
        """Move the coefficients to the minimum at `penalty`, and tell whether every fit met its KKT conditions."""
        loss = self.loss
        penalties = torch.full_like(loss.beta, penalty)
        penalties[:, 0] = 0
        # Gradients are close to linear along the path, which tells the bases that are about to enter.
        ahead = (2 * self.gradient - self._previous).abs()
        self._previous = self.gradient
        chosen, hessian, last = None, None, torch.inf
        for _ in range(_MAX_STEPS):
            violation = kkt_violation(loss.beta, self.gradient, penalties)
            worst = float(violation.max())
            if worst <= _TOLERANCE * penalty + 1e-8:
                return True
            # The Hessian is the costly part. It is kept while it covers the violators and gives fast progress.
            if chosen is None or hessian is None or worst > 0.5 * last or _outside(violation, chosen) > 0.5 * worst:
                chosen = self._working_set(ahead if chosen is None else self.gradient.abs())
                hessian, worst = loss.hessian(chosen), torch.inf
            last = worst
            parts = (values.gather(1, chosen) for values in (self.gradient, loss.beta, penalties))
            proposal = loss.beta.scatter(1, chosen, lasso_step(hessian, *parts))
            step = proposal - loss.beta
            loss.descend(step, (self.gradient * step + penalties * (proposal.abs() - loss.beta.abs())).sum(1))
            self.gradient = loss.gradient()
        return False

    def _working_set(self, promise: Tensor) -> Tensor:
        """Choose [fit, k] coefficients: the nonzero ones and the most promising others, ordered by time knot."""
        active = self.loss.beta != 0
        active[:, 0] = True
        count = int(active.sum(1).max())
        size = min(promise.shape[1], count + max(24, count // 3))
        chosen = torch.where(active, torch.inf, promise).topk(size, sorted=False).indices
        return chosen.gather(1, self.loss.knots[chosen].argsort(stable=True))


def kkt_violation(beta: Tensor, gradient: Tensor, penalties: Tensor) -> Tensor:
    """Measure how far each coefficient is from its optimality (KKT) condition, that 0 is a subgradient."""
    return torch.where(beta != 0, (gradient + penalties * beta.sign()).abs(), (gradient.abs() - penalties).clamp_min(0))


def _outside(violation: Tensor, chosen: Tensor) -> float:
    return float(violation.scatter(1, chosen, 0.0).max())


def lasso_step(hessian: Tensor, gradient: Tensor, beta: Tensor, penalty: Tensor) -> Tensor:
    """Find new coefficients z that minimise `g'(z - beta) + (z - beta)' H (z - beta) / 2 + sum(penalty |z|)`.

    All arguments are [problem, k], and `hessian` is [problem, k, k]. Moving some coefficients can make others break
    their KKT condition. They get their turn here, since that is cheaper than another pass over the subjects.
    """
    for _ in range(_MAX_SOLVES):
        moved = _step_with_signs(hessian, gradient, beta, penalty)
        beta, gradient = moved, gradient + ((moved - beta)[:, None] @ hessian)[:, 0]
        if kkt_violation(beta, gradient, penalty).max() <= _TOLERANCE * penalty.max():
            break
    return beta


def _step_with_signs(hessian: Tensor, gradient: Tensor, beta: Tensor, penalty: Tensor) -> Tensor:
    """Lower the objective of `lasso_step` in the nonzero coefficients and those that break their KKT condition.

    They are given signs, and the smooth problem is solved for them. Those that come out with the other sign are set
    to 0 and the rest solved again.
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
    solution = solved_by_factor(factor, right.gather(1, order) * used)
    return torch.zeros_like(right).scatter_(1, order, solution)
