"""Estimates and effects over time, with the numbers at risk below the time axis."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import offset_copy

from torchtmle.data.times import tick_times
from torchtmle.errors import check_choice, check_flag, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.result import Result
from torchtmle.results.wording import intervention_name

# Lines through fewer times than this would suggest a shape that was never estimated.
_JOINED_FROM = 8
_MOST_SHADED = 4


@suggests_keywords
def curves(
    result: Result,
    *,
    estimand: str | None = None,
    cause: Any = None,
    subgroup: str | None = None,
    whole: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The TMLE under each intervention over time, with pointwise intervals and a simultaneous band.

    For the whole sample, each arm's unadjusted curve and numbers at risk are shown too. Flagged estimates are hollow.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    estimand, cause, subgroup
        Labels as in `result.summary()`. By default the first of each.
    whole
        Whether to draw `result.curves()`, over the whole of follow-up. Stars then mark the result's own estimates.
    level
        The confidence level.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Survival(1826, points=10))
    >>> ax = tt.plots.curves(result)
    """
    check_flag("whole", whole)
    selection.check_result(result)
    rows = _rows(result.curves(level) if whole else result.summary(level=level), "mean", estimand, cause, subgroup)
    tables, config = result.diagnostics, result.config
    unadjusted = tables["curves_unadjusted" if whole else "unadjusted_curves"]
    at_risk = tables["curves_risk_sets"] if whole else tables.get("risk_sets", tables["at_risk"])
    names, first = rows["intervention"].unique().tolist(), rows.iloc[0]
    with canvas.drawing(ax) as ax:
        entries = _draw(ax, rows, names, level, config)
        canvas.name_axes(ax, selection.title_of(rows, config), *_axis_names(rows, config))
        if whole:
            _join_to_origin(ax, rows, names, at_risk["time"].min())
            entries += _draw_asked(ax, result.summary(level=level), first, names)
        if not first["subgroup"] and first["estimand"] != "quantile":
            entries += _draw_unadjusted(ax, unadjusted, rows, names)
        if (whole or not first["subgroup"]) and first["estimand"] != "quantile":
            _draw_at_risk(ax, at_risk, names, rows["time"].max(), config)
        if first["estimand"] in ("risk", "rmst", "time_lost", "mean_count", "area_under_count"):
            ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
        canvas.legend(ax, entries)
    return ax


@suggests_keywords
def effect(
    result: Result,
    scale: str | None = None,
    *,
    estimand: str | None = None,
    cause: Any = None,
    subgroup: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each intervention against the reference over time, with pointwise intervals and a simultaneous band.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    scale
        "difference", "ratio", or another that the estimand has. By default the difference, or else the ratio. Ratios
        have a log axis, and a cross marks those that are 0 or undefined.
    estimand, cause, subgroup, level, ax
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Survival(1826, points=10))
    >>> ax = tt.plots.effect(result, "ratio")
    """
    check_choice("scale", scale, [*selection.NULLS, None])
    selection.check_result(result)
    summary, config = result.summary(level=level), result.config
    rows, names = _rows(summary, scale, estimand, cause, subgroup), summary["intervention"].unique().tolist()
    if (scale := rows["scale"].iloc[0]) == "mean":
        selection.on_scale(rows, "difference")
    with canvas.drawing(ax) as ax:
        if scale in selection.ON_LOG_AXIS:
            ends = ["lower", "upper", "band_lower", "band_upper"]
            rows = rows.assign(**{name: canvas.positive(rows[name]) for name in ["estimate", *ends]})
            ax.set_yscale("log")
            ax.set_ylim(canvas.ratio_limits(rows["estimate"], rows[ends]))
            canvas.plain_log_ticks(ax.yaxis)
        if (null := selection.NULLS[scale]) is not None:
            canvas.reference_line(ax, null)
        entries = _draw(ax, rows, names, level, config)
        if len(absent := rows.loc[rows["estimate"].isna(), "time"]):
            place = ax.get_xaxis_transform()
            (crosses,) = ax.plot(absent, [0.03] * len(absent), "x", color=canvas.GREY, transform=place, gid="undefined")
            entries.append((crosses, "0 or undefined"))
        canvas.name_axes(ax, f"{selection.title_of(rows, config)}: {scale}", *_axis_names(rows, config))
        canvas.legend(ax, entries)
    return ax


def _rows(summary: pd.DataFrame, scale: str | None, estimand: str | None, cause: Any, subgroup: Any) -> pd.DataFrame:
    rows = selection.chosen_rows(summary, scale, estimand, cause).replace(np.inf, np.nan)
    return selection.with_label(rows, "subgroup", subgroup)


def _axis_names(rows: pd.DataFrame, config: dict[str, Any]) -> tuple[str, str]:
    across = "Probability" if rows["estimand"].iloc[0] == "quantile" else selection.time_axis_name(config)
    return across, selection.value_axis_name(rows, config)


def _draw(ax: Axes, rows: pd.DataFrame, names: list[str], level: float, config: dict[str, Any]) -> list[canvas.Entry]:
    """Draw a series for each intervention, whose place in `names` fixes its look. Returns the legend's entries."""
    series, times = list(rows.groupby("intervention", sort=False)), rows["time"].nunique()
    joined, entries = times >= _JOINED_FROM, list[canvas.Entry]()
    shaded = joined and len(series) <= _MOST_SHADED
    for place, (name, part) in enumerate(series):
        style = canvas.look(names.index(name)) | ({"markersize": 3.5} if joined else {"linestyle": "none"})
        time, colour, flagged = part["time"], style["color"], part["flag"] != ""
        drawn: list[Any] = ax.plot(time, part["estimate"], gid="estimate", zorder=3, **style)
        hollow = style | {"linestyle": "none", "markerfacecolor": "white"}
        drawn += ax.plot(time[flagged], part["estimate"][flagged], gid="flagged", zorder=4, **hollow)
        for gid, prefix, alpha, width in [("band", "band_", 0.09, 0.8), ("interval", "", 0.2, 2.2)][times == 1 :]:
            ends = part[f"{prefix}lower"], part[f"{prefix}upper"]
            if shaded:
                ax.fill_between(time, *ends, color=colour, alpha=alpha, linewidth=0, gid=gid)
            elif not joined:
                drawn.append(ax.vlines(time, *ends, color=colour, linewidth=width, gid=gid))
        if not joined:
            # Shifted on the page only, so that intervals do not hide each other and the data stay exact.
            shift = (place - (len(series) - 1) / 2) * min(7, 40 / len(series))
            for artist in drawn:
                artist.set_transform(offset_copy(ax.transData, cast(Figure, ax.figure), x=shift, units="points"))
        entries.append((canvas.swatch(**style), selection.series_name(name, part["reference"].iloc[0], config)))
    last = rows["time"].max() or 1.0
    first = 0.0 if rows["estimand"].iloc[0] == "quantile" else config["data"].get("landmark") or 0.0
    ax.set_xlim(first, first + (last - first) * (1.02 if joined else 1.08))
    ax.autoscale_view(scalex=False)
    interval, band = f"{100 * level:g}% interval", f"{100 * level:g}% band, all times"
    if shaded:
        entries += [(Patch(color=canvas.GREY, alpha=a, linewidth=0), x) for a, x in [(0.4, interval), (0.15, band)]]
    elif joined:
        entries.append((canvas.swatch(linestyle="none"), "too many curves to show intervals"))
    else:
        entries.append((canvas.swatch(linewidth=2.2), interval))
        if times > 1:
            entries.append((canvas.swatch(linewidth=0.8), band))
    if (rows["flag"] != "").any():
        entries.append((canvas.swatch(marker="o", markerfacecolor="white", linestyle="none"), "hollow: flagged"))
    return entries


def _join_to_origin(ax: Axes, rows: pd.DataFrame, names: list[str], origin: float) -> None:
    """Join each curve to its known start, without a marker: 0 for a cumulative incidence, and 1 for survival."""
    for first in rows.drop_duplicates("intervention").itertuples():
        style = canvas.look(names.index(first.intervention), "marker")
        ax.plot([origin, first.time], [float(first.estimand == "survival"), first.estimate], gid="start", **style)


def _draw_asked(ax: Axes, summary: pd.DataFrame, curve: pd.Series, names: list[str]) -> list[canvas.Entry]:
    """Mark the result's own estimates of the quantity that `curve` is a row of."""
    labels = ["estimand", "cause", "scale", "subgroup"]
    asked = summary[(summary[labels] == curve[labels]).all(axis=1)]
    style: dict[str, Any] = {"marker": "*", "linestyle": "none", "markeredgecolor": "black", "markeredgewidth": 0.6}
    style["markersize"] = 12 if asked["time"].nunique() < _JOINED_FROM else 7
    for name, part in asked.groupby("intervention", sort=False):
        colour = canvas.look(names.index(name))["color"]
        ax.plot(part["time"], part["estimate"], color=colour, gid="asked", zorder=5, **style)
    return [(canvas.swatch(**style), "as asked for")] if len(asked) else []


def _draw_unadjusted(ax: Axes, table: pd.DataFrame, rows: pd.DataFrame, names: list[str]) -> list[canvas.Entry]:
    same = (table["estimand"] == rows["estimand"].iloc[0]) & (table["cause"] == rows["cause"].iloc[0])
    table = table[same & table["arm"].isin(names) & (table["time"] <= rows["time"].max())]
    style: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}
    for arm, part in table.groupby("arm", sort=False):
        colour = canvas.look(names.index(arm))["color"]
        ax.step(part["time"], part["estimate"], where="post", color=colour, gid="unadjusted", **style)
    return [(canvas.swatch(**style), "unadjusted")] if len(table) else []


def _draw_at_risk(ax: Axes, table: pd.DataFrame, interventions: list[str], last: float, config: dict[str, Any]) -> None:
    """Write a row of numbers at risk for each arm, in its colour. The axis gets its ticks at the columns' times."""
    times = tick_times(table["time"].min(), last).tolist()
    if not set(times) <= set(table["time"]):
        # An older result has counts at its target times alone.
        times = _spread_out(np.unique(table["time"][table["time"] <= last]), selection.named_times(config))
    ax.set_xticks(times, [f"{time:g}" for time in times])
    _write(ax, "At risk", times[0], 0, label=True, fontweight="bold")
    labels = canvas.told_apart([intervention_name(arm, config) for arm in table["arm"].unique()], 26)
    for row, (arm, part) in enumerate(table[table["time"].isin(times)].groupby("arm", sort=False), 1):
        colour = canvas.look(interventions.index(arm))["color"] if arm in interventions else canvas.GREY
        _write(ax, labels[row - 1], times[0], row, label=True, color=colour)
        for time, count in zip(part["time"], part["at_risk"], strict=True):
            _write(ax, f"{count:,}", time, row, label=False)


def _spread_out(times: np.ndarray, named: list[float]) -> list[float]:
    """Times far enough apart to print. The user's own come first, being the round ones."""
    chosen: list[float] = []
    preferred = [times[0], times[-1], *(time for time in named if time in times)]
    span = times[-1] - times[0]
    by_halves = [times[np.abs(times - times[0] - share * span).argmin()] for share in (0.5, 0.25, 0.75)]
    for candidates, gap in [(preferred, 0.12), (by_halves, 0.19)]:
        for time in candidates:
            if all(abs(time - other) > gap * span for other in chosen):
                chosen.append(float(time))
    return sorted(chosen)


def _write(ax: Axes, text: str, time: float, row: int, *, label: bool, **style: Any) -> None:
    ax.annotate(
        text,
        (time, 0),
        (-24 if label else 0, -38 - 12 * row),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        annotation_clip=False,
        ha="right" if label else "center",
        va="top",
        fontsize=canvas.SMALL,
        gid=canvas.BELOW_AXIS if label else "at risk",
        **style,
    )
