"""Covariates that are a second follow-up time, or that give this one away."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import gammaln, pdtrc

from torchtmle.ingest.audit.records import AuditSample, Sign, Values, cross_table
from torchtmle.ingest.audit.restating import fewest_errors

# Two times in different units agree if their ratio is the same within this much, which allows for rounding.
_RATIO_WINDOW = 0.04


def restates_time(values: Values, subjects: AuditSample) -> Sign | None:
    """Whether the covariate rises or falls with follow-up without one exception, as a change of unit does."""
    present, sizes = ~values.missing, values.sizes[:-1]
    if len(sizes) < 2 or (values.numbers is None and len(sizes) > 20):
        return None
    codes, times = values.codes[present], subjects.time_code[present]
    first, last = np.full(len(sizes), len(subjects.time)), np.zeros(len(sizes), dtype=np.int64)
    np.minimum.at(first, codes, times)
    np.maximum.at(last, codes, times)
    rising = np.arange(len(sizes)) if values.numbers is not None else np.lexsort([last, first])
    rises, falls = ((last[order][:-1] <= first[order][1:]).all() for order in (rising, rising[::-1]))
    if not (rises or falls):
        return None
    # The time of entry can put the censored in order, so mostly the order of the events alone is evidence.
    event = subjects.event[present]
    is_clock = values.numbers is not None and rises and len(sizes) >= 10 and event.sum() >= 5
    counted = event | is_clock
    if not counted.any() or _log_probability_of_order(codes[counted], times[counted]) > np.log(1e-9):
        return None
    return Sign("is a function of the follow-up time", certain=len(sizes) > 5)


def second_time(values: Values, subjects: AuditSample) -> tuple[Sign, np.ndarray] | None:
    """Whether the covariate is the time of another endpoint; if so, also the rows in which it differs from this one."""
    if values.numbers is None or len(values.levels) < 8:
        return None
    numbers, time = values.numbers, subjects.time
    if (agree := _proportional_rows(numbers, time)) is not None:
        evidence = f"is a second time (but for its unit, it equals follow-up in {agree.sum():,} of {len(time):,} rows)"
        # The time from entry to the end of the study is known at baseline, and equals that of the censored alone.
        certain = (agree & subjects.event).sum() >= max(10, subjects.event.sum() / 10)
        return Sign(evidence, bool(certain)), ~agree & ~values.missing
    if side := _bound(numbers[~values.missing], time[~values.missing]):
        evidence = f"is never {side} the follow-up time, as a time measured during follow-up would be"
        return Sign(evidence), (numbers != time) & ~values.missing
    return None


def tracks_time(values: Values, subjects: AuditSample) -> Sign | None:
    """Whether the ranks agree more closely than those of a prognostic factor can.

    Among the censored only a rise counts: the later the entry, the shorter their follow-up.
    """
    if values.numbers is None or len(values.levels) < 5:
        return None
    for who, rows in (("with an event", subjects.event), ("who were censored", ~subjects.event)):
        rows = rows & ~values.missing
        if rows.sum() < 15:
            continue
        correlation = _correlation(_ranks(values.codes[rows]), _ranks(subjects.time_code[rows]))
        least = np.tanh(np.arctanh(min(abs(correlation), 1 - 1e-12)) - 4 / np.sqrt(rows.sum() - 3))
        falls = correlation < -0.97 and least > 0.93 and who == "with an event"
        if falls or (correlation > 0.9 and least > 0.85):
            return Sign(f"tracks the follow-up time of those {who} (rank correlation {correlation:.2f})")
    return None


def marks_other_endpoint(values: Values, time_name: str, differs: np.ndarray) -> Sign | None:
    """Whether the covariate tells in which rows a second time `differs` from this one, as its indicator does."""
    split = cross_table(values.codes, differs, len(values.levels) + 1, 2)
    errors = fewest_errors(values, split)
    if errors is None or errors > split.sum(0).min() / 3:
        return None
    return Sign(f"tells when {time_name!r} differs from the follow-up time, as the status of a second endpoint does")


def ends_of_follow_up(covariates: pd.DataFrame, time: np.ndarray) -> dict[str, Sign]:
    """Find the measurements whose difference from another is the follow-up time, as age at exit less age at entry."""
    if covariates.shape[1] < 2 or len(time) < 20 or np.ptp(time) == 0:
        return {}
    matrix = covariates.to_numpy(dtype=float, copy=True)
    matrix -= np.nansum(matrix, axis=0) / (~np.isnan(matrix)).sum(0).clip(1)
    np.nan_to_num(matrix, copy=False)
    with np.errstate(all="ignore"):
        products, with_time = matrix.T @ matrix, matrix.T @ (time - time.mean()) / (time.std() * len(time) ** 0.5)
        squares = np.diag(products)
        alone = with_time**2 / squares
        together = np.nan_to_num((with_time[:, None] - with_time) / np.sqrt(squares[:, None] + squares - 2 * products))
        least = max(0.9, np.tanh(7 / np.sqrt(len(time) - 3)))
        found = (together > least) & (together < 1.001) & (1 - together**2 < (1 - np.maximum.outer(alone, alone)) / 4)
    names = covariates.columns
    return {
        names[end]: Sign(f"less {names[start]!r} gives the follow-up time (correlation {together[end, start]:.2f})")
        for end, start in np.argwhere(found)
    }


def _proportional_rows(numbers: np.ndarray, time: np.ndarray) -> np.ndarray | None:
    """The rows in which `numbers` is one and the same multiple of `time`, if there are far more than by chance."""
    # The end of the study is shared by many, and would match any value that they share.
    usable = (numbers > 0) & (time > 0) & (time < time.max())
    if usable.sum() < 12:
        return None
    own, times = np.log(numbers[usable]), np.log(time[usable])
    count, low = _fullest_window(own - times)
    if count < max(12, usable.sum() / 8):
        return None
    unrelated = np.random.default_rng(0).permutation(np.sort(own))
    by_chance = _fullest_window(unrelated - np.sort(times))[0]
    if count < 3 * by_chance or pdtrc(count - 1, by_chance) > 1e-3:
        return None
    ratios = np.sort(own - times)
    middle = np.exp(ratios[np.searchsorted(ratios, low) + count // 2])
    rounding = 0.5 if middle < 0.9 and (numbers[usable] % 1 == 0).all() else 0.0
    agree = np.abs(numbers - middle * time) <= (middle * time * _RATIO_WINDOW / 2).clip(rounding)
    return agree if len(np.unique(numbers[agree])) >= 8 else None


def _fullest_window(ratios: np.ndarray) -> tuple[int, float]:
    """The most values within one window, and where it starts."""
    ratios = np.sort(ratios)
    counts = np.searchsorted(ratios, ratios + _RATIO_WINDOW) - np.arange(len(ratios))
    return int(counts.max()), float(ratios[counts.argmax()])


def _bound(numbers: np.ndarray, time: np.ndarray) -> str | None:
    """The side of `time` on which `numbers` never are, though many would be if the rows were paired at random."""
    for side, sign in (("above", 1), ("below", -1)):
        if not (sign * numbers > sign * time).any():
            by_chance = np.searchsorted(np.sort(sign * time), np.sort(sign * numbers)).mean() / len(time)
            if by_chance >= 0.08 and by_chance * len(time) >= 15:
                return side
    return None


def _ranks(codes: np.ndarray) -> np.ndarray:
    """Mid-ranks of whole numbers from 0, without sorting."""
    sizes = np.bincount(codes)
    return (sizes.cumsum() - sizes / 2)[codes]


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - first.mean(), second - second.mean()
    scale = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / scale) if scale > 0 else 0.0


def _log_probability_of_order(codes: np.ndarray, times: np.ndarray) -> float:
    """The log probability that codes dealt out at random follow the order of the times, ties allowed for."""
    pairs = codes * (times.max() + 1) + times
    by_code, by_time, by_both = (
        gammaln(np.unique(key, return_counts=True)[1] + 1).sum() for key in (codes, times, pairs)
    )
    return float(by_code + by_time - by_both - gammaln(len(codes) + 1))
