"""Target times: checked, given a default, and held within follow-up."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError


def checked_times(times: Any) -> np.ndarray:
    """The distinct times in order."""
    try:
        values = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise ConfigError(f"times must be one or more finite numbers of at least 0; got {times!r}.")
    return np.unique(values)


def latest_times(cohort: Cohort) -> np.ndarray:
    """[arm]: the end of follow-up."""
    return np.array([cohort.time[cohort.arm == arm].max() for arm in range(len(cohort.arms))])


def default_times(cohort: Cohort) -> np.ndarray:
    """The quartiles of the event times within every arm's follow-up."""
    latest = latest_times(cohort).min()
    events = (cohort.status > 0) & (cohort.time <= latest)
    if not events.any():
        return np.array([latest])
    quartiles = np.quantile(
        cohort.time[events], [0.25, 0.5, 0.75], weights=cohort.weight[events], method="inverted_cdf"
    )
    return np.unique(quartiles)


def refuse_unsupported(time: float, cohort: Cohort, arms: Iterable[int]) -> None:
    """Refuse a time past the follow-up of any of `arms`."""
    latest = latest_times(cohort)
    shortest = min(arms, key=lambda arm: latest[arm])
    if time > latest[shortest]:
        raise ConfigError(
            f"Time {time:.10g} is past the follow-up of arm {cohort.arms[shortest]!r}. "
            f"The latest supported time is {latest[shortest]:.15g}."
        )
