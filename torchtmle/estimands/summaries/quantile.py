"""Quantiles of the time to an event."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.labels import Label, label_index
from torchtmle.errors import ConfigError, check_number, suggests_keywords
from torchtmle.estimands.summaries.base import Arm, Output, Summary
from torchtmle.hazards.cells import first_crossing


class Quantile(Summary):
    """The first time at which the risk reaches `probability`; by default the median survival time.

    In the results, the column `time` holds the probability. A quantile that is not reached within follow-up is NaN,
    and such a limit is infinite.

    Parameters
    ----------
    probability
        One or several, between 0 and 1.
    causes
        By default the risk is that of any event. Otherwise each of these causes has its own quantile.
    """

    name = "quantile"

    @suggests_keywords
    def __init__(self, probability: Any = 0.5, *, causes: Any = None) -> None:
        given = list(probability) if pd.api.types.is_list_like(probability) else [probability]
        for one in given:
            check_number("probability", one, 0, 1)
        self.probability = sorted({float(one) for one in given})
        self.causes = None
        if causes is not None:
            self.causes = list(causes) if pd.api.types.is_list_like(causes) else [causes]
        if not given or self.causes == []:
            raise ConfigError("probability and causes cannot be empty. Leave them out to get the median survival time.")

    def target_times(self, default: Callable[[], np.ndarray], origin: float) -> np.ndarray:
        return np.zeros(0)

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        statuses = [0] if self.causes is None else sorted({1 + label_index(x, causes, "cause") for x in self.causes})
        return [Output(time=p, status=status, interval="inverted") for status in statuses for p in self.probability]

    def summarise(self, own: Arm, reference: Arm, times: np.ndarray) -> Tensor:
        """Each value is the quantile, but its derivative is that of minus the risk there.

        The missing factor, one over the density, changes no score equation. Inference supplies it.
        """
        grid, values = own.curves.grid, []
        followed = int(grid.passed(own.followed_until))
        for output in self.outputs(own.curves.causes, times):
            chances = own.curves.chances.sum(0) if output.status == 0 else own.curves.chances[output.status - 1]
            chances = chances[:followed]
            time, cell, share = first_crossing(chances.detach().cumsum(0).cpu().numpy(), output.time, grid)
            # If it is not reached, the risk at the end of follow-up is targeted, which says so.
            risk = chances[:cell].sum() + share * chances[cell : cell + 1].sum()
            values.append((time if np.isfinite(time) else np.nan) - (risk - risk.detach()))
        return torch.stack(values)
