"""When targeting stops (docs/method.md, equation 8), and the trace of its steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchtmle.targeting.algorithms import StepEffect, Targeting
from torchtmle.targeting.influence import Evaluation

# As shares of the default threshold: a score that could still move an estimate, and one at which polishing ends.
_COARSE, _POLISHED = 0.1, 1e-3
# After this many steps without progress, more will not help.
_STALL = 50


class TraceRow(NamedTuple):
    """One step of the trace. `criterion` is the worst score over its threshold, `log_likelihood` the gain so far."""

    step: int
    criterion: float
    unsolved: int
    log_likelihood: float
    step_size: float


class StoppingRule:
    """The stopping rule |P_n D| <= SE / log n of equation 8, which also keeps the trace of the steps.

    Attributes
    ----------
    threshold, converged, absolute
        [target], at the latest evaluation: the largest score that counts as solved, whether the score is within it, and
        whether the threshold is the absolute one, `least_threshold`, because the standard error has vanished.
    """

    def __init__(self, algorithm: Targeting, initial: Evaluation, share: float = 1.0) -> None:
        """Require scores within a `share` of the usual threshold. `initial` evaluates all the windows together."""
        cohort = initial.functionals.question.cohort
        self._algorithm, self._sampling, self._tolerance = algorithm, cohort.sampling, share * algorithm.tolerance
        # On the boundary the variance goes to 0 with the score, so the relative rule alone would never stop. The
        # absolute one is a thousandth of what one subject adds to an estimate.
        self.least_threshold = self._tolerance * 1e-3 * initial.functionals.sizes(initial.estimate) / len(cohort)
        self._rows: list[TraceRow] = []
        self._gained, self._step_size = 0.0, 0.0

    def stops_at(self, current: Evaluation) -> bool:
        """Record the `current` evaluation, and decide whether to stop: solved, stalled, or out of steps."""
        algorithm, sampling = self._algorithm, self._sampling
        relative = self._tolerance * sampling.se(current.influence) / math.log(max(sampling.units, 3))
        self.threshold = np.maximum(relative, self.least_threshold)
        self.absolute = relative < self.least_threshold
        self.converged = np.abs(current.score) <= self.threshold
        worst = float((np.abs(current.score) / self.threshold).max())
        previous = self._rows[-1].criterion if self._rows else math.inf
        self._rows.append(TraceRow(len(self._rows), worst, int((~self.converged).sum()), self._gained, self._step_size))
        # The weighted fluctuation closes in more slowly, so it gets to halve a score that could still move an estimate.
        is_coarse = algorithm.fluctuation == "weighted" and worst * self._tolerance > _COARSE
        closing_in = worst < previous / (2 if is_coarse else 4)
        worth_polishing = algorithm.polish and worst * self._tolerance > _POLISHED and closing_in
        return (worst <= 1 and not worth_polishing) or self._stalled() or len(self._rows) > algorithm.max_steps

    def record_step(self, effect: StepEffect) -> None:
        self._gained += effect.gain
        self._step_size = effect.size

    def trace(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows)

    def _stalled(self) -> bool:
        criteria = [row.criterion for row in self._rows]
        return len(criteria) > _STALL and min(criteria[-_STALL:]) > 0.999 * criteria[-_STALL - 1]
