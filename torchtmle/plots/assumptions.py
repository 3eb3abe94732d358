"""Plots that bear on the causal assumptions: positivity, covariate balance, adherence and informative censoring."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchtmle.data.labels import label_index
from torchtmle.errors import check_choice, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results.result import Result
from torchtmle.results.wording import intervention_name, level_name

_MOST_COVARIATES = 20
_CUSTOMARY_LIMIT = 0.1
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
        "The probability that subjects {stay}",
        "Probability, given the history",
        [("strategy_overlap", "median", "median"), ("strategy_overlap", "p01", "lowest 1%")],
    ),
}
_LINES = ["-", "--", ":"]


@suggests_keywords
def overlap(result: Result, *, arm: Any = None, ax: Axes | None = None) -> Axes:
    """The distribution of the propensity for one arm, among the subjects of each arm: a check of positivity.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    arm
        The arm whose propensity is shown. By default the first that is not the reference.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> ax = tt.plots.overlap(result)
    """
    table, config = selection.diagnostic(result, "propensity", "The result has no propensities."), result.config
    arms = config["data"]["arms"]
    others = [label for label in arms if label != config["data"]["reference"]] or arms
    chosen = str(others[0] if arm is None else arms[label_index(arm, arms, "arm")])
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, (label, part) in enumerate(table[table["propensity_of"] == chosen].groupby("arm", sort=False)):
            style, subjects = canvas.look(index, "marker"), part["subjects"].sum()
            share, edges = 100 * part["subjects"] / subjects, np.append(part["low"], 1.0)
            ax.stairs(share, edges, fill=True, color=style["color"], alpha=0.3 / len(arms))
            ax.stairs(share, edges, linewidth=1.5, gid="share", **style)
            entries.append((canvas.swatch(**style), f"{intervention_name(label, config)} (n = {subjects:,})"))
        ax.set_xlim(0, 1)
        axis = f"Probability of {intervention_name(chosen, config)}, given the covariates"
        canvas.name_axes(ax, "Positivity: overlap of the arms", axis, "Subjects of the arm (%)")
        canvas.legend(ax, entries)
    return ax


@suggests_keywords
def balance(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each covariate's standardised mean difference from the reference arm, before and after weighting.

    Differences are absolute, and with several arms the largest. At most the 20 least balanced covariates are shown.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> ax = tt.plots.balance(result)
    """
    table = selection.diagnostic(result, "balance", "Balance needs covariates and at least two arms.")
    gaps = table[["before", "after"]].abs().groupby(table["covariate"], sort=False).max()
    worst = gaps.loc[gaps.max(axis=1).nlargest(_MOST_COVARIATES).index]
    title = "Covariate balance" + (f": the worst {len(worst)} of {len(gaps):,}" if len(worst) < len(gaps) else "")
    with canvas.drawing(ax) as ax:
        places = canvas.label_rows(ax, [level_name(name, result.config) for name in worst.index], [""] * len(worst))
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


@suggests_keywords
def adherence(result: Result, show: str = "subjects", *, ax: Axes | None = None) -> Axes:
    """Attrition in each arm through censoring and artificial censoring, for data with visits or deviations.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    show
        "subjects" draws those still at risk, the effective sample size, and those who have deviated.
        "weights" draws the weights of those at risk, and "chances" the probabilities of remaining uncensored.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("starting")
    >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> ax = tt.plots.adherence(tmle.fit(data, tt.Risk(2), [tt.Always(0)]), "weights")
    """
    check_choice("show", show, _VIEWS)
    counts = selection.diagnostic(result, "deviations", "Adherence needs data with visits or with deviations.")
    (title, axis, lines), deviates = _VIEWS[show], bool(counts["deviated"].any())
    lines = [line for line in lines if deviates or line[1] != "deviated"]
    stay = "stay on their arm and in follow-up" if deviates else "stay in follow-up"
    stay = "follow each strategy" if "strategies" in result.config else stay
    return _by_arm_over_time(result, counts["arm"], lines, title.format(stay=stay), axis, ax, markersize=3)


@suggests_keywords
def starts(result: Result, *, ax: Axes | None = None) -> Axes:
    """Treatment as it was given, for a fit of strategies: who has each arm, and how many have changed to it so far.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("starting")
    >>> data, cox = scenario.as_data(scenario.sample(400)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> ax = tt.plots.starts(tmle.fit(data, tt.Risk(2), [tt.Always(0), tt.NaturalCourse()]))
    """
    name = "treatment_over_time"
    table = selection.diagnostic(result, name, "The plot of starts needs a fit of strategies over time.")
    lines = [(name, "on_arm", "at risk on it"), (name, "started", "changed to it so far")]
    return _by_arm_over_time(result, table["arm"], lines, "Treatment as given over time", "Subjects", ax, marker="None")


def _by_arm_over_time(
    result: Result, arms: pd.Series, lines: list[tuple[str, str, str]], title: str, y: str, ax: Axes | None, **more: Any
) -> Axes:
    """Draw some `lines` for each arm, in its colour. Each line is given by its table, its column and its name."""
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, arm in enumerate(arms.unique()):
            style = canvas.look(index, "linestyle") | more
            for (name, column, _), dashes in zip(lines, _LINES, strict=False):
                rows = result.diagnostics[name][result.diagnostics[name]["arm"] == arm]
                ax.plot(rows["time"], rows[column], gid=column, linestyle=dashes, **style)
            entries.append((canvas.swatch(**style | {"markersize": 5}), intervention_name(str(arm), result.config)))
        entries += [(canvas.swatch(linestyle=dashes), line[2]) for line, dashes in zip(lines, _LINES, strict=False)]
        ax.set(xlim=(0, None), ylim=(0, None))
        canvas.name_axes(ax, title, selection.time_axis_name(result.config), y)
        canvas.legend(ax, entries)
    return ax


@suggests_keywords
def tipping_point(result: Result, *, intervention: str | None = None, ax: Axes | None = None) -> Axes:
    """The difference, with its interval, as the hazard after censoring is multiplied in one arm at a time.

    The plot shows the latest `result.tipping_point()`, or the default one. The extremes 0 and infinity stand apart.

    Parameters
    ----------
    result
        A fitted or loaded `Result`.
    intervention
        The intervention compared with the reference. By default the first.
    ax
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> ax = tt.plots.tipping_point(result)
    """
    selection.check_result(result)
    table = result.diagnostics["tipping_point"] if "tipping_point" in result.diagnostics else result.tipping_point()
    table, config = selection.with_label(table, "intervention", intervention), result.config
    given = table[["delta", "reference_delta"]].to_numpy()
    finite = np.append(given[(given > 0) & np.isfinite(given)], [0.5, 2.0])
    ends = finite.min() / 3, finite.max() * 3
    first, entries = table.iloc[0], list[canvas.Entry]()
    with canvas.drawing(ax) as ax:
        canvas.reference_line(ax, 0.0)
        sides = [("delta", "reference_delta", first["intervention"]), ("reference_delta", "delta", first["reference"])]
        for place, (varied, held, name) in enumerate(sides):
            rows, style = table[table[held] == 1].sort_values(varied), canvas.look(1 - place)
            style["markersize"] = 3.5
            at, inner = rows[varied].clip(*ends), rows[varied].between(*ends)
            ax.plot(at[inner], rows["estimate"][inner], gid="estimate", **style)
            ax.fill_between(
                at[inner], rows["lower"][inner], rows["upper"][inner], color=style["color"], alpha=0.15, lw=0
            )
            apart = at[~inner] * (1.06 if place else 0.94)
            ax.vlines(apart, rows["lower"][~inner], rows["upper"][~inner], color=style["color"], gid="extreme")
            ax.scatter(apart, rows["estimate"][~inner], 14, color=style["color"], marker=style["marker"])
            entries.append((canvas.swatch(**style), f"multiplied under {intervention_name(name, config)}"))
            for delta in rows.loc[rows["tipping"] & inner, varied]:
                ax.axvline(delta, color=style["color"], linestyle=":", gid="tipping")
                entries.append((canvas.swatch(color=style["color"], linestyle=":"), f"tips at {delta:.3g}"))
        ax.set_xscale("log")
        powers = np.arange(np.ceil(np.log2(finite.min())), np.log2(finite.max()) + 1e-9)
        ticks = 2 ** powers[powers % max(1, len(powers) // 5) == 0]
        labels = [f"{tick:.0f}" if tick >= 1 else f"1/{1 / tick:.0f}" for tick in ticks]
        ax.set_xticks([ends[0], *ticks, ends[1]], ["0", *labels, "∞"])
        ax.minorticks_off()
        title = selection.title_of(table, config, selection.when(table, config))
        canvas.name_axes(
            ax, f"{title}: informative censoring", "Hazard after censoring, relative to before", "Difference"
        )
        canvas.legend(ax, entries)
    return ax
