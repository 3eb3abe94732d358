"""How alike the arms are: overlap of the propensity, and balance of the covariates."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchtmle.data.labels import label_index
from torchtmle.errors import suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.plots.rows import label_rows
from torchtmle.results.result import Result
from torchtmle.results.wording import intervention_name, level_name

_MOST_COVARIATES = 20
_CUSTOMARY_LIMIT = 0.1


@suggests_keywords
def overlap(result: Result, *, arm: Any = None, ax: Axes | None = None) -> Axes:
    """The distribution of the propensity for one arm, among the subjects of each arm.

    Parameters
    ----------
    arm
        The arm whose propensity is shown. By default the first that is not the reference.
    ax
        The axes to draw on. By default those of a new figure.
    """
    table, config = selection.diagnostic(result, "propensity", "The result has no propensities."), result.config
    arms = config["data"]["arms"]
    others = [label for label in arms if label != config["data"]["reference"]] or arms
    chosen = str(others[0] if arm is None else arms[label_index(arm, arms, "arm")])
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, (label, part) in enumerate(table[table["propensity_of"] == chosen].groupby("arm", sort=False)):
            style, subjects = canvas.look(index), part["subjects"].sum()
            del style["marker"]
            share, edges = 100 * part["subjects"] / subjects, np.append(part["low"], 1.0)
            ax.stairs(share, edges, fill=True, color=style["color"], alpha=0.3 / len(arms))
            ax.stairs(share, edges, linewidth=1.5, gid="share", **style)
            entries.append((canvas.swatch(**style), f"{intervention_name(label, config)} (n = {subjects:,})"))
        ax.set_xlim(0, 1)
        axis = f"Chance of {intervention_name(chosen, config)}, given the covariates"
        canvas.name_axes(ax, "Overlap of the arms", axis, "Subjects of the arm (%)")
        canvas.legend(ax, entries)
    return ax


@suggests_keywords
def balance(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each covariate's standardised mean difference from the reference arm, before and after weighting.

    Differences are absolute, and with several arms the largest. At most the 20 least balanced covariates are shown.

    Parameters
    ----------
    ax
        The axes to draw on. By default those of a new figure.
    """
    table = selection.diagnostic(result, "balance", "Balance needs covariates and at least two arms.")
    gaps = table[["before", "after"]].abs().groupby(table["covariate"], sort=False).max()
    worst = gaps.loc[gaps.max(axis=1).nlargest(_MOST_COVARIATES).index]
    title = "Covariate balance" + (f": the worst {len(worst)} of {len(gaps):,}" if len(worst) < len(gaps) else "")
    with canvas.drawing(ax) as ax:
        places = label_rows(ax, [level_name(name, result.config) for name in worst.index], [""] * len(worst))
        ax.hlines(places, worst["before"], worst["after"], color="#cccccc", zorder=1)
        entries: list[canvas.Entry] = []
        for column, index in [("before", 1), ("after", 0)]:
            (dots,) = ax.plot(worst[column], places, clip_on=False, gid=column, **canvas.dots(index))
            entries.append((dots, f"{column} weighting"))
        canvas.reference_line(ax, _CUSTOMARY_LIMIT, vertical=True)
        ax.set_xlim(0, 1.05 * max(worst.to_numpy().max(), _CUSTOMARY_LIMIT))
        axis = "Largest absolute" if table["arm"].nunique() > 1 else "Absolute"
        canvas.name_axes(ax, title, f"{axis} standardised mean difference")
        canvas.legend(ax, [*entries, (canvas.swatch(linewidth=0.8), f"customary limit, {_CUSTOMARY_LIMIT}")])
    return ax
