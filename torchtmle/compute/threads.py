"""Keeping thread pools from fighting over the cores."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from torchtmle.compute.shared import Shared


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@Shared
def _restoring() -> Iterator[None]:
    """Fits in several threads end in any order, and each would put back what another had set."""
    before = torch.get_num_threads()
    with _pools().limit(limits={"blas": 1}):
        yield
    torch.set_num_threads(before)


@contextmanager
def limited_threads(most: int) -> Iterator[None]:
    """At most `most` threads for PyTorch and OpenMP, and one for NumPy's BLAS, whose pool would spin beside them."""
    with _restoring:
        before = torch.get_num_threads()
        count = max(1, min(before, most))
        torch.set_num_threads(count)
        try:
            with _pools().select(user_api="openmp").limit(limits=count):
                yield
        finally:
            torch.set_num_threads(before)


def threads_for(subjects: int) -> int:
    """Small tensors gain nothing from a second thread, and lose much to it on a busy machine."""
    return max(1, subjects // 1_500)
