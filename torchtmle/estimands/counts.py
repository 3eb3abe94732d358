"""Estimands of recurrent causes (docs/method.md, "Recurrent events"), and which causes each estimand speaks of."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError
from torchtmle.estimands.means import ByCause, Custom, Estimand, Risk, Survival, TimeLost
from torchtmle.estimands.summaries import AverageHazard, Population, Quantile


class MeanCount(Risk):
    """The mean number of events of each recurrent cause, up to and including each time. The dead have no more.

    The arguments are those of `Risk`.
    """

    name, interval = "mean_count", "log"

    def limit(self, time: float) -> float:
        return np.nan


class AreaUnderCount(TimeLost):
    """The area under the mean count up to each time, which weighs early events more. Arguments are as in `Risk`."""

    name, interval = "area_under_count", "log"

    def limit(self, time: float) -> float:
        return np.nan


class WhileAliveRate(AverageHazard):
    """The events of each recurrent cause for one unit of time alive: its mean count over the restricted mean survival.

    A treatment cannot lower it merely by shortening lives. The arguments are those of `Risk`.
    """

    name = "while_alive_rate"


COUNTS = MeanCount, AreaUnderCount, WhileAliveRate


def with_own_causes(estimand: Estimand, cohort: Cohort) -> Estimand:
    """A count speaks of the recurrent causes, and every other built-in estimand of the terminal ones."""
    kind, counts = type(estimand).__name__, isinstance(estimand, COUNTS)
    if counts and not cohort.recurrent:
        raise ConfigError(
            f"{kind} counts events that recur, and these data have none. Give recurrences= to SurvivalData, or "
            "recurrent= to from_intervals."
        )
    if not cohort.recurrent or isinstance(estimand, Custom | Population):
        return estimand
    own = cohort.causes[len(cohort.terminal) :] if counts else cohort.terminal
    if not own:
        raise ConfigError(f"{kind} speaks of events that end follow-up, and all of these recur. Ask for MeanCount.")
    if not isinstance(estimand, ByCause | Quantile):
        return estimand
    for cause in estimand.causes or []:
        if cohort.causes[label_index(cause, cohort.causes, "cause")] not in own:
            other = "ends follow-up. Ask for its Risk" if counts else "recurs. Ask for its MeanCount"
            raise ConfigError(f"{kind} has no meaning for the cause {cause!r}, which {other}.")
    settled = copy.copy(estimand)
    if isinstance(settled, ByCause):
        settled.causes = settled.causes or own
    return settled


def survival_beside(estimands: list[Any], times: list[np.ndarray], cohort: Cohort) -> list[Survival]:
    """At those `times` of the counts for which it was not asked. Fewer events can mean earlier deaths."""

    def of(kind: Any) -> np.ndarray:
        return np.concatenate([[], *(own for one, own in zip(estimands, times, strict=True) if isinstance(one, kind))])

    missing = np.setdiff1d(of(COUNTS), of(Survival))
    return [Survival(missing)] if len(missing) and cohort.terminal else []
