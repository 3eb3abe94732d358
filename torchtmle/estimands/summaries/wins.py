"""The win ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.labels import Label, label_index
from torchtmle.errors import ConfigError, suggests_keywords
from torchtmle.estimands.summaries.base import Arm, Output, Summary
from torchtmle.hazards.curves import CellCurves


class WinRatio(Summary):
    """Two independent subjects, one under the intervention and one under the reference, compared on first events.

    No event beats any event, a cause later in `priority` beats an earlier one, and within a cause the later time
    wins. The scales are "ratio", wins over losses; "difference", the net benefit; and "odds", with ties split evenly.

    Parameters
    ----------
    times, points
        As in `Risk`.
    priority
        Every cause, the worst first. It is needed if there are several.
    """

    name = "win"

    @suggests_keywords
    def __init__(self, times: Any = None, priority: Any = None, *, points: int | None = None) -> None:
        super().__init__(times, points=points)
        self.priority = None
        if priority is not None:
            self.priority = list(priority) if pd.api.types.is_list_like(priority) else [priority]

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        return True

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        self._order(causes)
        scales = [("ratio", "log", 1.0), ("difference", "wald", 0.0), ("odds", "log", 1.0)]
        return [Output(time=time, scale=x, interval=kind, null=null) for x, kind, null in scales for time in times]

    def summarise(self, own: Arm, reference: Arm, times: np.ndarray) -> Tensor:
        wins, losses = self._wins(own.curves, reference.curves, times), self._wins(reference.curves, own.curves, times)
        net = wins - losses
        return torch.cat([_quotient(wins, losses), net, _quotient(1 + net, 1 - net)])

    def _wins(self, winner: CellCurves, loser: CellCurves, times: np.ndarray) -> Tensor:
        """[time]: the chance that `winner` wins."""
        order, passed = self._order(winner.causes), winner.passed(times)
        ours, theirs = winner.chances[order], loser.chances[order]
        their_risks = theirs @ passed
        by_no_event = winner.survival(times) * their_risks.sum(0)
        by_cause = ((ours @ passed) * (their_risks.cumsum(0) - their_risks)).sum(0)
        # Two events at one atom tie. Of two in one interval, either is as likely to be the later.
        same_cell = theirs * theirs.new_tensor(np.where(winner.grid.is_atom, 0.0, 0.5))
        by_time = (ours * (theirs.cumsum(1) - theirs + same_cell)).sum(0) @ passed
        return by_no_event + by_cause + by_time

    def _order(self, causes: Sequence[Label]) -> list[int]:
        given = self.priority or (causes if len(causes) == 1 else [])
        order = [label_index(cause, causes, "cause") for cause in given]
        if sorted(order) != list(range(len(causes))):
            raise ConfigError(
                f"priority must list each of the causes {list(causes)} once, the worst first; got {given}."
            )
        return order


def _quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    defined = denominator > 1e-10
    return torch.where(defined, numerator / torch.where(defined, denominator, 1.0), torch.nan)
