"""Working on blocks of subjects, which keeps tensors in the cache and memory linear in the sample size."""

from __future__ import annotations

import math

import numpy as np
import torch

_BLOCK_ELEMENTS = 2**18


def blocks(subjects: int, width: int, elements: int = _BLOCK_ELEMENTS) -> list[slice]:
    """Nearly equal slices of the subjects, for tensors that hold `width` numbers for each."""
    count = max(1, -(-subjects // max(64, elements // max(width, 1))))
    size = max(1, -(-subjects // count))
    return [slice(start, min(start + size, subjects)) for start in range(0, subjects, size)]


def large_empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """`torch.empty`. On the CPU the memory comes from NumPy, which asks for huge pages and so is faster to fill."""
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, dtype=f"i{dtype.itemsize}")).view(dtype)


def block_buffers(
    parts: list[slice], arms: int, rest: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> list[torch.Tensor]:
    """A contiguous [arm, subject, *rest] tensor for each block, all in one allocation.

    Allocated one by one among short-lived tensors, they would fragment the heap.
    """
    shapes = [(arms, part.stop - part.start, *rest) for part in parts]
    sizes = [math.prod(shape) for shape in shapes]
    flats = large_empty((sum(sizes),), dtype, device).split(sizes)
    return [flat.view(shape) for flat, shape in zip(flats, shapes, strict=True)]


def reverse_cumsum(values: torch.Tensor, dim: int = -1) -> torch.Tensor:
    """The sum from each position to the end."""
    return values.flip(dim).cumsum(dim).flip(dim)
