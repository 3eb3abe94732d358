"""Forest plots: one target by estimator or by subgroup, and runs side by side."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from torchtmle.data.labels import plain
from torchtmle.errors import ConfigError, check_choice, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.result import Result
from torchtmle.results.wording import level_name

TARGET = ["estimand", "cause", "time", "intervention", "reference", "scale"]


@suggests_keywords
def forest(
    result: Result,
    by: str = "estimator",
    *,
    scale: str | None = None,
    estimand: str | None = None,
    cause: Any = None,
    time: float | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of one quantity at one time. Flagged estimates are hollow.

    Parameters
    ----------
    by
        "estimator" sets the TMLE beside the other estimators; "subgroup" gives the TMLE in each subgroup.
    scale
        "difference", "ratio", "mean", or another that the estimand has. By default its main comparison.
    estimand, cause
        Labels as in `result.summary()`. By default the first of each.
    time
        A target time. By default the last.
    level, ax
        As in `curves`.
    """
    selection.check_result(result)
    check_choice("by", by, ["estimator", "subgroup"])
    check_choice("scale", scale, [*selection.NULLS, "mean", None])
    rows, config = result.summary("all" if by == "estimator" else "tmle", level), result.config
    rows = selection.at_time(selection.chosen_rows(rows, scale, estimand, cause), time)
    scale = str(rows["scale"].iloc[0])
    if by == "estimator":
        rows = selection.with_label(rows, "subgroup", None)
        labels = rows["estimator"].map(selection.ESTIMATORS)
    elif rows["subgroup"].nunique() == 1:
        raise ConfigError("The result has no subgroups. Ask for them with fit(..., subgroups=).")
    else:
        labels = [level_name(group, config) or "All subjects" for group in rows["subgroup"]]
    headings = [selection.series_name(row.intervention, row.reference, config) for row in rows.itertuples()]
    rows = rows.assign(label=labels, heading=headings, series=rows["estimator"])
    with canvas.drawing(ax) as ax:
        canvas.draw_dots(ax, rows, selection.NULLS.get(scale), log=scale in selection.ON_LOG_AXIS)
        axis = f"{selection.value_axis_name(rows, config)}, with {100 * level:g}% interval"
        canvas.name_axes(ax, selection.title_of(rows, config, selection.when(rows, config)), axis)
    return ax


@suggests_keywords
def runs(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A forest plot of several runs, grouped by target. Flagged estimates are hollow.

    Parameters
    ----------
    table
        The columns of `Result.summary()`, and each run's label in `run`. Every row is drawn, so select the targets
        first.
    ax
        The axes to draw on. By default those of a new figure.
    """
    check_table("table", table, ["run", "estimator", *TARGET, "estimate", "lower", "upper", "flag"])
    labels = table["run"].map(_text)
    if table["estimator"].nunique() > 1:
        labels = labels + ", " + table["estimator"]
    rows = table.assign(label=labels, series=labels, heading=target_names(table), flag=table["flag"].map(_text))
    scale = table["scale"].iloc[0] if table["scale"].nunique() == 1 else "estimate"
    with canvas.drawing(ax) as ax:
        canvas.draw_dots(ax, rows, selection.NULLS.get(scale), log=scale == "ratio")
        canvas.name_axes(ax, "Runs side by side", f"{scale.capitalize()}, with confidence interval")
    return ax


def check_table(name: str, table: object, columns: list[str]) -> None:
    if not isinstance(table, pd.DataFrame):
        raise ConfigError(f"{name} must be a DataFrame; got {type(table).__name__}.")
    if missing := [column for column in columns if column not in table]:
        raise ConfigError(f"{name} lacks the columns {missing}.")
    if table.empty:
        raise ConfigError(f"{name} has no rows to plot.")


def _text(label: object) -> str:
    """Read back from a CSV file, an empty label is NaN and the label 1 may be 1.0."""
    return "" if pd.isna(label) else str(plain(label))


def target_names(table: pd.DataFrame) -> list[str]:
    names = []
    for row in table.to_dict("records"):
        cause, reference, subgroup = (_text(row.get(column)) for column in ("cause", "reference", "subgroup"))
        quantity = row["estimand"] + (f" of cause {cause}" if cause else "") + f" at {row['time']:g}"
        arms = _text(row["intervention"]) + (f" vs {reference}" if reference else "")
        names.append(f"{quantity}, {row['scale']} {arms}" + (f" [{subgroup}]" if subgroup else ""))
    return names
