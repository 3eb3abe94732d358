"""Keeping thread pools from fighting over the cores, and a caller's autocast from lowering the precision."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from torchtmle.compute.shared import Shared

# Finding the thread pools is slow, so it is done once.
_pools = cache(ThreadpoolController)


@Shared
def _restoring() -> Iterator[None]:
    """Hold BLAS to one thread, and restore the pools after the last fit, since concurrent fits end in any order."""
    before = torch.get_num_threads()
    with _pools().limit(limits={"blas": 1}):
        yield
    torch.set_num_threads(before)


@contextmanager
def own_precision() -> Iterator[None]:
    """Switch off any autocast of the caller's in this thread, since the numerical core chooses its own precision."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def limited_threads(most: int) -> Iterator[None]:
    """Allow PyTorch and OpenMP at most `most` threads, and NumPy's BLAS one, since its pool would spin beside them."""
    with _restoring, own_precision():
        before = torch.get_num_threads()
        count = max(1, min(before, most))
        torch.set_num_threads(count)
        try:
            with _pools().select(user_api="openmp").limit(limits=count):
                yield
        finally:
            torch.set_num_threads(before)


def threads_for(subjects: int) -> int:
    """The threads worth using. Small tensors gain nothing from a second one, and lose much on a busy machine."""
    return max(1, subjects // 1_500)
