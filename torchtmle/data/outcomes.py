"""Reading follow-up time, event status and treatment arm from their columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import is_blank, non_negative, refuse_rows
from torchtmle.data.dates import follow_up_days, looks_like_dates
from torchtmle.data.labels import Label, factorize, find_label, folded
from torchtmle.data.limits import MAX_ARMS, MAX_CAUSES, check_limit
from torchtmle.errors import DataError


def read_time(column: pd.Series) -> np.ndarray:
    """Follow-up from a column of durations."""
    if looks_like_dates(column):
        raise DataError(f"Column {column.name!r} holds dates. Give follow-up as start= and end= instead of time=.")
    return non_negative(column)


def read_dates(start: pd.Series, end: pd.Series, date_format: str | None) -> np.ndarray:
    """Follow-up in days from two columns of dates."""
    for column in (start, end):
        refuse_rows(column, is_blank(column), "is missing")
    days = follow_up_days(start, end, date_format).to_numpy(dtype=float)
    refuse_rows(end, np.isnan(days), f"or {start.name!r} is missing")
    refuse_rows(end, days < 0, f"is before {start.name!r}")
    return days


def read_codes(column: pd.Series) -> tuple[np.ndarray, list[Label]]:
    """Codes and labels of a column that must be complete."""
    refuse_rows(column, is_blank(column), "is missing")
    return factorize(column)


def read_strata(columns: pd.DataFrame) -> np.ndarray:
    """A code from 0 for each combination of the columns' values."""
    codes = np.zeros(len(columns), dtype=np.int64)
    for _, column in columns.items():
        own, labels = read_codes(column)
        codes = pd.factorize(codes * len(labels) + own, sort=True)[0]
    return codes


def read_status(column: pd.Series, censored: Any) -> tuple[np.ndarray, list[Label], list[str]]:
    """Each row's status (0 for censored, j + 1 for the j-th cause), the causes' labels, and warnings."""
    codes, labels = read_codes(column)
    wanted = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    censoring = {find_label(code, labels) for code in wanted if code is not None}
    causes = [index for index in range(len(labels)) if index not in censoring]
    check_limit(len(causes), MAX_CAUSES, f"event codes in column {column.name!r}", "Is it the status column?")
    if not causes:
        raise DataError(f"Every row of column {column.name!r} is censored ({censored!r}): there is no event to study.")
    warnings = _near_twins(column, labels)
    if censoring == {None}:
        warnings.append(
            f"The censoring code {censored!r} never occurs in column {column.name!r}, so each of {labels} counts as "
            "an event. Name the code with censored=, or give censored=None if nobody was censored."
        )
    elif str(column.name).upper() == "CNSR" and find_label(0, labels) in censoring - {None}:
        raise DataError("In a CDISC table CNSR = 0 is an event, not a censoring. Set censored=1 (or a list of codes).")
    elif str(column.name).upper() == "CNSR" and len(causes) > 1:
        warnings.append(f"CNSR has the codes {labels}, and all above 0 usually mean censored. List them in censored=.")
    status = np.zeros(len(labels), dtype=np.int64)
    status[causes] = np.arange(1, len(causes) + 1)
    return status[codes], [labels[index] for index in causes], warnings


def read_arms(column: pd.Series) -> tuple[np.ndarray, list[Label], list[str]]:
    """Each row's arm, the arms' labels, and warnings."""
    codes, labels = read_codes(column)
    check_limit(len(labels), MAX_ARMS, f"arms in column {column.name!r}", "Group the doses into a few arms.")
    if len(labels) < 2:
        raise DataError(f"Column {column.name!r} has only the arm {labels[0]!r}; a comparison needs two or more.")
    for label, size in zip(labels, np.bincount(codes), strict=True):
        if size < 2:
            raise DataError(
                f"Arm {label!r} of column {column.name!r} has only one subject. Correct or remove that row."
            )
    return codes, labels, _near_twins(column, labels)


def _near_twins(column: pd.Series, labels: list[Label]) -> list[str]:
    spellings = [folded(label) for label in labels]
    twins = [label for label in labels if spellings.count(folded(label)) > 1]
    if not twins:
        return []
    return [f"Labels {twins} of column {column.name!r} differ only in case or spaces, and were kept apart."]
