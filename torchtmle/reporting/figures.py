"""The report's figures, as vector images that need no other file."""

from __future__ import annotations

import base64
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from torchtmle import plots
from torchtmle.compute.shared import taken_warnings
from torchtmle.plots import modifiers
from torchtmle.plots.canvas import fit_figure
from torchtmle.results.result import Result, kept_level
from torchtmle.results.wording import TIERED

# Each figure takes about a tenth of a second.
_MOST_QUANTITIES = 3
_MOST_STACKED = 4
_MOST_MODIFIERS, _MOST_FORESTS = 8, 8
_MOST_ROWS = 60
# Text stays text, so that the browser's fonts show labels in any script. The salt makes the file reproducible.
_NO_GLYPH = "Glyph .* missing from|Matplotlib currently does not support"
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "torchtmle"}

# The stem of a figure's name, and the function that draws it on `ax`.
Plot = tuple[str, Callable[..., Axes]]


@dataclass(frozen=True)
class Image:
    """One figure as SVG. `name` is the stem of its file."""

    name: str
    title: str
    svg: bytes

    @property
    def source(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@dataclass(frozen=True)
class Figures:
    """The report's figures by section. `diagnostics` is keyed by plot, and `left_out` counts unplotted quantities."""

    curves: list[Image]
    results: list[Image]
    modifiers: list[Image]
    adherence: list[Image]
    diagnostics: dict[str, Image]
    left_out: int

    @property
    def images(self) -> list[Image]:
        return [*self.curves, *self.results, *self.modifiers, *self.adherence, *self.diagnostics.values()]


def draw_all(result: Result, level: float) -> Figures:
    """Every plot that applies to the result, up to a limit."""
    quantities = [
        rows for _, rows in _without_tiers(result.summary(level=level)).groupby(["estimand", "cause"], sort=False)
    ]
    shown, views = quantities[:_MOST_QUANTITIES], ("subjects", "weights") * ("deviations" in result.diagnostics)
    adherence = [(f"adherence_{view}", partial(plots.adherence, result, view)) for view in views]
    adherence += [("starts", partial(plots.starts, result))] * ("treatment_over_time" in result.diagnostics)
    with (
        matplotlib.style.context(["default", _STYLE]),
        taken_warnings(lambda one: re.match(_NO_GLYPH, str(one.message))),
    ):
        return Figures(
            curves=_numbered(_curve_plots(result, shown, level) + _state_plots(result)),
            results=_numbered(_effect_plots(result, shown, level) + _subgroup_plots(result, quantities, level)),
            modifiers=_numbered(_modifier_plots(result)),
            adherence=[_image(name, plot) for name, plot in adherence],
            diagnostics={name: _image(name, partial(getattr(plots, name), result)) for name in _diagnostics(result)},
            left_out=len(quantities) - len(shown),
        )


def _diagnostics(result: Result) -> list[str]:
    tables = result.diagnostics
    names = ["overlap"] * ("strategies" not in result.config)
    names += [*(n for n in ("balance", "calibration", "tipping_point") if len(tables.get(n, ()))), "trace"]
    if "hal_path" in tables and tables["hal_path"]["loss"].notna().any():
        names.append("hal_path")
    learners = tables.get("learners")
    if learners is not None and learners["outcome"].duplicated().any() and len(learners) <= _MOST_ROWS:
        names.append("learners")
    return names


def _of_quantity(plot: Callable[..., Axes], result: Result, rows: pd.DataFrame, level: float) -> Callable[..., Axes]:
    estimand, cause = rows["estimand"].iloc[0], rows["cause"].iloc[0]
    return partial(plot, result, estimand=estimand, cause=None if cause == "" else cause, level=level)


def _curve_plots(result: Result, quantities: list[pd.DataFrame], level: float) -> list[Plot]:
    """List the plots of the curves over all of follow-up, and of the quantities that those curves do not show."""
    drawn, covered = list[Plot](), set()
    if (kept := kept_level(result, "curves")) is not None:
        for quantity, rows in list(_without_tiers(result.curves(kept)).groupby(["estimand", "cause"], sort=False))[
            :_MOST_QUANTITIES
        ]:
            drawn.append(("curves", partial(_of_quantity(plots.curves, result, rows, kept), whole=True)))
            covered.add(quantity)
    for rows in quantities:
        estimand, cause = rows["estimand"].iloc[0], rows["cause"].iloc[0]
        is_curve = rows["time"].nunique() > 1 or estimand in ("risk", "survival", "mean_count")
        if is_curve and (rows["scale"] == "mean").any() and (estimand, cause) not in covered:
            drawn.append(("curves", _of_quantity(plots.curves, result, rows, level)))
    return drawn


def _without_tiers(rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows of single tiers and states, which the tables and the stacked plots show."""
    is_part = rows["estimand"].isin(list(TIERED)) & (rows["cause"] != "")
    return rows[~is_part & (rows["estimand"] != "state_probability")]


def _state_plots(result: Result) -> list[Plot]:
    """List a stacked plot of the states for each intervention: over all of follow-up, or else at the target times."""
    for whole, rows in ((True, result.diagnostics.get("curves")), (False, result.summary())):
        if rows is not None and len(rows := rows[rows["estimand"] == "state_probability"]):
            names = rows["intervention"].unique()[:_MOST_STACKED]
            return [("states", partial(plots.states, result, name, whole=whole)) for name in names]
    return []


def _effect_plots(result: Result, quantities: list[pd.DataFrame], level: float) -> list[Plot]:
    drawn: list[Plot] = []
    for place, rows in enumerate(quantities):
        over_time, is_mean = rows["time"].nunique() > 1, rows["scale"] == "mean"
        forest = _of_quantity(plots.forest, result, rows, level)
        if over_time and not is_mean.all():
            drawn.append(("effect", _of_quantity(plots.effect, result, rows, level)))
        if not over_time or place == 0:
            drawn.append(("estimators", forest))
    return drawn


def _subgroup_plots(result: Result, quantities: list[pd.DataFrame], level: float) -> list[Plot]:
    """List a forest plot of the subgroups for each quantity, if it has any and they fit on a page."""
    return [
        ("subgroups", partial(_of_quantity(plots.forest, result, rows, level), by="subgroup"))
        for rows in quantities[:_MOST_FORESTS]
        if 1
        < rows["subgroup"].nunique()
        <= _MOST_ROWS / max(1, rows.loc[rows["scale"] != "mean", "intervention"].nunique())
    ]


def _modifier_plots(result: Result) -> list[Plot]:
    """List the plots of any conditional effects that the result has kept."""
    if not (about := result.config.get("conditional_effects")):
        return []
    kept, shared = result.diagnostics, (about["target"], result.config, about["level"])
    curves = [rows for _, rows in kept["effect_along"].groupby("modifier", sort=False)][:_MOST_MODIFIERS]
    return [
        ("effect_groups", partial(modifiers.draw_groups, kept["effect_groups"], *shared)),
        ("toc", partial(modifiers.draw_toc, kept["effect_toc"], *shared)),
        *(("effect_along", partial(modifiers.draw_along, rows, *shared)) for rows in curves),
    ]


def _numbered(drawn: list[Plot]) -> list[Image]:
    seen, images = Counter[str](), []
    for stem, plot in drawn:
        seen[stem] += 1
        images.append(_image(f"{stem}_{seen[stem]}", plot))
    return images


def _image(name: str, plot: Callable[..., Axes]) -> Image:
    figure = Figure()
    ax = plot(ax=figure.add_subplot())
    fit_figure(ax)
    # A figure that owns a layout engine is drawn twice when it is saved.
    ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08).execute(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return Image(name, " ".join(ax.get_title("left").replace(r"\$", "$").split()), buffer.getvalue())
