"""One target, by estimator or by subgroup."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from torchtmle.errors import ConfigError, check_choice, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.plots.rows import draw_dots
from torchtmle.results.result import Result
from torchtmle.results.wording import level_name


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
        draw_dots(ax, rows, selection.NULLS.get(scale), log=scale in selection.ON_LOG_AXIS)
        axis = f"{selection.value_axis_name(rows, config)}, with {100 * level:g}% interval"
        canvas.name_axes(ax, selection.title_of(rows, config, selection.when(rows, config)), axis)
    return ax
