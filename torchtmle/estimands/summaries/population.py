"""A researcher's own function of the population's curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.labels import Label
from torchtmle.errors import ConfigError, check_flag, suggests_keywords
from torchtmle.estimands.curves import Curves
from torchtmle.estimands.estimands import check_own_function
from torchtmle.estimands.summaries.base import Arm, Output, Summary
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import CellCurves
from torchtmle.hazards.times import checked_times


class Population(Summary):
    """Your own smooth function of the population's curves under an intervention, and under the reference.

    Parameters
    ----------
    function
        `function(curves, reference_curves, times)` takes two `Curves`, whose methods here return [time], and returns
        a tensor [time] in PyTorch. If it uses `reference_curves`, each other intervention gets a row of the scale
        "contrast". If not, each intervention gets a "mean", and they are compared as usual.
    times, name, other_times, points
        As in `Custom`.
    log
        Whether to build intervals on the log scale.
    null
        The value that the p-value of a contrast tests.
    """

    @suggests_keywords
    def __init__(
        self,
        function: Callable[[Curves, Curves, np.ndarray], Tensor],
        times: Any = None,
        name: str = "population",
        *,
        other_times: Any = None,
        points: int | None = None,
        log: bool = False,
        null: float | None = None,
    ) -> None:
        super().__init__(times, points=points)
        check_own_function(function, name, "function(curves, reference_curves, times)")
        check_flag("log", log)
        self.function, self.name, self.log, self.null = function, str(name), log, null
        self.other_times = None if other_times is None else checked_times(other_times).tolist()

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        """Found by trying the function on made-up curves."""
        edges = np.union1d([0.0, *times], self.other_times or [])
        start, end = np.append(0.0, edges[:-1]), edges
        grid = Grid(start, end, float(edges[-1]))
        with torch.enable_grad():
            shape = (len(causes), len(grid))
            hazards = [torch.full(shape, x / np.prod(shape), dtype=torch.float64, device="cpu") for x in (0.6, 0.9)]
            own, reference = (CellCurves(hazard.requires_grad_(), grid, causes) for hazard in hazards)
            total = self._checked(own, reference, times).sum()
            return torch.autograd.grad(total, hazards[1], allow_unused=True)[0] is not None

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        interval = "log" if self.log else "wald"
        if not self.compares(causes, times):
            return [Output(time=time, interval=interval) for time in times]
        null = np.nan if self.null is None else float(self.null)
        return [Output(time=time, scale="contrast", interval=interval, null=null) for time in times]

    def summarise(self, own: Arm, reference: Arm, times: np.ndarray) -> Tensor:
        return self._checked(own.curves, reference.curves, times)

    def _checked(self, own: CellCurves, reference: CellCurves, times: np.ndarray) -> Tensor:
        values = self.function(Curves(own), Curves(reference), times)
        if not isinstance(values, Tensor) or values.numel() != len(times):
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ConfigError(f"Estimand {self.name!r} must return a tensor [time] = ({len(times)},); got {got}.")
        if not values.requires_grad:
            raise ConfigError(f"Estimand {self.name!r} is not differentiable. Keep its arithmetic in PyTorch.")
        return values.double().flatten()
