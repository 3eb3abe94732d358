"""The sizes from which speed and memory are worth some last digits. docs/performance.md says how many each costs."""

from __future__ import annotations

import torch

_LARGE_SUBJECTS = 2500
_MOST_DOUBLES = 2**21
_HUGE_ELEMENTS = 2**26
# The stopping rule, as a share of the default one, that float32 can still be trusted to meet.
_TIGHTEST_IN_FLOAT32 = 0.01


def is_large(subjects: int) -> bool:
    """Whether a targeting step is dear."""
    return subjects > _LARGE_SUBJECTS


def is_huge(elements: int) -> bool:
    """Whether so many hazard values make memory the limit."""
    return elements > _HUGE_ELEMENTS


def storage_dtype(elements: int) -> torch.dtype:
    """Large tensors are in float32, whose rounding is then far below any standard error. Sums stay in float64."""
    return torch.float64 if elements <= _MOST_DOUBLES else torch.float32


def working_dtype(stored: torch.dtype, subjects: int, tolerance: float) -> torch.dtype:
    """That of the hazards during targeting, from that of the initial ones."""
    saves_time = is_large(subjects) and tolerance >= _TIGHTEST_IN_FLOAT32
    return torch.float64 if stored == torch.float64 and not saves_time else torch.float32
