"""Targeting with a history: the ordinary loop on each window, from the last to the first."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone

from torchtmle.data.cohort import Cohort, refuse_history
from torchtmle.hazards.history import HistoryFit
from torchtmle.hazards.schedule import first_cells
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.evaluation import Evaluation, evaluate
from torchtmle.targeting.loop import run_targeting
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.stopping import StoppingRule
from torchtmle.targeting.windows import Window


@dataclass(frozen=True, eq=False)
class TargetedWindows:
    """The evaluations of all windows together, the rule's verdict on the last, and the steps of every window."""

    initial: Evaluation
    final: Evaluation
    rule: StoppingRule
    trace: pd.DataFrame


def refuse_fluctuation(cohort: Cohort, algorithm: Targeting) -> None:
    """W depends on later visits. In the clever covariate, it would carry them back into earlier hazards."""
    if algorithm.fluctuation != "weighted":
        refuse_history(cohort, f"fluctuation={algorithm.fluctuation!r}")


def target_windows(whole: Problem, history: HistoryFit, algorithm: Targeting) -> TargetedWindows:
    """Updates the hazards of `whole`, which are those from baseline, in place."""
    count = max(1, int(np.sum(first_cells(history.landmarks, whole.grid)[:-1] < len(whole.grid))))
    # The windows' variances add up, so scores within this share of their own standard errors meet the rule together.
    stricter = clone(algorithm).set_params(tolerance=algorithm.tolerance / math.sqrt(count))
    clever_weight = torch.cat([block.own(block.clever_weight) for block in whole.blocks])
    initial, final, traces, untargeted, targeted = [], [], [], None, None
    for number in reversed(range(count)):
        window = Window(whole, history, number, clever_weight)
        window.continue_with(untargeted)
        initial.append(evaluate(window))
        untargeted = window.onward()
        window.continue_with(targeted)
        solved = run_targeting(window, stricter, initial[-1] if targeted is None else evaluate(window))
        targeted = window.onward()
        final.append(solved.final)
        traces.append(solved.rule.trace().assign(landmark=history.landmarks[number]))
    before, after = _summed(whole, initial), _summed(whole, final)
    rule = StoppingRule(whole, algorithm, before)
    rule.stops_at(after)
    trace = pd.concat(traces, ignore_index=True)
    return TargetedWindows(before, after, rule, trace.assign(step=trace.index))


def _summed(whole: Problem, windows: list[Evaluation]) -> Evaluation:
    """Equation 20. The first window, which comes last, has the plug-in term."""
    *later, first = windows
    score, influence = first.score.copy(), first.influence.copy()
    members = np.repeat(whole.question.members, len(whole.question.interventions), axis=0)[first.functionals.setting].T
    for one in later:
        score += one.score
        influence += one.influence - members * one.score
    variance = np.sum([one.martingale_variance for one in windows], axis=0)
    return replace(first, score=score, influence=influence, martingale_variance=variance)
