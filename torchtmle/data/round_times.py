"""Round times, for the ticks of an axis and the points of a curve. A fit needs them, so they use no matplotlib."""

from __future__ import annotations

import math

import numpy as np

_MOST_STEPS = 7
# Each round step, with the number of equally round parts that it falls into.
_PARTS = {1: 5, 2: 4, 5: 5, 10: 5}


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
