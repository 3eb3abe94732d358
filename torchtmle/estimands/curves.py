"""`Curves`: what the function of a custom estimand receives."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError
from torchtmle.hazards.curves import CellCurves


class Curves:
    """Subjects' survival and risk curves, differentiable in their hazards.

    Every method takes a sequence of times and returns a float64 tensor [subject, time]; a single time gives one
    column. `cause` is the user's label, and may be left out if there is only one cause. In a `Population`
    estimand they are the population's curves, and the tensors are [time].
    """

    def __init__(self, curves: CellCurves) -> None:
        self._curves = curves

    def survival(self, times: ArrayLike) -> Tensor:
        """The chance of no event of any cause up to and including each time."""
        return self._curves.survival(times)

    def risk(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The chance of an event of `cause` up to and including each time."""
        return self._curves.risks(times)[..., self._index(cause), :]

    def rmst(self, times: ArrayLike) -> Tensor:
        """The mean time free of any event, up to each time."""
        return self._curves.rmst(times)

    def time_lost(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The mean time lost to `cause`, up to each time: the area under its risk curve."""
        return self._curves.times_lost(times)[..., self._index(cause), :]

    def _index(self, cause: Any) -> int:
        causes = self._curves.causes
        if cause is None and len(causes) > 1:
            raise ConfigError(f"There are several causes, {list(causes)}. Say which with cause=.")
        return 0 if cause is None else label_index(cause, causes, "cause")
