"""With visits or deviations: who stayed on their arm and under observation, and how well they stand for everyone."""

from __future__ import annotations

from matplotlib.axes import Axes

from torchtmle.errors import check_choice, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.result import Result
from torchtmle.results.wording import intervention_name

# The title, the name of the axis, and each line's table, column and name.
_VIEWS = {
    "subjects": (
        "Subjects who {stay}",
        "Subjects",
        [
            ("deviations", "followed", "still at risk"),
            ("weights_over_time", "effective_size", "effective sample size"),
            ("deviations", "deviated", "deviated so far"),
        ],
    ),
    "weights": (
        "Weights of those who {stay}",
        "Weight",
        [("weights_over_time", "median", "median"), ("weights_over_time", "max", "largest")],
    ),
    "chances": (
        "The chance that subjects {stay}",
        "Chance, given the history",
        [("strategy_overlap", "median", "median"), ("strategy_overlap", "p01", "lowest 1%")],
    ),
}
_LINES = ["-", "--", ":"]


@suggests_keywords
def adherence(result: Result, show: str = "subjects", *, ax: Axes | None = None) -> Axes:
    """How each arm thins out through deviation and drop-out, for data with visits or deviations.

    Parameters
    ----------
    show
        "subjects" draws those still at risk, the effective sample size, and those who have deviated.
        "weights" draws the weights of those at risk, and "chances" every subject's chance of having stayed.
    ax
        The axes to draw on. By default those of a new figure.
    """
    check_choice("show", show, _VIEWS)
    counts = selection.diagnostic(result, "deviations", "Adherence needs data with visits or with deviations.")
    (title, axis, lines), config, deviates = _VIEWS[show], result.config, bool(counts["deviated"].any())
    lines = [line for line in lines if deviates or line[1] != "deviated"]
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, arm in enumerate(counts["arm"].unique()):
            style = canvas.look(index)
            del style["linestyle"]
            for (name, column, _), dashes in zip(lines, _LINES, strict=False):
                rows = result.diagnostics[name][result.diagnostics[name]["arm"] == arm]
                ax.plot(rows["time"], rows[column], gid=column, markersize=3, linestyle=dashes, **style)
            entries.append((canvas.swatch(**style), intervention_name(arm, config)))
        entries += [(canvas.swatch(linestyle=dashes), line[2]) for line, dashes in zip(lines, _LINES, strict=False)]
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=0)
        stay = "stay on their arm and in follow-up" if deviates else "stay in follow-up"
        stay = "follow each strategy" if "strategies" in config else stay
        canvas.name_axes(ax, title.format(stay=stay), selection.time_axis_name(config), axis)
        canvas.legend(ax, entries)
    return ax


@suggests_keywords
def starts(result: Result, *, ax: Axes | None = None) -> Axes:
    """Treatment as it was given, for a fit of strategies: who has each arm, and how many have changed to it so far.

    Parameters
    ----------
    ax
        The axes to draw on. By default those of a new figure.
    """
    table, config = selection.diagnostic(result, "treatment_over_time", "It needs strategies over time."), result.config
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, (arm, rows) in enumerate(table.groupby("arm", sort=False)):
            style = canvas.look(index)
            del style["linestyle"], style["marker"]
            for column, dashes in zip(("on_arm", "started"), _LINES, strict=False):
                ax.plot(rows["time"], rows[column], gid=column, linestyle=dashes, **style)
            entries.append((canvas.swatch(**style), intervention_name(str(arm), config)))
        entries += [
            (canvas.swatch(linestyle="-"), "at risk on it"),
            (canvas.swatch(linestyle="--"), "changed to it so far"),
        ]
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=0)
        canvas.name_axes(ax, "When people start and stop", selection.time_axis_name(config), "Subjects")
        canvas.legend(ax, entries)
    return ax
