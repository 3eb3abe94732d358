"""Working on blocks of subjects, which keeps tensors in the cache and memory linear in the sample size."""

from __future__ import annotations

import torch

_BLOCK_ELEMENTS = 2**18
_MOST_DOUBLES = 2**24


def blocks(subjects: int, width: int, elements: int = _BLOCK_ELEMENTS) -> list[slice]:
    """Nearly equal slices of the subjects, for tensors that hold `width` numbers for each."""
    count = max(1, -(-subjects // max(64, elements // max(width, 1))))
    size = max(1, -(-subjects // count))
    return [slice(start, min(start + size, subjects)) for start in range(0, subjects, size)]


def storage_dtype(elements: int) -> torch.dtype:
    """Large tensors are stored in float32. Arithmetic on their blocks is in float64 all the same."""
    return torch.float64 if elements <= _MOST_DOUBLES else torch.float32


def reverse_cumsum(values: torch.Tensor, dim: int = -1) -> torch.Tensor:
    """The sum from each position to the end."""
    return values.flip(dim).cumsum(dim).flip(dim)
