"""From the user's table to a `Cohort`: find the columns, check them, and encode them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data import outcomes
from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import as_list, find_column, find_columns, non_negative, refuse_rows
from torchtmle.data.doubts import TOPICS
from torchtmle.data.encoding import encode
from torchtmle.data.labels import label_index
from torchtmle.data.screening import is_adam_table, refuse_stacked_endpoints, restating_covariates, select_covariates
from torchtmle.errors import ConfigError, DataError, check_choice


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user said about the table. `SurvivalData` explains each field."""

    time: Hashable
    event: Hashable
    treatment: Hashable
    covariates: Sequence[Hashable] | None
    censored: Any
    reference: Any
    weights: Hashable | None
    clusters: Hashable | None
    folds: Hashable | None
    missing: str
    start: Hashable | None
    end: Hashable | None
    date_format: str | None
    time_unit: str | None
    strata: Any
    settled: Any


def read_cohort(frame: pd.DataFrame, request: Request) -> tuple[Cohort, list[str]]:
    """The cohort, and those of its notes that deserve a warning."""
    _check(frame, request)
    notes = list(frame.attrs.get("notes", []))
    frame = frame.reset_index(drop=True)
    if is_adam_table(frame):
        refuse_stacked_endpoints(frame)
    column_of, names = _find_columns(frame, request)
    time, time_unit = _read_time(frame, column_of, request)
    weight = _read_weights(frame, column_of.get("weights"))
    kept = weight > 0
    if not kept.all():
        notes.append(f"{(~kept).sum()} rows have weight 0 and were left out.")
        frame = frame[kept].reset_index(drop=True)

    status, causes, about_status = outcomes.read_status(frame[column_of["event"]], request.censored)
    arm, arms, about_arms = outcomes.read_arms(frame[column_of["treatment"]])
    reference = arms[0 if request.reference is None else label_index(request.reference, arms, "arm")]
    cluster = outcomes.read_codes(frame[column_of["clusters"]])[0] if "clusters" in column_of else None
    fold = outcomes.read_codes(frame[column_of["folds"]])[0] if "folds" in column_of else None
    if cluster is not None and cluster.max() == 0:
        raise DataError(f"Column {column_of['clusters']!r} has only one cluster, which gives no standard error.")

    strata = find_columns(frame, request.strata, "strata")
    if strata:
        column_of["strata"] = ", ".join(map(str, strata))
    settled = [name if name in TOPICS else find_column(frame, name, "settled") for name in as_list(request.settled)]

    covariates, left_out = select_covariates(frame, names, chosen=request.covariates is not None)
    if request.missing == "error":
        for _, column in covariates.items():
            refuse_rows(column, column.isna().to_numpy(), "is missing", 'Fill them, or use missing="impute".')
    encoding, matrix, about_encoding = encode(covariates)
    cautions = about_status + about_arms + left_out + restating_covariates(covariates, arm, status)
    cohort = Cohort(
        time=time[kept],
        status=status,
        arm=arm,
        weight=weight[kept] / weight[kept].mean(),
        cluster=cluster,
        fold=fold,
        kept=kept,
        covariates=covariates,
        encoding=encoding,
        matrix=matrix,
        arms=arms,
        causes=causes,
        reference=reference,
        column_of={role: str(name) for role, name in column_of.items()},
        time_unit=time_unit,
        notes=notes + cautions + about_encoding,
        stratum=outcomes.read_strata(frame[strata]) if strata else None,
        covariates_named=request.covariates is not None,
        settled=tuple(map(str, settled)),
    )
    return cohort, cautions


def _check(frame: pd.DataFrame, request: Request) -> None:
    check_choice("missing", request.missing, ["impute", "error"])
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"frame must be a pandas DataFrame, not {type(frame).__name__}. See read_table for files.")
    if frame.empty:
        raise DataError("The table has no rows.")
    if (request.start is None) != (request.end is None):
        raise ConfigError("Give both start and end, or neither.")


def _find_columns(frame: pd.DataFrame, request: Request) -> tuple[dict[str, Hashable], list[Hashable]]:
    """The column of each role, and the candidates for covariates."""
    roles = {"time": request.time} if request.start is None else {"start": request.start, "end": request.end}
    roles |= {"event": request.event, "treatment": request.treatment}
    column_of = {role: find_column(frame, name, role) for role, name in roles.items()}
    if len(set(column_of.values())) < len(column_of):
        raise ConfigError(f"Each role needs a column of its own; got {column_of}.")
    names = _covariate_names(frame, request.covariates, column_of)
    design = {"weights": request.weights, "clusters": request.clusters, "folds": request.folds}
    column_of |= {role: find_column(frame, name, role) for role, name in design.items() if name is not None}
    if request.covariates is None:
        names = [name for name in names if name not in column_of.values()]
    return column_of, names


def _read_time(frame: pd.DataFrame, column_of: dict[str, Hashable], request: Request) -> tuple[np.ndarray, str | None]:
    """Follow-up, and its unit."""
    if "time" in column_of:
        time = outcomes.read_time(frame[column_of["time"]])
        in_days = pd.api.types.is_timedelta64_dtype(frame[column_of["time"]])
    else:
        time = outcomes.read_dates(frame[column_of["start"]], frame[column_of["end"]], request.date_format)
        in_days = True
    if in_days and request.time_unit not in (None, "days"):
        raise ConfigError(f"Follow-up from dates is in days; time_unit cannot be {request.time_unit!r}.")
    return time, "days" if in_days else request.time_unit


def _read_weights(frame: pd.DataFrame, column: Hashable | None) -> np.ndarray:
    weight = np.ones(len(frame)) if column is None else non_negative(frame[column])
    if not weight.any():
        raise DataError(f"Every weight in column {column!r} is 0.")
    return weight


def _covariate_names(
    frame: pd.DataFrame, covariates: Sequence[Hashable] | None, roles: dict[str, Hashable]
) -> list[Hashable]:
    if covariates is None:
        others = [name for name in frame.columns if name not in roles.values()]
        return [find_column(frame, name, "a covariate") for name in others]
    wanted = covariates if pd.api.types.is_list_like(covariates) else [covariates]
    names = list(dict.fromkeys(find_column(frame, name, "a covariate") for name in wanted))
    for role, name in roles.items():
        if name in names:
            raise ConfigError(f"Column {name!r} is the {role} column and cannot also be a covariate.")
    return names
