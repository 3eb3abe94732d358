"""The part of a long table that is printed and plotted. The files hold all of it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from torchtmle.inference.table import LABELS
from torchtmle.results.display import is_main_scale, text_table
from torchtmle.storage.atomic import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TARGET = [*LABELS, "subgroup"]


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """The main comparisons (or else the means) at each estimand's last time."""
    table = table[is_main_scale(table)]
    keys = [key for key in ("run", "scenario", "estimand") if key in table]
    return table[table["time"] == table.groupby(keys)["time"].transform("max")]


def target_title(row: pd.Series) -> str:
    cause = f" of cause {row['cause']}" if row["cause"] != "" else ""
    compared = f"{row['intervention']} vs {row['reference']}" if row["reference"] else row["intervention"]
    subgroup = f" [{row['subgroup']}]" if row["subgroup"] else ""
    at = "probability" if row["estimand"] == "quantile" else "time"
    return f"{row['estimand']}{cause} at {at} {row['time']:g}, {row['scale']} {compared}{subgroup}"


def study_text(summary: pd.DataFrame) -> str:
    """The headline targets, with Monte Carlo standard errors in brackets."""
    parts = []
    for _, rows in headline(summary).groupby(TARGET, sort=False):
        shown = rows[[key for key in ("run", "scenario", "n", "estimator") if key in rows]].copy()
        for name, decimals in {"bias": 4, "rmse": 4, "relative_mse": 2, "coverage": 3}.items():
            shown[name] = [f"{x:.{decimals}f} ({se:.{decimals}f})" for x, se in rows[[name, f"{name}_mcse"]].to_numpy()]
        for name, decimals in {"sd": 4, "mean_se": 4, "band_coverage": 3, "power": 3, "seconds": 2}.items():
            shown[name] = rows[name].map(f"{{:.{decimals}f}}".format)
        shown["failed"] = rows["failures"].astype(str) + "/" + rows["replicates"].astype(str)
        for name in ("undefined", "learner_failures", "warnings", "unconverged"):
            if name in rows and rows[name].any():
                shown[name] = rows[name]
        if "truth_mcse" in rows and rows["truth_mcse"].any():
            shown["truth"] = [f"{x:.4f} ({se:.4f})" for x, se in rows[["truth", "truth_mcse"]].to_numpy()]
        parts.append(f"{target_title(rows.iloc[0])}\n{text_table(shown.replace('^nan.*', '-', regex=True))}")
    return "\n\n".join([*parts, "Monte Carlo standard errors are in brackets."])


def first_target(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the first estimand, cause and comparison."""
    return next(iter(table.groupby([key for key in TARGET if key != "time"], sort=False)))[1]


def plot_study(rows: pd.DataFrame, path: Path) -> Path:
    from matplotlib.figure import Figure

    from torchtmle import plots

    rows = first_target(rows)
    metrics = [name for name in ("bias", "relative_mse", "coverage") if rows[name].notna().any()]
    figure = Figure(figsize=(16, min(30, 3 + 0.3 * len(rows))), layout="constrained")
    figure.suptitle(target_title(rows.iloc[0]), parse_math=False)
    for index, metric in enumerate(metrics, 1):
        plots.study(rows, metric, ax=figure.add_subplot(1, len(metrics), index))
    save_figure(figure, path)
    return path


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=130)
