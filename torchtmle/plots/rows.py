"""Plots with one labelled row for each item, under headings."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchtmle.plots import canvas
from torchtmle.results.display import decimals_for, with_interval


def label_rows(ax: Axes, labels: Iterable[object], headings: Iterable[str]) -> np.ndarray:
    """Lay out rows from the top, with a line for each new heading. Returns the rows' positions."""
    places, place, current = list[float](), 0.0, ""
    for heading in headings:
        if heading != current:
            place += 0.4 * bool(places)
            text = ax.text(0.01, place, canvas.literal(heading, 90, 1), transform=ax.get_yaxis_transform())
            text.set(va="center", fontsize=canvas.SMALL, fontweight="bold", gid="heading")
            text.set_bbox({"facecolor": ax.get_facecolor(), "linewidth": 0, "pad": 1})
            place, current = place + 1, heading
        places.append(place)
        place += 1
    ax.set_yticks(places, [canvas.literal(label, 40, 1) for label in labels])
    ax.set_ylim(place - 0.3, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return np.array(places)


def write_beside(ax: Axes, places: np.ndarray, texts: Iterable[str]) -> None:
    """A column of text to the right of the rows."""
    for place, text in zip(places, texts, strict=True):
        shown = canvas.literal(text, 48, 1)
        ax.text(1.02, place, shown, transform=ax.get_yaxis_transform(), va="center", size=canvas.SMALL, gid="beside")


def draw_dots(ax: Axes, rows: pd.DataFrame, reference: float | None, *, log: bool, absent: str = "undefined") -> None:
    """Dots with intervals, and their numbers beside them.

    `rows` has the columns label, heading, series (which sets the look), estimate, lower, upper and flag. `absent`
    is the text for a row with no estimate.
    """
    rows = rows.iloc[np.argsort(pd.factorize(rows["heading"])[0], kind="stable")]
    places = label_rows(ax, rows["label"], rows["heading"])
    numbers = rows[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    shown = canvas.positive(numbers) if log else np.where(np.isfinite(numbers), numbers, np.nan)
    if log:
        ax.set_xscale("log")
        ax.set_xlim(canvas.ratio_limits(shown[:, 0], shown[:, 1:]))
        canvas.plain_log_ticks(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=6)
    if reference is not None:
        canvas.reference_line(ax, reference, vertical=True)
    series, flagged = pd.factorize(rows["series"])[0], (rows["flag"] != "").to_numpy()
    for index in np.unique(series):
        own, style = series == index, canvas.dots(index)
        ax.hlines(places[own], shown[own, 1], shown[own, 2], color=style["color"], gid="interval")
        ax.plot(shown[own, 0], places[own], gid="estimate", **style)
        ax.plot(shown[own & flagged, 0], places[own & flagged], markerfacecolor="white", gid="flagged", **style)
    sizes = pd.DataFrame(shown).abs().max(axis=1)
    decimals = 2 if log else sizes.groupby(rows["heading"].to_numpy()).transform(decimals_for).clip(upper=6)
    texts = [
        absent
        if np.isnan(estimate) and np.isnan(lower)
        else with_interval(estimate, lower, upper, int(digits)) + (" *" if flag else "")
        for (estimate, lower, upper), digits, flag in zip(
            numbers, np.broadcast_to(decimals, len(rows)), flagged, strict=True
        )
    ]
    write_beside(ax, places, texts)
    if flagged.any():
        note = "* hollow: flagged"
        ax.annotate(note, (1.02, 0), (0, -7), "axes fraction", "offset points", va="top", size=8, color=canvas.GREY)
