"""Case-control sampling: every row with an event, and a random share of the others, weighted up.

With k rows kept for each event, a coefficient's variance is about 1 + 1 / k times that from all rows.
"""

from __future__ import annotations

import numpy as np

# Keeping more than this share of the rows would save too little.
_LARGEST_SHARE = 0.8


def case_control_weights(is_event: np.ndarray, per_event: int, least: int, seed: int) -> np.ndarray | None:
    """[row]: 1 with an event, and else 0 or the inverse of the share drawn. None where a draw saves little.

    About `per_event` rows are drawn for each event, and at `least` so many in all.
    """
    share = max(least, per_event * is_event.sum()) / max(1, (~is_event).sum())
    if share > _LARGEST_SHARE:
        return None
    return np.where(is_event, 1.0, (np.random.default_rng(seed).random(len(is_event)) < share) / share)
