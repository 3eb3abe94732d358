"""How the fit went: the super learner, HAL's penalty, calibration and targeting."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchtmle.errors import ConfigError, suggests_keywords
from torchtmle.plots import canvas, selection
from torchtmle.results import wording
from torchtmle.results.result import Result

_SUPPLIED = "The nuisances were supplied as predictions, so the result has no {}."
_LEAST_CRITERION = 1e-8


@suggests_keywords
def learners(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each learner's weight in the super learner, with its cross-validated loss or its failure beside it.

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
    >>> ax = tt.plots.learners(result)
    """
    table = selection.diagnostic(result, "learners", _SUPPLIED.format("learners"))
    headings = [wording.outcome_name(outcome, result.config) for outcome in table["outcome"]]
    weighed, failed = table["weight"].notna().to_numpy(), (table["error"] != "").to_numpy()
    with canvas.drawing(ax) as ax:
        places = canvas.label_rows(ax, table["learner"], headings)
        bars = ax.barh(places[weighed], table["weight"][weighed], 0.7, color=canvas.look(0)["color"])
        for bar, weight in zip(bars, table["weight"][weighed], strict=True):
            if weight >= 0.005:
                ax.text(weight + 0.01, bar.get_center()[1], f"{weight:.2f}", va="center", size=8, in_layout=False)
        ax.plot(np.full(failed.sum(), 0.02), places[failed], "X", color=canvas.look(1)["color"], gid="failed")
        canvas.write_beside(ax, places, map(_loss_text, table.itertuples()))
        ax.set_xlim(0, 1.1)
        canvas.name_axes(ax, "Learners: weight, and cross-validated loss (SE)", "Weight")
    return ax


def _loss_text(row: Any) -> str:
    if row.error:
        return f"failed: {row.error}"
    return "not cross-validated" if np.isnan(row.loss) else f"{row.loss:.3f} ({row.se:.3f})"


@suggests_keywords
def hal_path(result: Result, *, ax: Axes | None = None) -> Axes:
    """The cross-validated loss along each HAL's path of penalties, measured from its least value.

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
    >>> ax = tt.plots.hal_path(result)
    """
    table = selection.diagnostic(result, "hal_path", "No PoissonHAL was fitted, so there is no path of penalties.")
    table = table[table["loss"].notna()]
    if table.empty:
        raise ConfigError("No PoissonHAL chose its penalty by cross-validation, so there is no loss to plot.")
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, ((outcome, learner), part) in enumerate(table.groupby(["outcome", "learner"], sort=False)):
            style, excess, chosen = canvas.look(index), part["loss"] - part["loss"].min(), part["chosen"]
            penalty = canvas.positive(part["penalty"])
            (line,) = ax.plot(penalty, excess, markersize=3.5, gid="path", **style)
            ax.plot(penalty[chosen], excess[chosen], "*", color=style["color"], markersize=13, gid="chosen")
            name = wording.outcome_name(outcome, result.config) + (
                f", {learner}" if table["learner"].nunique() > 1 else ""
            )
            entries.append((line, name + "".join(f" ({bases:.0f} bases)" for bases in part["bases"][chosen][:1])))
        if (table["penalty"] > 0).any():
            ax.set_xscale("log")
            canvas.plain_log_ticks(ax.xaxis)
        canvas.name_axes(ax, "Highly adaptive lasso: choice of penalty", "Penalty", "Loss above the least")
        canvas.legend(ax, [*entries, (canvas.swatch(marker="*", markersize=11, linestyle="none"), "chosen")])
    return ax


@suggests_keywords
def calibration(result: Result, *, ax: Axes | None = None) -> Axes:
    """Observed against expected events, in groups of predicted hazard, for each cause and for censoring.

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
    >>> ax = tt.plots.calibration(result)
    """
    table = selection.diagnostic(result, "calibration", _SUPPLIED.format("calibration table"))
    with canvas.drawing(ax) as ax:
        entries: list[canvas.Entry] = []
        for index, (outcome, part) in enumerate(table.groupby("outcome", sort=False)):
            (dots,) = ax.plot(part["expected"], part["observed"], clip_on=False, gid="groups", **canvas.dots(index))
            entries.append((dots, wording.outcome_name(outcome, result.config)))
        top = 1.05 * max(table["expected"].max(), table["observed"].max(), 1)
        (diagonal,) = ax.plot([0, top], [0, top], color=canvas.GREY, linewidth=0.8, zorder=1)
        ax.set(xlim=(0, top), ylim=(0, top))
        canvas.name_axes(ax, "Calibration, in groups of predicted hazard", "Expected events", "Observed events")
        canvas.legend(ax, [*entries, (diagonal, "observed = expected")])
    return ax


@suggests_keywords
def trace(result: Result, *, ax: Axes | None = None) -> Axes:
    """The largest score at each step of targeting, as a multiple of its threshold. At most 1 means converged.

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
    >>> ax = tt.plots.trace(result)
    """
    table = selection.diagnostic(result, "trace", "The result has no trace of targeting.")
    with canvas.drawing(ax) as ax:
        # A score of exactly 0 has no place on a log axis.
        criterion = table["criterion"].clip(lower=_LEAST_CRITERION)
        (line,) = ax.plot(table["step"], criterion, markersize=4, gid="criterion", **canvas.look(0))
        ax.set_yscale("log")
        ax.set_ylim(min(criterion.min(), 1) / 1.5, max(criterion.max(), 1) * 1.5)
        canvas.plain_log_ticks(ax.yaxis)
        canvas.reference_line(ax, 1)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        title = "Targeting converged" if result.converged else "Targeting did not converge"
        canvas.name_axes(ax, title, "Step", "Score / threshold")
        canvas.legend(ax, [(line, "worst target"), (canvas.swatch(linewidth=0.8), "stopping rule")])
    return ax
