"""The states of a disease over time, stacked."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from torchtmle.errors import ConfigError, check_flag, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.result import Result, kept_level
from torchtmle.results.wording import intervention_name, level_name, tier_name


@suggests_keywords
def states(
    result: Result,
    intervention: Any = None,
    *,
    subgroup: str | None = None,
    whole: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A stacked plot of the probability of each state over time, under one intervention. The best state is lowest.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    intervention, subgroup
        Labels as in `result.summary()`. By default the first of each.
    whole
        Whether to draw `result.curves()`, over the whole of follow-up, in place of the result's `StateProbability`.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("illness_death")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> ax = tt.plots.states(tmle.fit(data, tt.StateProbability(2, points=4)), intervention=1)
    """
    check_flag("whole", whole)
    selection.check_result(result)
    rows, config = result.curves(kept_level(result, "curves") or 0.95) if whole else result.summary(), result.config
    rows = rows[(rows["estimand"] == "state_probability") & (rows["scale"] == "mean")]
    if rows.empty:
        raise ConfigError(
            "The result has no states. Ask for StateProbability with points=, or give whole=True for a result with "
            "WinRatio or TimeInFavour on non-fatal events."
        )
    rows = selection.with_label(selection.with_label(rows, "subgroup", subgroup), "intervention", intervention)
    by_state, first = list(rows.groupby("cause", sort=False)), rows.iloc[0]
    # At a landmark the living may be in any state, so only time 0 has known probabilities.
    start = [] if config["data"].get("landmark") or config["data"].get("delayed_entry") else [0.0]
    times = [*start, *by_state[0][1]["time"]]
    heights = [[*[float(cause == "")] * len(start), *part["estimate"]] for cause, part in by_state]
    with canvas.drawing(ax) as ax:
        colours = [canvas.look(place)["color"] for place in range(len(heights))]
        areas = ax.stackplot(times, heights, colors=colours, alpha=0.8, edgecolor="white", linewidth=0.6, gid="state")
        ax.set(xlim=(config["data"].get("landmark") or 0.0, times[-1]), ylim=(0, 1))
        title = f"States under {intervention_name(first['intervention'], config)}"
        title += f" [{level_name(first['subgroup'], config)}]" * bool(first["subgroup"])
        canvas.name_axes(ax, title, selection.time_axis_name(config), "Probability")
        names = [tier_name("state_probability", cause, config) for cause, _ in by_state]
        canvas.legend(ax, list(zip(areas, names, strict=True))[::-1])
    return ax
