"""Times and rounding: making equal the times that differ by rounding alone, and choosing round ones to show."""

from __future__ import annotations

import math

import numpy as np

# What follows at the same recorded time is put this share of that time later.
INSTANT = 1e-9
_MOST_STEPS = 7
# Each round step, with the number of equally round parts that it falls into.
_PARTS = {1: 5, 2: 4, 5: 5, 10: 5}


def without_rounding(time: np.ndarray) -> np.ndarray:
    """The times, with single precision undone and with each run of all but equal times set to its smallest."""
    distinct, codes = np.unique(time, return_inverse=True)
    distinct = _as_typed(distinct)
    # The more times there are, the closer some come by chance.
    tolerance = np.clip(1e-3 / len(distinct) ** 2, 1e-15, 1e-11)
    is_new = np.append(True, np.diff(distinct) > tolerance * distinct[1:])
    return distinct[is_new][is_new.cumsum() - 1][codes]


def snapped(time: np.ndarray, *known: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Replace each time by a known one that differs from it by rounding alone. Later arrays of `known` times win."""
    for times in map(np.unique, known):
        nearest = times[np.searchsorted(times, time * (1 - tolerance)).clip(max=len(times) - 1)]
        time = np.where(np.abs(nearest - time) <= tolerance * time, nearest, time)
    return time


def _as_typed(distinct: np.ndarray) -> np.ndarray:
    """The short decimals that single-precision numbers stand for, such as 0.3 for 0.30000001; others as they are."""
    single = distinct.clip(max=np.finfo(np.float32).max).astype(np.float32)
    if (single != distinct).any() or (distinct * 1024 % 1 == 0).all():
        return distinct
    short = np.array([float(f"{value:.6g}") for value in distinct])
    return short if (np.abs(short - distinct) <= 2 * np.spacing(single)).all() else distinct


def tick_times(origin: float, last: float) -> np.ndarray:
    """The ticks of a time axis: `origin`, and up to seven round times after it that do not pass `last`."""
    if last <= origin:
        return np.array([origin])
    step = _step(last - origin)[0]
    later = _multiples(step, origin, last)
    return np.append(origin, later[later - origin > 0.45 * step])


def curve_times(origin: float, last: float) -> np.ndarray:
    """Some 12 to 35 round times after `origin` that do not pass `last`, the later `tick_times` among them."""
    if last <= origin:
        return np.array([last])
    step, parts = _step(last - origin)
    return _multiples(step / parts, origin, last)


def _step(span: float) -> tuple[float, int]:
    power = 10.0 ** math.floor(math.log10(span / _MOST_STEPS))
    return next((size * power, parts) for size, parts in _PARTS.items() if size * power * _MOST_STEPS >= span * 0.999)


def _multiples(step: float, origin: float, last: float) -> np.ndarray:
    counts = np.arange(math.floor(origin / step), math.ceil(last / step) + 1)
    times = np.array([float(f"{count * step:.12g}") for count in counts])
    return times[(times > origin) & (times <= last)]
