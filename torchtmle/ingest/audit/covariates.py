"""Running the tests on every covariate, and deciding which to leave out and which to doubt."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_numbers
from torchtmle.data.notes import Doubt
from torchtmle.ingest.audit import clocks
from torchtmle.ingest.audit.coding import stray_code
from torchtmle.ingest.audit.groups import picked_by_outcome
from torchtmle.ingest.audit.identifiers import identifies, repeated_subjects
from torchtmle.ingest.audit.records import AuditSample, Sign, Values
from torchtmle.ingest.audit.restating import OUTCOME_NAME, restates_arm, restates_status
from torchtmle.ingest.dates import digits_as_days


def audit_covariates(
    covariates: pd.DataFrame, others: pd.DataFrame, subjects: AuditSample, named: bool, settled: tuple[str, ...]
) -> tuple[dict[str, str], list[Doubt]]:
    """Test the covariates, and look for repeated subjects among `others`: every column without a role, as given.

    Returns the covariates to leave out, each with its reason, and the doubts that remain. A covariate that the user
    `named` is never left out, and one that is `settled` is not doubted either.
    """
    columns = [Values.of(str(name), column) for name, column in covariates.items()]
    columns = [values for values in columns if values.sizes.max() < len(covariates)]
    second_times = _second_times(columns, others, subjects)
    signs = {}
    for values in columns:
        if values.name not in settled and (found := list(filter(None, _signs(values, subjects, second_times, named)))):
            signs[values.name] = next((sign for sign in found if sign.certain), found[0])
    measured = [
        one.name for one in columns if one.numbers is not None and len(one.levels) >= 8 and one.name not in signs
    ]
    signs = {
        name: sign for name, sign in _differences(covariates[measured], others, subjects) if name not in settled
    } | signs

    left_out = {name: sign.evidence for name, sign in signs.items() if sign.certain and not named}
    doubts = [
        Doubt(name, f"Covariate {name!r} {sign.evidence}.", sign.remedy)
        for name, sign in signs.items()
        if name not in left_out
    ]
    passed = [values for values in columns if values.name not in signs]
    suspect = [label for label in others.columns if str(label) in signs]
    repeats = next(repeated_subjects(others.drop(columns=suspect), passed, subjects), None)
    return left_out, doubts if repeats is None or "rows" in settled else [repeats, *doubts]


def _differences(measured: pd.DataFrame, others: pd.DataFrame, subjects: AuditSample) -> Iterator[tuple[str, Sign]]:
    """Find the `measured` covariates whose difference from another column is the follow-up time.

    All subjects are tried, and then those with an event. The latter finds dates that are stored as numbers, also where
    follow-up was cut at a horizon.
    """
    numeric = others.select_dtypes("number").rename(columns=str).replace([np.inf, -np.inf], np.nan)
    columns = pd.concat([measured, numeric.drop(columns=measured.columns, errors="ignore")], axis=1)
    in_days = {name: digits_as_days(as_numbers(column)) for name, column in columns.items()}
    columns = pd.DataFrame(in_days, index=range(len(subjects.time)))
    for clock in filter(None, [subjects, subjects.since_entry]):
        for rows in (slice(None), clock.event & (clock.time < clock.time.max())):
            found = clocks.ends_of_follow_up(columns.iloc[rows], clock.time[rows])
            yield from ((name, sign) for name, sign in found.items() if name in measured.columns)


def _second_times(
    columns: list[Values], others: pd.DataFrame, subjects: AuditSample
) -> dict[str, tuple[Sign, np.ndarray]]:
    """The times of other endpoints, covariates or not: their indicators may be among the covariates either way."""
    names = {values.name for values in columns}
    unused = [
        Values.of(
            str(name), pd.Series(column.to_numpy(dtype=float, na_value=np.nan)).replace([np.inf, -np.inf], np.nan)
        )
        for name, column in others.items()
        if str(name) not in names and pd.api.types.is_any_real_numeric_dtype(column)
    ]
    found = {values.name: clocks.second_time(values, subjects) for values in columns + unused}
    return {name: result for name, result in found.items() if result is not None}


def _signs(
    values: Values, subjects: AuditSample, second_times: dict[str, tuple[Sign, np.ndarray]], named: bool
) -> Iterator[Sign | None]:
    yield restates_arm(values, subjects)
    yield restates_status(values, subjects)
    yield clocks.restates_time(values, subjects)
    if values.name in second_times:
        yield second_times[values.name][0]
    yield clocks.tracks_time(values, subjects)
    if (since_entry := subjects.since_entry) is not None:
        second = clocks.second_time(values, since_entry)
        signs = clocks.restates_time(values, since_entry), second and second[0], clocks.tracks_time(values, since_entry)
        yield from (sign and replace(sign, evidence=f"{sign.evidence}, counted from the entry") for sign in signs)
    # A mere copy of the follow-up time has no indicator of its own.
    endpoints = {name: differs for name, (_, differs) in second_times.items() if differs.mean() > 0.02}
    yield picked_by_outcome(values, subjects, other_endpoint=bool(endpoints))
    if not values.is_measurement:
        yield from (clocks.marks_other_endpoint(values, name, differs) for name, differs in endpoints.items())
    yield identifies(values)
    yield stray_code(values)
    if not named and OUTCOME_NAME.fullmatch(values.name):
        yield Sign("has the name of an outcome")
