"""What a referee asks of an emulated trial: when people start, and from when too few follow a strategy."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.round_times import curve_times
from torchtmle.data.treatment import as_treated
from torchtmle.estimands.question import Question
from torchtmle.nuisances.initial import InitialFit
from torchtmle.targeting.problem import Problem

FEW = 10


def trial_tables(problem: Problem) -> dict[str, Callable[[], pd.DataFrame]]:
    source = problem.initial.source
    return (
        {} if source is None else {"treatment_over_time": partial(_treatment_over_time, source, problem.grid.horizon)}
    )


def _treatment_over_time(source: Cohort, horizon: float) -> pd.DataFrame:
    """By arm and time, as observed: how many of those at risk have it, and how many have started it after time 0."""
    cohort, rows = as_treated(source), []
    everyone, first = np.arange(len(cohort)), cohort.history.switches.drop_duplicates(["subject", "arm"])
    for time in np.union1d([cohort.origin, horizon], curve_times(cohort.origin, horizon)):
        at_risk = (cohort.time >= time) & cohort.has_entered(time)
        arm = cohort.arm_at(everyone, np.full(len(cohort), time))
        for code, label in enumerate(cohort.arms):
            started = np.sum((first["arm"] == code) & (first["time"] <= time))
            rows.append((str(label), time, at_risk.sum(), np.sum(at_risk & (arm == code)), started))
    table = pd.DataFrame(rows, columns=["arm", "time", "at_risk", "on_arm", "started"])
    return table.sort_values("arm", kind="stable", ignore_index=True)


def trial_notes(initial: InitialFit) -> list[str]:
    notes = []
    for one in initial.config["strategies"]:
        if one["demands_only_reference"]:
            notes.append(f"Nobody in these data has to leave the reference arm under {one['name']!r}.")
        if one["moved_to"]:
            notes.append(
                f"Arms change at visits, and next to nobody's does just before the deadline of {one['name']!r}. So its "
                f"grace period ends at {one['moved_to']} instead."
            )
        if one["stretch"] is not None:
            notes.append(
                f"At the deadline of {one['name']!r}, the {one['made']:,} subjects who changed arm in its last "
                f"{one['stretch']:.3g} time units stand for all {one['due']:,} who were waiting until then."
            )
    if graceful := [repr(one["name"]) for one in initial.config["strategies"] if one["has_grace"]]:
        notes.append(
            f"The grace period of {', '.join(graceful)} is the natural one: within it people start as they did in "
            "these data, so the same strategy would give another result where they start sooner or later."
        )
    return notes


def few_followers(question: Question, initial: InitialFit, targets: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """[target]: whether few follow one of its strategies by its time. And notes that say from when."""
    cohort, since, notes = question.cohort.by_strategy, [], []
    for place, one in enumerate(initial.config["strategies"]):
        exits = np.sort(cohort.time[cohort.arm == place])
        time, why = exits[max(len(exits) - FEW, 0)], f"fewer than {FEW} subjects who follow it are still at risk"
        if one["made"] < min(FEW, one["due"] / 2) and one["first_deadline"] < time:
            time, why = (
                one["first_deadline"],
                f"only {one['made']} of {one['due']:,} subjects made the change that it demands",
            )
        made, due = one["unmet_at_baseline"] or (0, 0)
        if made < FEW <= due - made:
            time, why = 0.0, f"only {made} of {due:,} subjects have the arm that it demands of them at time 0"
        since.append(time)
        if time < targets["read_at"].max():
            notes.append(f"Few follow {one['name']!r} after time {time:g}: {why}.")
    sides = np.stack([targets["setting"], targets["other"]]) % len(since)
    return (np.array(since)[sides] < targets["read_at"].to_numpy()).any(0), notes


def moved_deadlines(initial: InitialFit, targets: pd.DataFrame) -> np.ndarray:
    """[target]: whether the grace period of one of its strategies ends at another time than was asked."""
    is_moved = np.array([bool(one["moved_to"]) for one in initial.config["strategies"]])
    return is_moved[np.stack([targets["setting"], targets["other"]]) % len(is_moved)].any(0)
