"""Targets whose estimate is on the boundary of its range, such as a cumulative incidence of 0.

The fluctuation only approaches that limit, where the likelihood is highest and the score is 0. So the hazards are set
to it before the first step. `informs` [subject] marks those whose follow-up counts for a setting.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.estimands.question import Question
from torchtmle.survival.grid import Grid
from torchtmle.targeting.window import Block, FirstWindow


def settle_boundary(window: FirstWindow) -> bool:
    """Set the hazards of every setting whose estimate is on the boundary, and return whether there was any."""
    informs = {setting: rows for setting, rows in enumerate(window.question.informs > 0) if rows.any()}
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


def _remove_hazard(window: FirstWindow, setting: int, informs: np.ndarray) -> bool:
    """Set a cause-specific hazard to 0 up to the last target time by which that cause has had no event.

    With a landmark, the same holds from it on.
    """
    cohort, times, changed = window.cohort, window.question.times, False
    for cause, since in product(range(len(cohort.causes)), {0.0, window.question.estimand_set.landmark}):
        first_event = cohort.first_event(cause, since)[informs].min(initial=np.inf)
        first, last = (
            window.grid.passed(since) * bool(since),
            window.grid.passed(times[times < first_event]).max(initial=0),
        )
        for block, concerns in _blocks_of(window, setting) if first < last else []:
            block.hazard[:, :, cause, first:last] *= ~concerns[..., None]
            if block.weighted is not None:
                block.weighted.events[:, cause, first:last] *= ~block.own(concerns)[:, None]
            changed = True
    return changed


def _final_atom(cohort: Cohort, grid: Grid, informs: np.ndarray) -> int | None:
    """Find the atom at which all the informing subjects who are still at risk have an event, if there is one."""
    end = cohort.time[informs].max(initial=-np.inf)
    atom = np.flatnonzero(grid.is_atom & (grid.end == end))
    return int(atom[0]) if len(atom) and (cohort.status[informs & (cohort.time == end)] > 0).all() else None


def _exhaust_survival(window: FirstWindow, setting: int, informs: np.ndarray) -> bool:
    """Make survival fall to 0 at an atom where everyone still at risk has an event."""
    cohort, atom = window.cohort, _final_atom(window.cohort, window.grid, informs)
    if atom is None:
        return False
    last = informs & (cohort.time == window.grid.end[atom])
    events = np.bincount(cohort.status[last] - 1, cohort.weight[last], len(cohort.terminal))
    for block, concerns in _blocks_of(window, setting):
        at_atom, shares = window.grid.terminal(block.hazard)[..., atom], block.hazard.new_tensor(events / events.sum())
        at_atom += ((1 - at_atom.sum(2)) * concerns)[..., None] * shares
        if block.weighted is not None and atom >= block.own_cells:
            # Nobody passes that atom in the pseudo-outcome either.
            ending = window.grid.terminal(block.weighted.events)[..., atom]
            ending += ((block.weighted.exposure[:, atom] - ending.sum(1)) * block.own(concerns))[:, None] * shares
    return True


def _blocks_of(window: FirstWindow, setting: int) -> Iterator[tuple[Block, Tensor]]:
    """Yield the blocks that inform a setting, and whether it concerns each of their hazards [arm, subject]."""
    for block in window.blocks:
        for place in np.flatnonzero(block.settings == setting):
            yield block, block.intervention_weight[place] > 0
