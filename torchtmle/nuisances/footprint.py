"""The memory that a fit will take, counted before the work so that a job too large is refused with useful advice."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from torchtmle.compute.memory import check_memory

# What takes memory, by the advice that shrinks it.
CELLS = "Use fewer cells, or a sample of the subjects."
ROWS = "Use fewer windows, covariates or visits, or a sample of the subjects."
LEARNERS = "Use fewer learners or HAL bases, or a sample of the subjects."
TARGETS = "Ask for fewer times, causes or subgroups at once."
# Blocks of subjects in the cache, and what PyTorch and the allocator take on their first use.
_WORKING = 2 * 10**8


@dataclass(frozen=True, kw_only=True)
class Footprint:
    """The sizes that decide a fit's memory. Each method gives some bytes, by the advice that would reduce them.

    Attributes
    ----------
    subjects, strategies
        There is a clone of the subjects for each strategy. Without strategies, that number is 0.
    number
        The bytes of one number in the hazards.
    later_rows, features, columns
        The rows of all clones in the windows after the first, their features, and the columns that they carry.
    """

    subjects: int
    strategies: int
    arms: int
    causes: int
    cells: int
    number: int
    later_rows: int
    features: int
    columns: int
    targets: int

    @property
    def _curves(self) -> int:
        """The bytes of one number for each clone, subject and cell."""
        return self.subjects * max(self.strategies, 1) * self.cells * self.number

    def nuisances(self) -> Counter[str]:
        """What the first stage leaves for one cross-fitting split."""
        # The windows' own hazards have about as many entries as one curve for each subject.
        curves = self.arms * (self.causes + 1) + (self.arms + self.causes) * bool(self.later_rows or self.strategies)
        by_row = self.later_rows * ((self.features + self.columns) * self.number + 64)
        # Each window's fit leaves gaps in the heap, which the process keeps.
        return Counter({CELLS: self._curves * curves, ROWS: by_row + min(500 * self.later_rows, _WORKING)})

    def targeting(self) -> Counter[str]:
        """What the second stage adds: hazards, clever covariates, weights, later windows and influence values."""
        curves = self.arms * (2 * self.causes + 1) + (3 * self.arms + 3 * self.causes + 3) * bool(self.later_rows)
        # The question says of each strategy whether each clone belongs to it.
        by_clone = 64 * self.subjects * self.strategies**2
        carried = self.columns * (self.later_rows * self.number + 80 * self.subjects * bool(self.later_rows))
        return Counter({CELLS: self._curves * curves + by_clone, TARGETS: 56 * self.subjects * self.targets + carried})

    def check(self, needed: Counter[str], what: str) -> None:
        """Refuse a job that does not fit, with the advice for its largest part."""
        sizes = f"{self.subjects:,} rows x {self.cells} cells x {self.arms} arms x {self.causes} causes"
        sizes += f" x {self.strategies} strategies" * bool(self.strategies)
        sizes += f", with {self.later_rows:,} rows in later windows," * bool(self.later_rows)
        advice = "Fit fewer strategies at once, which changes none of their models. " * (self.strategies > 1)
        check_memory(
            needed.total() + min(_WORKING, needed.total()), f"{what} {sizes}", advice + needed.most_common(1)[0][0]
        )
