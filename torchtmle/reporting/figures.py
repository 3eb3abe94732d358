"""The report's figures, as images that need no other file."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from torchtmle import plots
from torchtmle.plots.canvas import fit_figure
from torchtmle.results.result import Result

# Each figure takes about a tenth of a second.
_MOST_QUANTITIES = 3
_MOST_ROWS = 60
# Text stays text, so that the browser's fonts show labels in any script. The salt makes the file reproducible.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "torchtmle"}


@dataclass(frozen=True)
class Image:
    source: str
    title: str


@dataclass(frozen=True)
class Figures:
    """`diagnostics` is keyed by the plot's name. `left_out` counts the quantities that have no figure."""

    results: list[Image]
    diagnostics: dict[str, Image]
    left_out: int


def draw_all(result: Result, level: float) -> Figures:
    """Every plot that applies to the result, up to a limit."""
    results, left_out = _result_plots(result, level)
    tables = result.diagnostics
    names = ["overlap", *(n for n in ("balance", "calibration", "tipping_point") if len(tables.get(n, ()))), "trace"]
    if "hal_path" in tables and tables["hal_path"]["loss"].notna().any():
        names.append("hal_path")
    if (
        "learners" in tables
        and tables["learners"]["outcome"].duplicated().any()
        and len(tables["learners"]) <= _MOST_ROWS
    ):
        names.append("learners")
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        diagnostics = {name: _image(partial(getattr(plots, name), result)) for name in names}
        return Figures([_image(plot) for plot in results], diagnostics, left_out)


def _result_plots(result: Result, level: float) -> tuple[list[Callable[..., Axes]], int]:
    summary = result.summary(level=level)
    quantities = list(summary.groupby(["estimand", "cause"], sort=False))
    drawn: list[Callable[..., Axes]] = []
    for place, ((estimand, cause), rows) in enumerate(quantities[:_MOST_QUANTITIES]):
        chosen = {"estimand": estimand, "cause": None if cause == "" else cause, "level": level}
        over_time, is_mean = rows["time"].nunique() > 1, rows["scale"] == "mean"
        if over_time and is_mean.any():
            drawn.append(partial(plots.curves, result, **chosen))
        if over_time and not is_mean.all():
            drawn.append(partial(plots.effect, result, **chosen))
        if not over_time or place == 0:
            drawn.append(partial(plots.forest, result, **chosen))
        groups = rows["subgroup"].nunique()
        if place == 0 and groups > 1 and groups * rows.loc[~is_mean, "intervention"].nunique() <= _MOST_ROWS:
            drawn.append(partial(plots.forest, result, "subgroup", **chosen))
    return drawn, max(0, len(quantities) - _MOST_QUANTITIES)


def _image(plot: Callable[..., Axes]) -> Image:
    figure = Figure()
    ax = plot(ax=figure.add_subplot())
    fit_figure(ax)
    # A figure that owns a layout engine is drawn twice when it is saved.
    ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08).execute(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    title = " ".join(ax.get_title("left").replace(r"\$", "$").split())
    return Image("data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode(), title)
