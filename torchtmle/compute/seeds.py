"""Seeding the global random generators for a while, for users' code that draws from them."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from sklearn.utils import check_random_state

from torchtmle.compute.shared import Shared

_GENERATORS = threading.RLock()


def small_seed(seed: int) -> int:
    """Return the seed of a fit. A replicate's seed has 48 bits, of which its fits use the lowest 31."""
    return int(seed if seed < 2**32 else seed % 2**31)


@contextmanager
def _restored(devices: list[torch.device]) -> Iterator[None]:
    of_numpy = check_random_state(None)
    states = of_numpy.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cpu"):
            yield
    finally:
        of_numpy.set_state(states[0])
        random.setstate(states[1])


@Shared
def _restored_by_the_last_thread() -> Iterator[None]:
    with _restored([]):
        yield


@contextmanager
def seeded(seed: int, device: torch.device | None = None, exclusive: bool = True) -> Iterator[None]:
    """Seed the global generators of PyTorch, NumPy and Python in the block, and restore them afterwards.

    The threads that ask for `exclusive` use take turns, so that none draws another's numbers. Code of the user's, which
    may itself wait for another thread, does not.
    """
    devices, seed = [] if device is None or device.type == "cpu" else [device], small_seed(seed)
    with _GENERATORS if exclusive else nullcontext(), _restored_by_the_last_thread, _restored(devices):
        (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
        check_random_state(None).seed(seed)
        random.seed(seed)
        yield
