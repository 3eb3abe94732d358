"""Estimands of recurrent events (docs/method.md, "Recurrent events"), and the causes that each estimand applies to."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError
from torchtmle.estimands.course import Tiered
from torchtmle.estimands.means import ByCause, Custom, Estimand, Risk, Survival, TimeLost
from torchtmle.estimands.summaries import AverageHazard, Population, Quantile


class MeanCount(Risk):
    """The mean cumulative count of each recurrent cause up to and including each time (Ghosh and Lin's mean function).

    A terminal event such as death ends the count.

    Parameters
    ----------
    times, causes, points
        As in `Risk`.

    References
    ----------
    Ghosh and Lin (2000). Nonparametric analysis of recurrent events and death. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("recurrent")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.MeanCount(2))
    >>> result.summary().query("estimand == 'mean_count'")[["scale", "estimate"]].round(2)
            scale  estimate
    0        mean      3.62
    1        mean      2.88
    2  difference     -0.74
    3       ratio      0.80
    """

    name, interval = "mean_count", "log"

    def limit(self, time: float) -> float:
        return np.nan


class AreaUnderCount(TimeLost):
    """The area under the mean count up to each time, which weighs early events more.

    Parameters
    ----------
    times, causes, points
        As in `Risk`.

    References
    ----------
    Claggett, Tian, Fu, Solomon and Wei (2018). Quantifying the totality of treatment effect with multiple event-time
    observations in the presence of a terminal event from a comparative clinical study. Statistics in Medicine.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("recurrent")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.AreaUnderCount(2))
    >>> result.summary().query("estimand == 'area_under_count'")[["scale", "estimate"]].round(2)
            scale  estimate
    0        mean      3.89
    1        mean      3.06
    2  difference     -0.83
    3       ratio      0.79
    """

    name, interval = "area_under_count", "log"

    def limit(self, time: float) -> float:
        return np.nan


class WhileAliveRate(AverageHazard):
    """The rate of each recurrent cause per unit of time alive: its mean count over the restricted mean survival time.

    A treatment cannot lower it merely by shortening lives.

    Parameters
    ----------
    times, causes, points
        As in `Risk`.

    References
    ----------
    Mao (2023). Nonparametric inference of general while-alive estimands for recurrent events. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> scenario = tt.simulation.get_scenario("recurrent")
    >>> data, cox = scenario.as_data(scenario.sample(300)), tt.learners.ProportionalHazard(ridge=2.0)
    >>> tmle = tt.TMLE(cox, cox, tt.learners.LogisticPropensity())
    >>> result = tmle.fit(data, tt.WhileAliveRate(2))
    >>> result.summary().query("estimand == 'while_alive_rate'")[["scale", "estimate"]].round(2)
            scale  estimate
    4        mean      2.11
    5        mean      1.60
    6  difference     -0.51
    7       ratio      0.76
    """

    name = "while_alive_rate"


COUNTS = MeanCount, AreaUnderCount, WhileAliveRate


def with_valid_causes(estimand: Estimand, cohort: Cohort) -> Estimand:
    """Restrict a count to the recurrent causes, and any other built-in estimand to the terminal ones, or refuse it.

    A non-fatal cause happens at most once, so its count is a `Risk` too.
    """
    if isinstance(estimand, Tiered):
        return estimand.ranked(cohort)
    kind, counts = type(estimand).__name__, isinstance(estimand, COUNTS)
    if counts and not cohort.recurrent:
        raise ConfigError(
            f"{kind} counts events that recur, and these data have none. Give recurrences= to SurvivalData, or "
            "recurrent= to from_intervals."
        )
    if not cohort.recurrent or isinstance(estimand, Custom | Population):
        return estimand
    applicable = cohort.causes[len(cohort.terminal) :] if counts else cohort.terminal
    if type(estimand) is Risk:
        applicable = [*applicable, *cohort.nonfatal]
    if not applicable:
        raise ConfigError(f"{kind} speaks of events that end follow-up, and all of these recur. Ask for MeanCount.")
    if not isinstance(estimand, ByCause | Quantile):
        return estimand
    for cause in estimand.causes or []:
        if cohort.causes[label_index(cause, cohort.causes, "cause")] not in applicable:
            other = "ends follow-up. Ask for its Risk" if counts else "recurs. Ask for its MeanCount"
            if not counts and cohort.causes[label_index(cause, cohort.causes, "cause")] in cohort.nonfatal:
                other = "does not end follow-up. Ask for its Risk, or read the data without nonfatal="
            raise ConfigError(f"{kind} has no meaning for the cause {cause!r}, which {other}.")
    settled = copy.copy(estimand)
    if isinstance(settled, ByCause):
        settled.causes = settled.causes or applicable
    return settled


def survival_beside(estimands: list[Any], times: list[np.ndarray], cohort: Cohort) -> list[Survival]:
    """Add survival at the `times` of counts for which the user left it out, as fewer events can mean earlier deaths."""

    def of(kind: Any) -> np.ndarray:
        return np.concatenate([[], *(at for one, at in zip(estimands, times, strict=True) if isinstance(one, kind))])

    missing = np.setdiff1d(of(COUNTS), of(Survival))
    return [Survival(missing)] if len(missing) and cohort.terminal else []
