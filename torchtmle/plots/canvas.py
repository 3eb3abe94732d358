"""The look that all plots share: figure size, colours, literal text, legends, ratio axes and labelled rows."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from torchtmle.errors import ConfigError
from torchtmle.results.display import decimals_for, with_interval

GREY = "#666666"
SMALL = 8.5
BELOW_AXIS = "row below the axis"
COLUMN = "heading of a column"
_WIDTH = 8.5
# Okabe and Ito's palette without its yellow, which is too faint on white. The three lengths have no common factor,
# so no two of 20 arms look alike.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = ["o", "s", "^", "D", "v"]
_LINES = ["-", "--", "-."]

Entry = tuple[Artist, str]


@contextmanager
def drawing(ax: Axes | None) -> Iterator[Axes]:
    """Yield `ax`, or the axes of a new figure that is sized to its content at the end."""
    if not isinstance(ax, Axes | None):
        raise ConfigError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    if ax is None:
        # Importing pyplot starts its registry of figures, which a caller with its own axes has no use for.
        from matplotlib import pyplot

        axes = pyplot.figure(layout="constrained").add_subplot()
    else:
        axes = ax
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    yield axes
    if ax is None:
        fit_figure(axes)


def fit_figure(ax: Axes) -> None:
    """Size a figure of one plot so that its rows, its legend and any table below it have room."""
    if ax.yaxis_inverted():
        height = 1.1 + 0.22 * float(np.ptp(ax.get_ylim()))
    else:
        height = 3.6 + 0.18 * sum(text.get_gid() == BELOW_AXIS for text in ax.texts)
    key = ax.get_legend()
    lines = sum(text.get_text().count("\n") + 1 for text in key.get_texts()) if key else 0
    cast(Figure, ax.figure).set_size_inches(
        _WIDTH + sum(text.get_gid() == COLUMN for text in ax.texts), max(height, 1.2 + 0.2 * lines)
    )


def look(index: int, *left_out: str) -> dict[str, Any]:
    """The "color", "marker" and "linestyle" of a series, less any that are `left_out`."""
    options = {"color": _COLOURS, "marker": _MARKERS, "linestyle": _LINES}
    return {name: values[index % len(values)] for name, values in options.items() if name not in left_out}


def dots(index: int) -> dict[str, Any]:
    """The look of a series whose points are not joined."""
    return {**look(index), "linestyle": "none"}


def literal(text: object, width: int = 70, lines: int = 2) -> str:
    """Wrap `text` to `width`, and keep its dollar signs from starting mathematics.

    Too long a text loses its middle, since long labels tend to differ at their ends.
    """
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(shown) > width * lines:
        half = (width * lines - 1) // 2
        shown = f"{shown[:half]}…{shown[-half:]}"
    return textwrap.fill(shown, width).replace("$", r"\$")


def told_apart(texts: Sequence[str], width: int) -> list[str]:
    """Shorten `texts` as `literal` does to one line of `width`. Where two would then be equal, all get more room."""
    while len({literal(text, width, 1) for text in texts}) < len(set(texts)) and width < max(map(len, texts)):
        width += 2
    return [literal(text, width, 1) for text in texts]


def name_axes(ax: Axes, title: str, x: str, y: str = "") -> None:
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set_xlabel(literal(x), fontsize=9.5)
    ax.set_ylabel(literal(y, 40), fontsize=9.5)


def legend(ax: Axes, entries: Sequence[Entry]) -> None:
    """A legend beside the plot, where it hides nothing."""
    # Matplotlib drops a label that starts with an underscore, so the texts are filled in afterwards.
    handles, blank = [handle for handle, _ in entries], ["entry"] * len(entries)
    key = ax.legend(handles, blank, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=SMALL)
    for text, (_, label) in zip(key.get_texts(), entries, strict=True):
        text.set_text(literal(label, 30))


def swatch(**style: Any) -> Line2D:
    """A legend's handle that stands for no single line; grey unless `style` says otherwise."""
    return Line2D([], [], **{"color": GREY, "markersize": 5, **style})


def reference_line(ax: Axes, value: float, *, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(value, color=GREY, linewidth=0.8, zorder=1, gid="reference")


def positive(values: ArrayLike) -> np.ndarray:
    """Replace by NaN whichever of `values` a log axis cannot show."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def ratio_limits(estimates: ArrayLike, ends: ArrayLike) -> tuple[float, float]:
    """A range that holds 1 and every estimate. Intervals on a few events span many decades, and may run off it."""
    centres = np.log(np.append(positive(estimates), 1.0))
    everything = np.append(centres, np.log(positive(ends)))
    low = max(np.nanmin(everything), np.nanmin(centres) - np.log(20))
    high = min(np.nanmax(everything), np.nanmax(centres) + np.log(20))
    margin = max(0.05 * (high - low), 0.1 - (high - low) / 2)
    return float(np.exp(low - margin)), float(np.exp(high + margin))


def plain_log_ticks(axis: Axis) -> None:
    """Label a log axis with ordinary numbers, at a density that suits its range."""
    low, high = sorted(axis.get_view_interval())
    steps = (1.0, 2.0, 5.0) if high / low < 500 else (1.0,)
    axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5]) if high / low < 6 else LogLocator(subs=steps, numticks=10))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def label_rows(ax: Axes, labels: Iterable[object], headings: Iterable[str]) -> np.ndarray:
    """Lay out rows from the top, with a line for each new heading. Returns the rows' positions."""
    places, place, current = list[float](), 0.0, ""
    for heading in headings:
        if heading != current:
            place += 0.4 * bool(places)
            text = ax.text(0.01, place, literal(heading, 90, 1), transform=ax.get_yaxis_transform())
            text.set(va="center", fontsize=SMALL, fontweight="bold", gid="heading")
            text.set_bbox({"facecolor": ax.get_facecolor(), "linewidth": 0, "pad": 1})
            place, current = place + 1, heading
        places.append(place)
        place += 1
    ax.set_yticks(places, told_apart([str(label) for label in labels], 40))
    ax.set_ylim(place - 0.3, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return np.array(places)


def write_beside(ax: Axes, places: np.ndarray, texts: Iterable[str]) -> None:
    """A column of text to the right of the rows."""
    for place, text in zip(places, texts, strict=True):
        shown = literal(text, 48, 1)
        ax.text(1.02, place, shown, transform=ax.get_yaxis_transform(), va="center", size=SMALL, gid="beside")


def draw_dots(
    ax: Axes, rows: pd.DataFrame, reference: float | None, *, log: bool, absent: str = "undefined"
) -> np.ndarray:
    """Draw dots with intervals, and their numbers beside them. Returns their positions, in the order of the headings.

    `rows` has the columns label, heading, series (which sets the look), estimate, lower, upper and flag. `absent`
    is the text for a row with no estimate.
    """
    rows = rows.iloc[np.argsort(pd.factorize(rows["heading"])[0], kind="stable")]
    places = label_rows(ax, rows["label"], rows["heading"])
    numbers = rows[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    shown = positive(numbers) if log else np.where(np.isfinite(numbers), numbers, np.nan)
    if log:
        ax.set_xscale("log")
        ax.set_xlim(ratio_limits(shown[:, 0], shown[:, 1:]))
        plain_log_ticks(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=6)
    if reference is not None:
        reference_line(ax, reference, vertical=True)
    series, flagged = pd.factorize(rows["series"])[0], (rows["flag"] != "").to_numpy()
    for index in np.unique(series):
        own, style = series == index, dots(index)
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
        ax.annotate(note, (1.02, 0), (0, -7), "axes fraction", "offset points", va="top", size=8, color=GREY)
    return places
