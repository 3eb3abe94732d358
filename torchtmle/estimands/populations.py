"""Populations other than everyone, or one arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import find_label
from torchtmle.errors import ConfigError


@dataclass(frozen=True)
class Overlap:
    """For `among=`: the subjects who might have received either of two arms, each weighted by e (1 - e).

    The propensity e defines this population, so unlike other estimates, its estimates need a consistent one.
    """


def means_overlap(among: Any, cohort: Cohort) -> bool:
    """Whether `among` is `Overlap()`, or the word "overlap" and no arm's label."""
    is_word = isinstance(among, str) and among == "overlap" and find_label(among, cohort.arms) is None
    if not (is_word or isinstance(among, Overlap)):
        return False
    if len(cohort.arms) != 2:
        raise ConfigError(f"The overlap population needs two arms; there are {cohort.arms}. Keep the rows of two.")
    return True
