"""HAL's path of penalties, and the choice of one by cross-validation."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from torch import Tensor

from torchtmle.data.limits import MAX_HAL_BASES, check_limit
from torchtmle.errors import TorchTMLEWarning, check_choice, check_count, check_number
from torchtmle.learners.base import Patience
from torchtmle.learners.hal.basis import Settings
from torchtmle.learners.hal.poisson import PoissonLoss
from torchtmle.learners.hal.solver import PathSolver


def check_path(settings: Settings) -> None:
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


def follow_path(settings: Settings, loss: PoissonLoss, validation: Tensor) -> tuple[pd.DataFrame, float, Tensor]:
    """The path's table, the best penalty and its coefficients. `validation` is [fit, subject] weights."""
    solver = PathSolver(loss)
    exponents = np.arange(2 * settings.n_penalties) / (settings.n_penalties - 1)
    penalties = max(solver.largest_penalty, 1e-6) * settings.min_ratio**exponents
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
