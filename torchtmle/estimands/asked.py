"""`Asked`: the estimands of a question, with their causes and times settled against one data set."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError
from torchtmle.estimands.estimands import RMST, Custom, Estimand, Risk, SubjectMean, Survival, TimeLost
from torchtmle.estimands.summaries.base import Summary
from torchtmle.estimands.summaries.quantile import Quantile
from torchtmle.hazards.curves import CellCurves
from torchtmle.hazards.linear import LinearForm
from torchtmle.hazards.times import as_observed, default_times, refuse_before_landmark, refuse_durations

FromBaseline = Callable[[], CellCurves] | None


class Asked:
    """A quantity is one cause and time of an estimand that is a mean over subjects.

    Attributes
    ----------
    quantities
        A row for each: estimand, time, `status` (0 for any cause) and `limit`.
    with_times
        The estimands, with default times written out, so that other data get the same.
    summaries
        The other estimands, each with its times.
    times
        Every time at which the curves are read.
    label_of
        The time that was asked for, by the one that is read: an observed time, if that differs by rounding alone.
    """

    def __init__(self, estimands: list[Any], cohort: Cohort) -> None:
        if wrong := [estimand for estimand in estimands if not isinstance(estimand, Estimand)]:
            raise ConfigError(f"An estimand must be such as Risk(times=[365]); got {wrong[0]!r}.")
        self.estimands, self.notes = estimands, list[str]()
        timed = [estimand for estimand in estimands if not isinstance(estimand, Quantile)]
        for estimand in timed:
            refuse_durations(estimand.times, cohort)
        if any(estimand.times is None for estimand in timed):
            shown = ", ".join(f"{time:g}" for time in default_times(cohort))
            self.notes.append(f"No target times were given, so the quartiles of the event times were used: {shown}.")
        labels = [estimand.target_times(partial(default_times, cohort), cohort.origin) for estimand in estimands]
        self.with_times = [_at_times(one, times) for one, times in zip(estimands, labels, strict=True)]
        read = [as_observed(times, cohort) for times in labels]
        self.label_of = dict(zip(np.concatenate(read), np.concatenate(labels), strict=True))
        settled = list(zip(estimands, read, strict=True))
        self.summaries = [(one, times) for one, times in settled if isinstance(one, Summary)]
        self._means = [(one, times) for one, times in settled if isinstance(one, SubjectMean)]
        rows = [
            (estimand.name, time, cause + 1, estimand.limit(time))
            for estimand, times in self._means
            for cause in estimand.cause_positions(cohort.causes) or [-1]
            for time in times
        ]
        self.quantities = pd.DataFrame(rows, columns=["estimand", "time", "status", "limit"])
        others = [time for estimand in estimands for time in getattr(estimand, "other_times", None) or []]
        self.times = np.union1d(np.concatenate(read), others)
        refuse_before_landmark(self.times, cohort)

    @property
    def has_custom(self) -> bool:
        return any(isinstance(estimand, Custom) for estimand in self.estimands)

    def check_custom(self, curves: CellCurves) -> None:
        """Try the user's own estimands on some subjects' curves."""
        for estimand, times in self._means:
            if isinstance(estimand, Custom):
                estimand.check_separable(curves, times)

    def linear_forms(self, curves: CellCurves) -> list[LinearForm | None]:
        """One for each estimand that is a mean, or None."""
        return [one.linear_form(curves, times) if _is_linear(one) else None for one, times in self._means]

    def values(self, curves: CellCurves, built_in_only: bool = False, from_baseline: FromBaseline = None) -> Tensor:
        """psi: [subject, quantity]. With `built_in_only`, custom quantities are 0.

        The curves of a later window serve what is linear in them. Other estimands read `from_baseline()`.
        """
        parts = [
            curves.hazard.new_zeros(len(curves.hazard), len(times))
            if built_in_only and isinstance(one, Custom)
            else one.values(curves if from_baseline is None or _is_linear(one) else from_baseline(), times)
            for one, times in self._means
        ]
        return torch.cat(parts, 1)


def _is_linear(estimand: SubjectMean) -> bool:
    """The built-in means are. A subclass of the user's may have other values."""
    return type(estimand) in (Risk, Survival, RMST, TimeLost)


def _at_times(estimand: Estimand, times: np.ndarray) -> Estimand:
    if isinstance(estimand, Quantile) or estimand.times is not None:
        return estimand
    settled = copy.copy(estimand)
    settled.times, settled.points = times.tolist(), None
    return settled
