"""Picking the part of a result that a plot shows, and naming it in the user's words."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError
from torchtmle.results.display import is_main_scale, scale_name
from torchtmle.results.result import Result
from torchtmle.results.wording import column_name, intervention_name, level_name, quantity_name, time_unit

ESTIMATORS = {"tmle": "TMLE", "aipw": "AIPW", "ipw": "IPW", "plugin": "Plug-in", "unadjusted": "Unadjusted"}
NULLS = {"difference": 0.0, "ratio": 1.0, "odds": 1.0, "contrast": None, "wins": None, "losses": None}
ON_LOG_AXIS = ("ratio", "odds")


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise ConfigError(f"result must be a Result, as TMLE.fit returns; got {type(result).__name__}.")


def chosen_rows(rows: pd.DataFrame, scale: str | None, estimand: str | None, cause: Any) -> pd.DataFrame:
    """The rows of one estimand and cause, on one scale. Each defaults to the first that goes with the others."""
    if estimand is not None:
        rows = with_label(rows, "estimand", estimand)
    elif (rows["scale"] == scale).any():
        rows = rows[rows["scale"] == scale]
    if cause is not None:
        if (rows["cause"] == "").all():
            raise ConfigError(f"{rows['estimand'].iloc[0]!r} concerns no single cause. Leave out cause={cause!r}.")
        rows = with_label(rows[rows["cause"] != ""], "cause", cause)
    return on_scale(with_label(with_label(rows, "estimand", None), "cause", None), scale)


def diagnostic(result: Result, name: str, why_absent: str) -> pd.DataFrame:
    """One of the result's tables; `why_absent` is the error if it has none."""
    check_result(result)
    table = result.diagnostics.get(name)
    if table is None or table.empty:
        raise ConfigError(why_absent)
    return table


def with_label(rows: pd.DataFrame, column: str, wanted: Any) -> pd.DataFrame:
    """The rows with one label in `column`; by default the first."""
    labels = rows[column].unique().tolist()
    return rows[rows[column] == labels[0 if wanted is None else label_index(wanted, labels, column)]]


def on_scale(rows: pd.DataFrame, scale: str | None) -> pd.DataFrame:
    """The rows of one quantity that are on `scale`; by default on its main one."""
    if scale is None:
        return rows[is_main_scale(rows)]
    if (rows["scale"] == "mean").all() and scale != "mean":
        raise ConfigError(f"The result has one intervention, so there is no {scale}. Plot its mean, or fit several.")
    if not (rows["scale"] == scale).any():
        scales = rows["scale"].unique().tolist()
        raise ConfigError(
            f"{rows['estimand'].iloc[0]!r} has no {scale}, but the scales {scales}. Use effect or forest."
        )
    return rows[rows["scale"] == scale]


def at_time(rows: pd.DataFrame, time: float | None) -> pd.DataFrame:
    """The rows at one target time; by default the last, or of quantiles the one nearest the median."""
    times = np.unique(rows["time"])
    if time is None and rows["estimand"].iloc[0] == "quantile":
        time = times[np.abs(times - 0.5).argmin()]
    # By text, so that a time can be copied from a printed table.
    matches = [one for one in times if time is None or one == time] or [
        one for one in times if isinstance(time, float | int) and f"{one:g}" == f"{time:g}"
    ]
    if not matches:
        raise ConfigError(f"time must be one of the target times {', '.join(f'{t:g}' for t in times)}; got {time!r}.")
    return rows[rows["time"] == matches[-1]]


def named_times(config: dict[str, Any]) -> list[float]:
    """The times that the user gave, without those that `points` filled in."""
    given = [estimand.get("times") for estimand in config["question"]["estimands"]]
    return sorted({time for times in given if isinstance(times, list) for time in times})


def time_name(time: float, config: dict[str, Any]) -> str:
    unit = time_unit(config)
    return f"{time:g} {unit}" if unit else f"time {time:g}"


def when(rows: pd.DataFrame, config: dict[str, Any]) -> str:
    """A phrase such as ' at 365 days', for rows with one time. For a quantile, `time` holds a probability."""
    time = rows["time"].iloc[0]
    if rows["estimand"].iloc[0] != "quantile":
        return f" at {time_name(time, config)}"
    return " (the median)" if time == 0.5 else f" at probability {time:g}"


def time_axis_name(config: dict[str, Any]) -> str:
    columns = config["data"]["columns"]
    # Where each event has its own pair of columns, none of them names the axis.
    is_paired = all(", " in columns.get(role, "") for role in ("time", "event"))
    name, unit = "time" if is_paired else column_name(columns.get("time", "time"), config), time_unit(config)
    return f"{name} ({unit})" if unit and unit.casefold() not in re.split(r"[\W_]+", name.casefold()) else name


def unit_of(estimand: str, scale: str, config: dict[str, Any]) -> str:
    """The unit of an estimate; empty for a probability or a ratio."""
    unit = time_unit(config)
    if not unit or scale == "ratio":
        return ""
    if estimand in ("average_hazard", "while_alive_rate"):
        return f"per {unit.removesuffix('s')}"
    if estimand == "area_under_count":
        return f"event-{unit}"
    return unit if estimand in ("rmst", "time_lost", "quantile", "time_in_favour", "time_in_state") else ""


def value_axis_name(rows: pd.DataFrame, config: dict[str, Any]) -> str:
    estimand, scale = rows["estimand"].iloc[0], rows["scale"].iloc[0]
    name = quantity_name(estimand, "", config) if scale == "mean" else scale_name(estimand, scale).capitalize()
    return f"{name} ({unit})" if (unit := unit_of(estimand, scale, config)) else name


def title_of(rows: pd.DataFrame, config: dict[str, Any], when: str = "") -> str:
    """The quantity of `rows`, and their subgroup if they have just one."""
    groups = rows["subgroup"].unique()
    where = f" [{level_name(groups[0], config)}]" if len(groups) == 1 and groups[0] else ""
    return quantity_name(rows["estimand"].iloc[0], rows["cause"].iloc[0], config) + when + where


def series_name(intervention: str, reference: str, config: dict[str, Any]) -> str:
    return " vs ".join(intervention_name(label, config) for label in (intervention, reference) if label)
