"""Seeding the global random generators for a while, for users' code that draws from them."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from sklearn.utils import check_random_state

_GENERATORS = threading.RLock()


def small_seed(seed: int) -> int:
    """Return the seed of a fit. A replicate's seed has 48 bits, of which its fits use the lowest 31."""
    return int(seed if seed < 2**32 else seed % 2**31)


@contextmanager
def seeded(seed: int, device: torch.device | None = None, exclusive: bool = True) -> Iterator[None]:
    """Seed the global generators of PyTorch, NumPy and Python in the block, and restore them afterwards.

    The threads that ask for `exclusive` use take turns, so that none draws another's numbers.
    """
    devices, of_numpy = [] if device is None or device.type == "cpu" else [device], check_random_state(None)
    forked = torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cpu")
    with _GENERATORS if exclusive else nullcontext(), forked:
        states, seed = (of_numpy.get_state(), random.getstate()), small_seed(seed)
        for set_seed in (
            torch.manual_seed if devices else torch.default_generator.manual_seed,
            of_numpy.seed,
            random.seed,
        ):
            set_seed(seed)
        try:
            yield
        finally:
            of_numpy.set_state(states[0])
            random.setstate(states[1])
