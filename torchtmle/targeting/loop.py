"""The TMLE loop: fluctuate the hazards until the mean of the efficient influence function is 0.

`target` is the loop, and `StoppingRule` says when it ends (docs/method.md, equation 8).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.errors import ConfigError
from torchtmle.targeting.algorithms import StepEffect, Submodel, Targeting
from torchtmle.targeting.boundary import settle_boundary
from torchtmle.targeting.influence import Evaluation, evaluate
from torchtmle.targeting.information import Direction, ExpectedInformation
from torchtmle.targeting.window import FirstWindow

# As shares of the default threshold: a score that could still move an estimate, and one at which polishing ends.
_COARSE, _POLISHED = 0.1, 1e-3
# After this many steps without progress, more will not help.
_STALL = 50


@dataclass(frozen=True, eq=False)
class Targeted:
    """The outcome of targeting: the final evaluation, the rule's verdict, the trace, and the information."""

    final: Evaluation
    rule: StoppingRule
    trace: pd.DataFrame
    information: ExpectedInformation


def target(window: FirstWindow, algorithm: Targeting, initial: Evaluation) -> Targeted:
    """Fluctuate the window's hazards in place, until the stopping rule is met. `initial` evaluates the initial fit."""
    rule, has_moved = StoppingRule(algorithm, initial), settle_boundary(window) or not window.is_only_window
    current = evaluate(window, window.functionals()) if has_moved else initial
    information = ExpectedInformation(window, current.functionals)
    direction, submodel = Direction(information, algorithm.norm, rule.least_threshold), Submodel(window)
    while not rule.stops_at(current):
        towards = _checked(
            algorithm.direction(submodel.ones.new_tensor(current.score), usual := direction.at(current)),
            usual,
            "direction",
            "target",
        )
        submodel.aim(current.functionals, towards)
        if (chosen := algorithm.choose(submodel)) is None:
            break
        eps = _checked(chosen, submodel.ones, "choose", "cause")
        rule.record_step(submodel.effect_of(eps), float(eps.mean()), towards.cpu().numpy())
        submodel.move(eps)
        score = current.score
        del current  # Its influence values make room for the next.
        current = evaluate(window, window.functionals())
        direction.record(eps.mean() * towards, score - current.score)
    # The column "landmark" is the start of the window that the steps belong to, and not the data's landmark.
    return Targeted(current, rule, rule.trace().assign(landmark=0.0), information)


def _checked(given: object, like: Tensor, method: str, axis: str) -> Tensor:
    """Convert what a `method` of the algorithm returned to a tensor `like` this one, or refuse it."""
    try:
        values = torch.as_tensor(given, dtype=like.dtype, device=like.device).expand_as(like)
    except (TypeError, ValueError, RuntimeError):
        values = like * torch.nan
    if not values.isfinite().all():
        raise ConfigError(
            f"Targeting.{method} must return one finite number, or one for each {axis} ({len(like)}); got {given!r}."
        )
    return values


class TraceRow(NamedTuple):
    """One step of the trace. `criterion` is the worst score over its threshold, `log_likelihood` the gain so far.

    `epsilon` is that of the step that led here, averaged over the causes, and `estimate` is the first target's.
    """

    step: int
    criterion: float
    unsolved: int
    log_likelihood: float
    step_size: float
    epsilon: float
    estimate: float


class TargetsAtStep(NamedTuple):
    """The `estimate` [target] after one step; and [functional] the `score`, and epsilon times the direction."""

    estimate: np.ndarray
    score: np.ndarray
    epsilon: np.ndarray


class StoppingRule:
    """The stopping rule |P_n D| <= SE / log n of equation 8, which also keeps the trace of the steps.

    Attributes
    ----------
    threshold, converged, absolute
        [target], at the latest evaluation: the largest score that counts as solved, whether the score is within it, and
        whether the threshold is the absolute one, `least_threshold`, because the standard error has vanished.
    by_target
        The targets at each step.
    """

    def __init__(self, algorithm: Targeting, initial: Evaluation) -> None:
        cohort = initial.functionals.question.cohort
        self._algorithm, self._sampling, self._tolerance = algorithm, cohort.sampling, algorithm.tolerance
        # On the boundary the variance goes to 0 with the score, so the relative rule alone would never stop. The
        # absolute one is a thousandth of what one subject adds to an estimate.
        self.least_threshold = self._tolerance * 1e-3 * initial.functionals.sizes(initial.estimate) / len(cohort)
        self._rows: list[TraceRow] = []
        self.by_target: list[TargetsAtStep] = []
        self._gained, self._step_size, self._epsilon, self._direction = 0.0, 0.0, 0.0, np.zeros_like(initial.score)

    def stops_at(self, current: Evaluation) -> bool:
        """Record the `current` evaluation, and decide whether to stop: solved, stalled, or out of steps."""
        algorithm, sampling = self._algorithm, self._sampling
        relative = self._tolerance * sampling.se(current.influence) / math.log(max(sampling.units, 3))
        self.threshold = np.maximum(relative, self.least_threshold)
        self.absolute = relative < self.least_threshold
        self.converged = np.abs(current.score) <= self.threshold
        worst = float((np.abs(current.score) / self.threshold).max())
        previous = self._rows[-1].criterion if self._rows else math.inf
        estimate, step = (
            current.functionals.plug_in_values(current.estimate),
            (self._gained, self._step_size, self._epsilon),
        )
        self._rows.append(TraceRow(len(self._rows), worst, int((~self.converged).sum()), *step, float(estimate[0])))
        self.by_target.append(TargetsAtStep(estimate, current.score, self._epsilon * self._direction))
        # The weighted fluctuation closes in more slowly, so it gets to halve a score that could still move an estimate.
        is_coarse = algorithm.fluctuation == "weighted" and worst * self._tolerance > _COARSE
        closing_in = worst < previous / (2 if is_coarse else 4)
        worth_polishing = algorithm.polish and worst * self._tolerance > _POLISHED and closing_in
        return (worst <= 1 and not worth_polishing) or self._stalled() or len(self._rows) > algorithm.max_steps

    def record_step(self, effect: StepEffect, epsilon: float, direction: np.ndarray) -> None:
        self._gained += effect.gain
        self._step_size, self._epsilon, self._direction = effect.size, epsilon, direction

    def trace(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows)

    def _stalled(self) -> bool:
        criteria = [row.criterion for row in self._rows]
        return len(criteria) > _STALL and min(criteria[-_STALL:]) > 0.999 * criteria[-_STALL - 1]
