"""Plots of a simulation study: its performance measures, and the zip plot of its replicates' intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from torchtmle.errors import ConfigError, check_choice, check_number, suggests_keywords
from torchtmle.inference.intervals import normal_quantile
from torchtmle.plots import canvas
from torchtmle.plots.forests import TARGET, check_table, target_names
from torchtmle.simulation.metrics import METRICS, TITLES, telling_apart

_IDEAL = {"bias": 0.0, "paired_bias": 0.0, "relative_mse": 1.0, "coverage": 0.95, "band_coverage": 0.95}
_MOST_ZIPS = 12


@suggests_keywords
def study(summary: pd.DataFrame, metric: str = "coverage", ax: Axes | None = None, *, x: str | None = None) -> Axes:
    """One measure of a simulation study for each estimator, with its 95% Monte Carlo interval.

    Parameters
    ----------
    summary
        The study's table. Every row is drawn, so select the targets first.
    metric
        "bias", "sd", "mean_se", "rmse", "relative_mse", "paired_bias", "coverage", "band_coverage" or "power"; or
        another column of numbers, such as "seconds".
    ax
        The axes to draw on. By default those of a new figure.
    x
        A column to draw the measure against, such as "n" or a swept parameter. By default each row has a line.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> cox = tt.learners.ProportionalHazard()
    >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
    >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
    >>> ax = tt.plots.study(study.run(tempfile.mkdtemp(), workers=1, progress=False), "bias")
    """
    check_table("summary", summary, ["scenario", "n", "estimator", *TARGET])
    check_choice("metric", metric, list(dict.fromkeys([*METRICS, *summary.select_dtypes("number")])))
    check_table("summary", summary, [metric, *[f"{metric}_mcse"] * (metric in METRICS)])
    name, value = TITLES.get(metric, metric), summary[metric].astype(float)
    width = normal_quantile(0.95) * summary.get(f"{metric}_mcse", value * np.nan).astype(float)
    if value.isna().all():
        raise ConfigError(f"No row of summary has a value of {metric!r}. Choose another metric, or other rows.")
    limits = (0, 1) if metric in ("coverage", "band_coverage", "power") else (None, None)
    ends = {"estimate": value, "lower": (value - width).clip(*limits), "upper": (value + width).clip(*limits)}
    axis = name + ", with 95% Monte Carlo interval" * (metric in METRICS)
    if x is not None:
        check_choice("x", x, list(summary))
        series = _series(summary, ["estimator", *["scenario"] * (x == "n" and summary["scenario"].nunique() > 1)], x)
        with canvas.drawing(ax) as ax:
            _draw_lines(ax, pd.DataFrame({"x": summary[x], "series": series, **ends}), _IDEAL.get(metric), x == "n")
            canvas.name_axes(ax, name, "Sample size" if x == "n" else x, axis)
        return ax
    targets = target_names(summary)
    headings = [
        f"{scenario}, n = {n:,.0f}" + f": {target}" * (len(set(targets)) > 1)
        for scenario, n, target in zip(summary["scenario"], summary["n"], targets, strict=True)
    ]
    rows = summary.assign(label=summary["estimator"], series=summary["estimator"], heading=headings, flag="", **ends)
    with canvas.drawing(ax) as ax:
        canvas.draw_dots(ax, rows, _IDEAL.get(metric), log=False, absent="not available")
        canvas.name_axes(ax, name, axis)
    return ax


def _series(table: pd.DataFrame, named: list[str], within: str) -> list[str]:
    """Name each row's series by the `named` columns, and by whatever else differs for one value of `within`."""
    columns = [*named, *telling_apart(table, [*named, within])]
    return [
        ", ".join(str(row[key]) if key in named else f"{key} = {row[key]}" for key in columns if row[key] != "")
        for row in table[columns].fillna("").to_dict("records")
    ]


def _draw_lines(ax: Axes, points: pd.DataFrame, ideal: float | None, is_size: bool) -> None:
    is_number, entries = pd.api.types.is_numeric_dtype(points["x"]) and points["x"].dtype != bool, []
    if not is_number:
        codes, levels = pd.factorize(points["x"].astype(str))
        points = points.assign(x=codes)
        ax.set_xticks(range(len(levels)), [canvas.literal(level, 16) for level in levels])
    elif is_size:
        ax.set_xscale("log")
        ax.set_xticks(sizes := sorted(points["x"].unique()), [f"{size:,.0f}" for size in sizes])
        ax.xaxis.set_minor_locator(NullLocator())
    for index, (name, line) in enumerate(points.groupby("series", sort=False)):
        line = line.sort_values("x")
        entries.append((ax.plot(line["x"], line["estimate"], markersize=5, **canvas.look(index))[0], str(name)))
        ax.vlines(line["x"], line["lower"], line["upper"], canvas.look(index)["color"], linewidth=1)
    if ideal is not None:
        canvas.reference_line(ax, ideal)
    canvas.legend(ax, entries)


@suggests_keywords
def zip_plot(replicates: pd.DataFrame, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A zip plot (Morris, White and Crowther, 2019): every replicate's interval, less the truth.

    The intervals are ranked by their distance from the truth, so those that miss it are at the top. With the right
    coverage, the colour changes at the grey line. Estimators and settings stand side by side, on one scale.

    Parameters
    ----------
    replicates
        Rows of `read_replicates`. Select a target first: there is room for 12 zips.
    level
        The confidence level of the study.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods. Statistics in Medicine.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> cox = tt.learners.ProportionalHazard()
    >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
    >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
    >>> summary = study.run(folder := tempfile.mkdtemp(), workers=1, progress=False)
    >>> ax = tt.plots.zip(tt.simulation.read_replicates(folder).query("scale == 'difference'"))
    """
    check_table("replicates", replicates, ["estimator", "replicate", "estimate", "lower", "upper", "truth"])
    check_number("level", level, 0, 1)
    rows = replicates.dropna(subset=["estimate", "lower", "upper", "truth"])
    if rows.empty:
        raise ConfigError("No row of replicates has an interval and a truth.")
    names = _series(rows, ["estimator"], "replicate")
    if len(set(names)) > _MOST_ZIPS:
        raise ConfigError(
            f"These rows make {len(set(names))} zips, and there is room for {_MOST_ZIPS}. Select a target first."
        )
    error, lower, upper = (rows[name] - rows["truth"] for name in ("estimate", "lower", "upper"))
    # The distance is in units of the interval's arm on the side of the truth, so it passes 1 where intervals miss.
    distance = (error / (error - lower.where(error > 0, upper))).fillna(0).abs()
    ends = pd.DataFrame({"name": names, "lower": lower, "upper": upper, "distance": distance})
    sizes = np.abs(ends[["lower", "upper"]].to_numpy())
    reach = 1.1 * float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0
    with canvas.drawing(ax) as ax:
        _draw_zips(ax, ends, reach)
        canvas.reference_line(ax, 100 * level)
        title = "Zip plot" + (
            f": {target_names(rows)[0]}" if set(TARGET) <= set(rows) and len(set(target_names(rows))) == 1 else ""
        )
        canvas.name_axes(
            ax,
            title,
            f"Interval less the truth, from {-reach:.2g} to {reach:.2g} in each zip",
            "Centile of the distance from the truth",
        )
    return ax


def _draw_zips(ax: Axes, ends: pd.DataFrame, reach: float) -> None:
    colours: dict[bool, Any] = {True: canvas.look(5)["color"], False: canvas.look(1)["color"]}
    labels = []
    for place, (name, own) in enumerate(ends.groupby("name", sort=False)):
        own, centre = own.sort_values("distance"), 2 * reach * place
        covers = (own["lower"] <= 0) & (own["upper"] >= 0)
        left, right = (centre + own[side].clip(-reach, reach) for side in ("lower", "upper"))
        ax.hlines(
            100 * (np.arange(len(own)) + 0.5) / len(own),
            left,
            right,
            colors=[colours[one] for one in covers],
            linewidth=1,
        )
        ax.axvline(centre, color="black", linewidth=0.6)
        labels.append(f"{canvas.literal(name, 18, 4)}\n{covers.mean():.1%} cover")
    ax.set_xticks(2 * reach * np.arange(len(labels)), labels)
    ax.set_xlim(-reach, reach * (2 * len(labels) - 1))
    canvas.legend(
        ax, [(canvas.swatch(color=colours[one]), text) for one, text in ((True, "covers"), (False, "misses"))]
    )
