"""How the numerical core holds its numbers: their precision, blocks of subjects, and a few shared operations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)

BLOCK_ELEMENTS = 2**18
_MOST_SUBJECTS_IN_FLOAT64 = 2500


def precision(subjects: int, exact: bool = False) -> torch.dtype:
    """The floating-point type of the hazards. Sums over subjects are always in float64.

    In a large sample float32 halves time and memory, and its rounding is far below any standard error. That does not
    hold for an answer which must be `exact`, such as a survival of 0.
    """
    return torch.float64 if exact or subjects <= _MOST_SUBJECTS_IN_FLOAT64 else torch.float32


def blocks(subjects: int, width: int, elements: int = BLOCK_ELEMENTS) -> list[slice]:
    """Nearly equal slices of the subjects, for tensors that hold `width` numbers for each.

    Working block by block keeps tensors in the cache, and memory linear in the sample size.
    """
    count = max(1, -(-subjects // max(64, elements // max(width, 1))))
    size = max(1, -(-subjects // count))
    return [slice(start, min(start + size, subjects)) for start in range(0, subjects, size)]


def quotient(numerator: Any, denominator: Array) -> Array:
    """Divide by a `denominator` that is at least 0, such as an exposure, taking 0 / 0 to be 0."""
    least = max(1e-300, torch.finfo(denominator.dtype).tiny) if isinstance(denominator, Tensor) else 1e-300
    return numerator / denominator.clip(least)


def exp_in_place(values: Tensor) -> Tensor:
    """Exponentiate `values` in place, as powers of 2, which PyTorch takes three times as fast on some processors."""
    return values.mul_(1 / math.log(2)).exp2_()


def take_along_last(values: Tensor, places: Tensor | np.ndarray | slice) -> Tensor:
    """Index the last axis, as `values[..., places]` does but faster."""
    if isinstance(places, slice):
        return values[..., places]
    return values.gather(-1, torch.as_tensor(places, device=values.device).expand(*values.shape[:-1], -1))


def sorted_columns(values: Tensor) -> Tensor:
    """Sort each column of `values` [row, column]. NumPy, which keeps no order of the rows, is several times as fast."""
    return torch.as_tensor(np.sort(values.cpu().numpy(), axis=0), device=values.device)


def reverse_cumsum(values: Tensor, dim: int = -1) -> Tensor:
    """The sum from each position to the end."""
    return values.flip(dim).cumsum(dim).flip(dim)


def solved_by_factor(factor: Tensor, right: Tensor) -> Tensor:
    """Solve L L' x = `right` [..., k], for the lower Cholesky `factor` L [..., k, k]. It beats `cholesky_solve`."""
    half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def halved_until(is_good: Callable[[Tensor], Tensor | bool], step: Tensor) -> Tensor:
    """Halve each problem's `step` [..., coefficient] until `is_good` [...] holds for it; give 0 if it never does."""
    for _ in range(40):
        good = torch.as_tensor(is_good(step), device=step.device)[..., None]
        if good.all():
            return step
        step = torch.where(good, step, step / 2)
    return step * good
