"""Where a curve on the cells first reaches a level."""

from __future__ import annotations

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.hazards.cells import Grid


def first_crossing(curve: np.ndarray, level: float, grid: Grid) -> tuple[float, int, float]:
    """The time, its cell, and the share of that cell's rise that it takes; infinite if the level is not reached.

    `curve` has its values at the ends of the first cells. It starts at 0, and is linear within an interval.
    """
    # The margin keeps rounding from deciding whether a risk of exactly one half has reached one half.
    reached = np.flatnonzero(curve >= level - 1e-9)
    if not len(reached):
        return np.inf, len(curve), 0.0
    cell = int(reached[0])
    before = curve[cell - 1] if cell else 0.0
    share = float(np.clip(quotient(level - before, curve[cell] - before), 0, 1))
    return float(grid.start[cell] + share * grid.width[cell]), cell, share
