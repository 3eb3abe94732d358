"""The question that draws a result's curves over the whole of follow-up."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.round_times import curve_times
from torchtmle.estimands.estimands import Estimand, Risk, Survival
from torchtmle.estimands.interventions import Intervention
from torchtmle.estimands.populations import Overlap
from torchtmle.estimands.question import Question


def follow_up_end(question: Question) -> float:
    """The last time at which every arm that an intervention gives is still followed."""
    return float(question.followed_until[: len(question.interventions)].min())


def curve_estimands(question: Question, end: float) -> list[Estimand]:
    """The risks of the causes that were asked about, and survival if it was or no cause was, up to about `end`."""
    cohort, targets = question.cohort, question.targets
    times = curve_times(cohort.origin, end)
    if times[-1] < (last_asked := targets["read_at"].max()) <= end:
        times = np.append(times, last_asked)
    causes = [cohort.causes[status - 1] for status in np.unique(targets["status"]) if status]
    estimands: list[Estimand] = [Risk(times, causes=causes)] if causes else []
    return [*estimands, Survival(times)] if not causes or (targets["estimand"] == "survival").any() else estimands


def asked_again(question: Question, estimands: list[Estimand]) -> Question:
    """The same interventions and population, without subgroups, for other estimands."""
    interventions = [_Settled(*pair) for pair in zip(question.interventions, question.assignment, strict=True)]
    among: Any = None if question.among is None else question.cohort.arms[question.among]
    reference = question.interventions[question.reference]
    return Question(
        question.cohort, estimands, interventions, reference, None, Overlap() if question.in_overlap else among
    )


class _Settled(Intervention):
    """An intervention whose `chances` [arm, subject] have been worked out already."""

    def __init__(self, name: str, chances: np.ndarray) -> None:
        self.name, self.chances = name, chances

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        return self.name, self.chances

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"name": self.name}
