"""Making equal the times that differ only by rounding."""

from __future__ import annotations

import numpy as np


def without_rounding(time: np.ndarray) -> np.ndarray:
    """The times, with single precision undone and with each run of all but equal times set to its smallest."""
    distinct, codes = np.unique(time, return_inverse=True)
    distinct = _as_typed(distinct)
    # The more times there are, the closer some come by chance.
    tolerance = np.clip(1e-3 / len(distinct) ** 2, 1e-15, 1e-11)
    is_new = np.append(True, np.diff(distinct) > tolerance * distinct[1:])
    return distinct[is_new][is_new.cumsum() - 1][codes]


def snapped(time: np.ndarray, known: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Replace each time by the one of the sorted `known` times that differs from it by rounding alone, if any does."""
    nearest = known[np.searchsorted(known, time * (1 - tolerance)).clip(max=len(known) - 1)]
    return np.where(np.abs(nearest - time) <= tolerance * time, nearest, time)


def _as_typed(distinct: np.ndarray) -> np.ndarray:
    """The short decimals that single-precision numbers stand for, such as 0.3 for 0.30000001; others as they are."""
    single = distinct.clip(max=np.finfo(np.float32).max).astype(np.float32)
    if (single != distinct).any() or (distinct * 1024 % 1 == 0).all():
        return distinct
    short = np.array([float(f"{value:.6g}") for value in distinct])
    return short if (np.abs(short - distinct) <= 2 * np.spacing(single)).all() else distinct
