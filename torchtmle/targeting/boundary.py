"""Targets whose solution is on the boundary, which the fluctuation only approaches.

There the likelihood is at its highest and the score is 0, so the hazards are put there at once.
"""

from __future__ import annotations

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.estimands.question import Question
from torchtmle.survival.grid import Grid
from torchtmle.targeting.window import Window


def settle_boundary(window: Window) -> bool:
    """Change the hazards of every setting on the boundary, and say whether there was any."""
    informs = {setting: rows for setting, rows in enumerate(window.informs) if rows.any()}
    without_events = [_remove_hazard(window, setting, rows) for setting, rows in informs.items()]
    without_survivors = [_exhaust_survival(window, setting, rows) for setting, rows in informs.items()]
    return any(without_events + without_survivors)


def survival_at_a_limit(question: Question, grid: Grid) -> bool:
    """Whether in some setting survival is still 1 at a target time, or runs out. Float32 would blur either."""
    cohort, first_time = question.cohort, question.times[question.times > 0].min(initial=np.inf)
    for informs in question.informs > 0 if cohort.terminal else ():
        first_event = cohort.time[informs & (cohort.status > 0)].min(initial=np.inf)
        if first_time < first_event or _final_atom(cohort, grid, informs) is not None:
            return True
    return False


def _remove_hazard(window: Window, setting: int, informs: np.ndarray) -> bool:
    """Up to a target time by which a cause has had no event, its hazard is 0."""
    cohort, times, changed = window.cohort, window.question.times, False
    for cause in range(len(cohort.causes)):
        first_event = cohort.first_event(cause, window.start or -np.inf)[informs].min(initial=np.inf)
        cells = int(window.grid.passed(times[times < first_event]).max(initial=0))
        for block in window.blocks if cells else []:
            block.hazard[:, :, cause, :cells] *= (block.intervention_weight[setting] == 0)[..., None]
            changed = True
    return changed


def _final_atom(cohort: Cohort, grid: Grid, informs: np.ndarray) -> int | None:
    """The atom at which all those of `informs` [subject] who are still at risk have an event, if there is one."""
    end = cohort.time[informs].max(initial=-np.inf)
    atom = np.flatnonzero(grid.is_atom & (grid.end == end))
    return int(atom[0]) if len(atom) and (cohort.status[informs & (cohort.time == end)] > 0).all() else None


def _exhaust_survival(window: Window, setting: int, informs: np.ndarray) -> bool:
    """At an atom where everyone still at risk has an event, nobody passes."""
    cohort, atom = window.cohort, _final_atom(window.cohort, window.grid, informs)
    if atom is None:
        return False
    last = informs & (cohort.time == window.grid.end[atom])
    events = np.bincount(cohort.status[last] - 1, cohort.weight[last], len(cohort.terminal))
    for block in window.blocks:
        chances = window.grid.terminal(block.hazard)[..., atom]
        passing = (1 - chances.sum(2)) * (block.intervention_weight[setting] > 0)
        chances += passing[..., None] * chances.new_tensor(events / events.sum())
    return True
