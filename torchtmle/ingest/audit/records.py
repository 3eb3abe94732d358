"""What the tests of the audit read, and what they return."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchtmle.data.labels import plain

FEW_LEVELS = 20
_TIME_BINS = 200


@dataclass(frozen=True)
class Sign:
    """Evidence against a covariate, worded to follow its name. It is `certain` if no baseline covariate can do that."""

    evidence: str
    certain: bool = False
    remedy: str = "If it was not known at baseline, leave it out with exclude=."


@dataclass(frozen=True, eq=False)
class AuditSample:
    """The follow-up and the arms against which the audit tests covariates. Each array is [subject].

    `is_identified` says that the user named the column of ids, whose repeats have been dealt with.
    """

    time: np.ndarray
    status: np.ndarray
    arm: np.ndarray
    cluster: np.ndarray | None
    entry: np.ndarray | None = None
    is_identified: bool = False

    @cached_property
    def event(self) -> np.ndarray:
        return self.status > 0

    @cached_property
    def since_entry(self) -> AuditSample | None:
        """The sample with follow-up counted from each subject's entry; None if all entered at one time."""
        if self.entry is None or not np.ptp(self.entry):
            return None
        return replace(
            self, time=np.round((self.time - self.entry) / self.time.max(), 12) * self.time.max(), entry=None
        )

    @cached_property
    def time_code(self) -> np.ndarray:
        """The place of each time among the distinct times."""
        return np.unique(self.time, return_inverse=True)[1]

    @cached_property
    def time_bin(self) -> np.ndarray:
        """Bins of about equal size, numbered in the order of time. Tied times share one."""
        sizes = np.bincount(self.time_code)
        return (sizes.cumsum() - sizes)[self.time_code] * _TIME_BINS // len(self.time)


@dataclass(frozen=True, eq=False)
class Values:
    """One covariate. `codes` [subject] are places in `levels`, and `len(levels)` where it is missing.

    `numbers` is None for a categorical one; else the levels are in ascending order.
    """

    name: str
    codes: np.ndarray
    levels: np.ndarray
    numbers: np.ndarray | None

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Values:
        """Encode a column of floats, or a categorical one."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, levels = column.cat.codes.to_numpy(np.int64), column.cat.categories.to_numpy()
            return cls(name, np.where(codes < 0, len(levels), codes), levels, None)
        numbers = column.to_numpy()
        levels, codes = np.unique(numbers, return_inverse=True)
        return cls(name, codes, levels[~np.isnan(levels)], numbers)

    @cached_property
    def missing(self) -> np.ndarray:
        return self.codes == len(self.levels)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of subjects at each level, and last the number with a missing value."""
        return np.bincount(self.codes, minlength=len(self.levels) + 1)

    @property
    def is_measurement(self) -> bool:
        """Whether it is a number with too many values to treat each as a group."""
        return self.numbers is not None and len(self.levels) > FEW_LEVELS

    def state(self, code: int) -> str:
        """What holds in the rows with this code, such as "is missing"."""
        return "is missing" if code == len(self.levels) else f"is {plain(self.levels[code])!r}"


def cross_table(first: np.ndarray, second: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Count each pair of codes, in a table [rows, columns]. It is laid out by column, where long sums are quick."""
    return np.bincount(second * rows + first, minlength=rows * columns).reshape(columns, rows).T
