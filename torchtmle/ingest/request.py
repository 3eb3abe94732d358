"""`Request`: what the user said about the table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Switches:
    """[change] each: the label of the subject's `row` in the table, the `time`, and the new `arm` as it is spelt."""

    row: np.ndarray
    time: np.ndarray
    arm: pd.Series


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `SurvivalData`, which explains each; and the `switches` that a long table shows."""

    time: Any
    event: Any
    treatment: Hashable
    covariates: Any
    censored: Any
    reference: Any
    weights: Any
    clusters: Any
    folds: Any
    missing: str
    start: Hashable | None
    end: Any
    date_format: str | None
    time_unit: str | None
    strata: Any
    settled: Any
    id: Hashable | None
    exclude: Any
    categorical: Any
    causes: Mapping[Any, Any] | None
    drop_incomplete: bool
    join: Any
    entry: Hashable | None
    landmark: float | None
    visits: Any
    visit_time: Hashable | None
    deviation: Hashable | None
    planned_end: Any
    administrative: Any
    treatment_start: Hashable | None
    recurrences: Any
    recurrence_time: Hashable | None
    recurrence_cause: Hashable | None
    switches: Switches | None = None
