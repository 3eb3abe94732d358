"""Forest plots: one target by estimator or by subgroup, and runs side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchtmle.data.labels import plain
from torchtmle.errors import ConfigError, check_choice, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.display import p_text
from torchtmle.results.result import Result, findings_of
from torchtmle.results.wording import column_name, intervention_name, level_name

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
    result
        A fitted or loaded `Result`.
    by
        "estimator" sets the TMLE beside the other estimators; "subgroup" gives the TMLE in each subgroup, by
        variable, with the subjects and events on each side and the p-value of the test for interaction.
    scale
        "difference", "ratio", "mean", or another that the estimand has. By default its main comparison.
    estimand, cause
        Labels as in `result.summary()`. By default the first of each.
    time
        A target time. By default the last.
    level, ax
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> ax = tt.plots.forest(result)
    """
    selection.check_result(result)
    check_choice("by", by, ["estimator", "subgroup"])
    check_choice("scale", scale, [*selection.NULLS, "mean", None])
    rows, config = result.summary("all" if by == "estimator" else "tmle", level), result.config
    rows = selection.at_time(selection.chosen_rows(rows, scale, estimand, cause), time)
    scale = str(rows["scale"].iloc[0])
    sides = [selection.series_name(row.intervention, row.reference, config) for row in rows.itertuples()]
    rows = rows.assign(heading=sides, series=rows["estimator"], label=rows["estimator"].map(selection.ESTIMATORS))
    title = selection.title_of(rows if by == "subgroup" else rows[:1], config, selection.when(rows, config))
    if by == "estimator":
        rows = selection.with_label(rows, "subgroup", None)
    elif rows["subgroup"].nunique() == 1:
        raise ConfigError("The result has no subgroups. Ask for them with fit(..., subgroups=).")
    else:
        rows = _by_variable(result, rows)
        title += f", {sides[0]}" * (len(set(sides)) == 1)
    with canvas.drawing(ax) as ax:
        places = canvas.draw_dots(ax, rows, selection.NULLS.get(scale), log=scale in selection.ON_LOG_AXIS)
        if by == "subgroup":
            _write_columns(ax, places, rows, config)
        axis = f"{selection.value_axis_name(rows, config)}, with {100 * level:g}% interval"
        canvas.name_axes(ax, title, axis)
    return ax


def _by_variable(result: Result, rows: pd.DataFrame) -> pd.DataFrame:
    """Give the `rows` of subgroups their variable as a heading, their counts, and its test for interaction."""
    config, targets, scale = result.config, findings_of(result).targets, rows["scale"].iloc[0]
    keys = ["estimand", "cause", "time", "intervention", "subgroup"]
    known = targets.drop_duplicates(keys).set_index(keys).to_dict("index")
    p_values = {}
    if scale in ("difference", "ratio"):
        tests = result.test_subgroups(scale).set_index([*keys[:-1], "subgroups"])
        p_values = {key: p_text(test["p_value"]) + " *" * bool(test["flag"]) for key, test in tests.iterrows()}
    added = []
    for row in rows.itertuples():
        own = known[row.estimand, row.cause, row.time, row.intervention, row.subgroup]
        is_direct = own["scale"] != "mean"
        other = known.get((row.estimand, row.cause, row.time, row.reference, row.subgroup), {})
        counts = [(own, "own"), (own, "other") if is_direct else (other, "own")]
        variable = (
            column_name(own["family"], config) if own["family"] not in ("", "subgroups") else own["family"].title()
        )
        # The heading names the variable, so its level is enough.
        label = level_name(str(row.subgroup), config).removeprefix(f"{variable}=").removeprefix(f"{variable}: ")
        added.append(
            {
                "label": label or "All subjects",
                "heading": variable
                if rows["heading"].nunique() == 1
                else ": ".join(filter(None, [row.heading, variable])),
                # A result of an earlier release has no counts.
                "counts": [
                    f"{x[f'{side}_events']:,} / {x[f'{side}_subjects']:,}" for x, side in counts if "own_events" in x
                ],
                "p": p_values.get((row.estimand, row.cause, row.time, row.intervention, own["family"]), ""),
            }
        )
    rows = rows.drop(columns=["label", "heading"]).reset_index(drop=True).join(pd.DataFrame(added))
    return rows.iloc[np.argsort(pd.factorize(rows["heading"])[0], kind="stable")]


def _write_columns(ax: Axes, places: np.ndarray, rows: pd.DataFrame, config: dict[str, Any]) -> None:
    """Write the events and subjects on each side, and each variable's p-value, to the right of the estimates."""
    first, columns = rows.iloc[0], {}
    names = [
        intervention_name(first[x], config) if rows[x].nunique() == 1 else x for x in ("intervention", "reference")
    ]
    for side, name in enumerate(names[: len(first["counts"])]):
        columns[f"{canvas.literal(name, 16, 1)}{' ' * side}\nevents / subjects"] = [one[side] for one in rows["counts"]]
    if rows["p"].any():
        columns["p for\ninteraction"] = rows["p"].mask(rows["heading"].duplicated(), "").tolist()
    offset = 20 + 5 * max(len(text.get_text()) for text in ax.texts if text.get_gid() == "beside")
    for heading, cells in columns.items():
        style: dict[str, Any] = {"textcoords": "offset points", "size": canvas.SMALL, "annotation_clip": False}
        ax.annotate(
            heading, (1, 1), (offset, 0), "axes fraction", va="bottom", weight="bold", gid=canvas.COLUMN, **style
        )
        for place, cell in zip(places, cells, strict=True):
            ax.annotate(cell, (1, place), (offset, 0), ("axes fraction", "data"), va="center", gid="cell", **style)
        offset += 92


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

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> ax = tt.plots.runs(result.summary().query("scale == 'difference'").assign(run="the default"))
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
