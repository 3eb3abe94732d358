"""The TMLE: fluctuate the hazards until the mean of the efficient influence function is 0."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

from torchtmle.targeting.algorithms import Submodel, Targeting
from torchtmle.targeting.boundary import settle_boundary
from torchtmle.targeting.influence import Evaluation, evaluate, evaluate_all
from torchtmle.targeting.information import Direction, ExpectedInformation
from torchtmle.targeting.stopping import StoppingRule
from torchtmle.targeting.window import Window

_MOST_SWEEPS = 10


@dataclass(frozen=True, eq=False)
class Targeted:
    """The outcome of targeting: the final evaluation, the rule's verdict, the trace, the first window's information."""

    final: Evaluation
    rule: StoppingRule
    trace: pd.DataFrame
    information: ExpectedInformation


def target(windows: list[Window], algorithm: Targeting, initial: Evaluation) -> Targeted:
    """Target the hazards in place, from the last window to the first. `initial` is their state, from `evaluate_all`.

    An estimand that is not linear in the curves has other derivatives once the first window has moved. Then the later
    windows' equations may be unsolved again, and another sweep follows.
    """
    current, rule, traces = initial, StoppingRule(algorithm, initial), []
    for _ in range(_MOST_SWEEPS):
        all_solved, functionals = True, current.functionals
        for window, following in reversed(list(zip(windows, [*windows[1:], None], strict=True))):
            if following is not None:
                window.continue_with(following)
            # The windows' variances add up, so scores within this share of their own errors meet the rule together.
            window_rule = StoppingRule(algorithm, initial, share=1 / math.sqrt(len(windows)))
            start = current if len(windows) == 1 else evaluate(window, functionals)
            current, information = _target_window(window, algorithm, window_rule, start)
            all_solved &= bool(window_rule.converged.all())
            traces.append(window_rule.trace().assign(landmark=window.start))
        current = evaluate_all(windows, current)
        rule.stops_at(current)
        if rule.converged.all() or not all_solved:
            break
    trace = pd.concat(traces, ignore_index=True)
    return Targeted(current, rule, trace.assign(step=trace.index), information)


def _target_window(
    window: Window, algorithm: Targeting, rule: StoppingRule, current: Evaluation
) -> tuple[Evaluation, ExpectedInformation]:
    """Fluctuate one window's hazards until the `rule` stops. `current` is their evaluation before the first step."""
    functionals = current.functionals

    def evaluated() -> Evaluation:
        return evaluate(window, functionals if window.first else window.functionals())

    current = evaluated() if settle_boundary(window) else current
    information = ExpectedInformation(window, current.functionals)
    direction, submodel = Direction(information, algorithm.norm, rule.least_threshold), Submodel(window)
    while not rule.stops_at(current):
        towards = direction.at(current)
        submodel.aim(current.functionals, towards)
        step = algorithm.choose(submodel)
        if step is None:
            break
        eps, effect = step
        submodel.move(eps)
        rule.record_step(effect)
        score = current.score
        del current  # Its influence values make room for the next.
        current = evaluated()
        direction.record(eps.mean() * towards, score - current.score)
    return current, information
