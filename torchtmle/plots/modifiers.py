"""Conditional effects: along one modifier, by group of predicted effect, and the targeting operator characteristic.

The functions that begin with `draw` take tables, so that a report can draw them from a saved result too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from torchtmle.effects.conditional import ConditionalEffects, curve_along
from torchtmle.errors import ConfigError, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.wording import column_name, quantity_name, value_name


@suggests_keywords
def effect_along(effects: ConditionalEffects, modifier: Any, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The effect along one modifier, with pointwise intervals and a simultaneous band.

    Parameters
    ----------
    effects
        From `Result.conditional_effects`.
    modifier
        The name of one of its modifiers.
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
    >>> effects = result.conditional_effects(["age", "log_bili"])
    >>> ax = tt.plots.effect_along(effects, "age")
    """
    return draw_along(curve_along(_checked(effects), modifier, level), effects.target, effects.config, level, ax)


@suggests_keywords
def effect_groups(effects: ConditionalEffects, count: int = 4, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The effect in groups of the subjects, by the quantile of its held-out prediction.

    Parameters
    ----------
    effects
        From `Result.conditional_effects`.
    count
        The number of groups.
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
    >>> effects = result.conditional_effects(["age", "log_bili"])
    >>> ax = tt.plots.effect_groups(effects, 3)
    """
    return draw_groups(_checked(effects).groups(count, level), effects.target, effects.config, level, ax)


@suggests_keywords
def toc(effects: ConditionalEffects, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The targeting operator characteristic: how much more than average those benefit who are predicted to most.

    Parameters
    ----------
    effects
        From `Result.conditional_effects`.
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
    >>> effects = result.conditional_effects(["age", "log_bili"])
    >>> ax = tt.plots.toc(effects)
    """
    return draw_toc(_checked(effects).toc(level), effects.target, effects.config, level, ax)


def _checked(effects: Any) -> ConditionalEffects:
    if not isinstance(effects, ConditionalEffects):
        raise ConfigError(f"effects must come from result.conditional_effects(); got {type(effects).__name__}.")
    return effects


def comparison_name(target: dict[str, Any], config: dict[str, Any]) -> str:
    """Name a comparison, such as 'Risk of death at 365 days, drug vs placebo'."""
    quantity = quantity_name(target["estimand"], target["cause"], config)
    sides = selection.series_name(target["intervention"], target["reference"], config)
    return f"{quantity} at {selection.time_name(target['time'], config)}, {sides}"


def draw_along(
    rows: pd.DataFrame, target: dict[str, Any], config: dict[str, Any], level: float, ax: Axes | None = None
) -> Axes:
    name = rows["modifier"].iloc[0]
    if rows["value"].isna().all():
        labels = [value_name(name, one, config) for one in rows["level"]]
        return _draw_rows(rows.assign(label=labels, heading=column_name(name, config)), target, config, level, ax)
    with canvas.drawing(ax) as ax:
        _draw_curve(ax, rows["value"], rows, level)
        canvas.name_axes(
            ax, comparison_name(target, config), column_name(name, config), _with_unit("Difference", target, config)
        )
    return ax


def draw_groups(
    rows: pd.DataFrame, target: dict[str, Any], config: dict[str, Any], level: float, ax: Axes | None = None
) -> Axes:
    ends = np.select([rows["group"] == 1, rows["group"] == len(rows)], [" (lowest)", " (highest)"], "")
    labels = rows["group"].astype(str) + ends
    return _draw_rows(rows.assign(label=labels, heading="Group, by predicted difference"), target, config, level, ax)


def draw_toc(
    rows: pd.DataFrame, target: dict[str, Any], config: dict[str, Any], level: float, ax: Axes | None = None
) -> Axes:
    with canvas.drawing(ax) as ax:
        _draw_curve(ax, rows["share"], rows, level)
        across = "Share of the subjects, from those who are predicted to benefit most"
        canvas.name_axes(
            ax, comparison_name(target, config), across, _with_unit("Benefit above the average", target, config)
        )
    return ax


def _draw_rows(
    rows: pd.DataFrame, target: dict[str, Any], config: dict[str, Any], level: float, ax: Axes | None
) -> Axes:
    with canvas.drawing(ax) as ax:
        canvas.draw_dots(ax, rows.assign(series=""), 0.0, log=False)
        axis = f"{_with_unit('Difference', target, config)}, with {100 * level:g}% interval"
        canvas.name_axes(ax, comparison_name(target, config), axis)
    return ax


def _draw_curve(ax: Axes, across: pd.Series, rows: pd.DataFrame, level: float) -> None:
    colour, entries = canvas.look(0)["color"], list[canvas.Entry]()
    canvas.reference_line(ax, 0.0)
    for gid, prefix, alpha in [("band", "band_", 0.12), ("interval", "", 0.22)]:
        ends = rows[f"{prefix}lower"], rows[f"{prefix}upper"]
        ax.fill_between(across, *ends, color=colour, alpha=alpha, linewidth=0, gid=gid)
        entries.append(
            (Patch(color=colour, alpha=alpha * (1 + (gid == "interval") / 2), linewidth=0), f"{100 * level:g}% {gid}")
        )
    ax.plot(across, rows["estimate"], color=colour, gid="estimate")
    for flag, flagged in across.groupby(rows["flag"].to_numpy()):
        if flag and len(flagged) == len(rows):
            entries.append((canvas.swatch(linestyle="none"), f"flagged: {flag}"))
        elif flag:
            style = {"color": colour, "marker": "o", "markerfacecolor": "white", "linestyle": "none", "markersize": 4}
            (marks,) = ax.plot(flagged, rows.loc[flagged.index, "estimate"], gid="flagged", **style)
            entries.append((marks, f"flagged: {flag}"))
    canvas.legend(ax, entries)


def _with_unit(name: str, target: dict[str, Any], config: dict[str, Any]) -> str:
    unit = selection.unit_of(target["estimand"], "difference", config)
    return f"{name} ({unit})" if unit else name
