"""Target times: their validation, their default, and the check that they lie within follow-up."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError

# A little more than float32 loses.
_ROUNDING = 1e-7


class Days(list[float]):
    """Times that were given as durations."""


def are_durations(times: Any) -> bool:
    values = np.ravel(np.asarray(times, dtype=object))
    is_duration = [isinstance(value, dt.timedelta | np.timedelta64) for value in values]
    return isinstance(times, Days) or getattr(getattr(times, "dtype", None), "kind", "") == "m" or any(is_duration)


def checked_times(times: Any, name: str = "times") -> np.ndarray:
    """Validate the user's times, and return the distinct ones in order. Durations become days."""
    try:
        values = np.asarray(times)
        if are_durations(times) and not isinstance(times, Days):
            values = np.array([_days(value) for value in values.ravel()])
        elif values.dtype == np.float32:
            values = values.astype(str)
        values = np.array(np.nan) if values.dtype.kind == "M" else values.astype(float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise ConfigError(
            f"{name} must be one or more finite numbers of at least 0, or durations in weeks or less; got {times!r}."
        )
    return np.unique(values)


def _days(duration: Any) -> float:
    """Convert a duration to days. Refuse a bare number, and months or years, which have no fixed length."""
    if not isinstance(duration, dt.timedelta | np.timedelta64):
        raise TypeError(duration)
    return duration / (dt.timedelta(days=1) if isinstance(duration, dt.timedelta) else np.timedelta64(1, "D"))


def refuse_durations(times: Any, cohort: Cohort) -> None:
    """Refuse times that are given as durations, unless follow-up is measured in days."""
    if are_durations(times) and cohort.time_unit not in (None, "days", "day"):
        raise ConfigError(f"A duration counts days, but follow-up is in {cohort.time_unit}. Give times as numbers.")


def evenly_spaced(origin: float, last: float, points: int) -> np.ndarray:
    """Space `points` times evenly after `origin`, up to `last`. Rounding error is taken off short decimals."""
    even = origin + (last - origin) * np.arange(1, points + 1) / points
    short = np.array([float(f"{time:.10g}") for time in even])
    return np.where(np.abs(short - even) <= 1e-15 * even, short, even)


def as_observed(times: np.ndarray, cohort: Cohort) -> np.ndarray:
    """Replace each time by the latest observed one that differs from it by rounding alone, as 3 * 0.1 and 0.3 do."""
    observed = np.unique(cohort.time)
    near = observed[(np.searchsorted(observed, times * (1 + _ROUNDING), side="right") - 1).clip(0)]
    both_whole = (near % 1 == 0) & (times % 1 == 0)
    return np.where((np.abs(near - times) <= _ROUNDING * times) & ~both_whole, near, times)


def latest_times(cohort: Cohort) -> np.ndarray:
    """The last time of follow-up in each arm: [arm]."""
    return np.array([cohort.time[cohort.arm == arm].max(initial=0) for arm in range(len(cohort.arms))])


def default_times(cohort: Cohort) -> np.ndarray:
    """The quartiles of the event times within every arm's follow-up."""
    latest = latest_times(cohort).min()
    ends = np.flatnonzero(cohort.status > 0)
    subject = np.append(ends, cohort.recurrences["subject"])
    time = np.append(cohort.time[ends], cohort.recurrences["time"])
    if not (events := (time <= latest) & (time > (cohort.landmark or -np.inf))).any():
        return np.array([latest])
    weight = cohort.weight[subject[events]]
    return np.unique(np.quantile(time[events], [0.25, 0.5, 0.75], weights=weight, method="inverted_cdf"))


def refuse_unsupported(time: float, cohort: Cohort, arms: Iterable[int]) -> None:
    """Refuse a time past the follow-up of any of `arms`."""
    latest = latest_times(cohort)
    shortest = min(arms, key=lambda arm: latest[arm])
    if time > latest[shortest]:
        raise ConfigError(
            f"Time {time:.10g} is past the follow-up of arm {cohort.arms[shortest]!r}. "
            f"The latest supported time is {latest[shortest]:.15g}."
        )


def refuse_before_landmark(times: np.ndarray, cohort: Cohort) -> None:
    if (landmark := cohort.counted_from) and times.min(initial=np.inf) <= landmark * (1 + _ROUNDING):
        raise ConfigError(
            f"Time {times.min():g} is not after the landmark {landmark:g}. Times count from 0, not from it."
        )


def with_landmark(times: np.ndarray, cohort: Cohort) -> np.ndarray:
    """Add to the target `times` any landmark on whose survival the estimands are conditional. It comes first."""
    refuse_before_landmark(times, cohort)
    return np.union1d(as_observed(np.array([cohort.landmark]), cohort), times) if cohort.landmark else times
