"""The table of numbers at risk below a time axis."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchtmle.data.round_times import tick_times
from torchtmle.plots import canvas, selection
from torchtmle.results.wording import intervention_name


def draw_at_risk(ax: Axes, table: pd.DataFrame, interventions: list[str], last: float, config: dict[str, Any]) -> None:
    """A row for each arm, in its intervention's colour. The axis gets its ticks at the columns' times."""
    times = tick_times(table["time"].min(), last).tolist()
    if not set(times) <= set(table["time"]):
        # An older result has counts at its target times alone.
        times = _spread_out(np.unique(table["time"][table["time"] <= last]), selection.named_times(config))
    ax.set_xticks(times, [f"{time:g}" for time in times])
    _write(ax, "At risk", times[0], 0, label=True, fontweight="bold")
    for row, (arm, part) in enumerate(table[table["time"].isin(times)].groupby("arm", sort=False), 1):
        colour = canvas.look(interventions.index(arm))["color"] if arm in interventions else canvas.GREY
        _write(ax, canvas.literal(intervention_name(arm, config), 26, 1), times[0], row, label=True, color=colour)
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
