"""The processes that the first stage learns: for each, what it is, who is at risk of it, and by which learners."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from torchtmle.errors import ConfigError
from torchtmle.learners import KnownHazard, ProportionalHazard
from torchtmle.nuisances.library import Libraries, Library
from torchtmle.survival.risk_sets import RiskSet, RiskSets


class Kind(Enum):
    EVENT = auto()
    DROP_OUT = auto()
    DEVIATION = auto()
    TREATMENT = auto()
    ENTRY = auto()
    # Of strategies: an event whatever the arm does within the window; a change of arm; and one before a deadline.
    FREE_EVENT = auto()
    CHANGE = auto()
    STRETCH = auto()


@dataclass(frozen=True, eq=False)
class Process:
    """`name` is for the reader of tables and notes.

    Attributes
    ----------
    cause
        Of an event: its position among the causes. Of a change: the new arm's among the arms.
    visits
        Of a chance to stop at visits: which of the timeline's visits are its rows. None for a hazard in time.
    """

    kind: Kind
    name: str
    risk_set: RiskSet
    library: Library
    cause: int = 0
    visits: np.ndarray | None = None


def hazard_processes(risk_sets: RiskSets, libraries: Libraries) -> list[Process]:
    """The ways in which follow-up ends: each cause, drop-out, and any deviation."""
    cohort = risk_sets.cohort
    processes = [
        Process(Kind.EVENT, f"event {cohort.causes[cause]}", risk_set, library, cause)
        for cause, (risk_set, library) in enumerate(zip(risk_sets.events(), libraries.events, strict=True))
    ]
    processes += _ways_to_stop(Kind.DROP_OUT, "censoring", risk_sets, libraries.censoring)
    if libraries.deviation is not None and not cohort.is_as_treated:
        processes += _ways_to_stop(Kind.DEVIATION, "deviation", risk_sets, libraries.deviation)
    return processes


def every_process(risk_sets: RiskSets, libraries: Libraries) -> list[Process]:
    """In the order of the tables, and checked against their learners."""
    processes = hazard_processes(risk_sets, libraries)
    for process in processes:
        _refuse_whole_rows(process)
    processes.append(Process(Kind.TREATMENT, "treatment", risk_sets.subjects(), libraries.propensity))
    if libraries.entry is not None:
        processes.append(Process(Kind.ENTRY, "entry", risk_sets.entry(), libraries.entry))
    return processes


def _ways_to_stop(kind: Kind, name: str, risk_sets: RiskSets, library: Library) -> list[Process]:
    """A chance at each visit, a hazard between visits, or both: whichever occurs in the data."""
    cohort, timeline = risk_sets.cohort, risk_sets.timeline
    stops = cohort.deviated if kind is Kind.DEVIATION else cohort.dropped_out
    at_visit = stops & timeline.stops_at_visit(cohort)
    is_between = bool((stops & ~at_visit & (cohort.time < risk_sets.grid.horizon)).any())
    processes = []
    if at_visit.any():
        is_scheduled = np.isin(timeline.visits.start, [0, *risk_sets.visit_times]).all()
        if (is_between or not is_scheduled) and any(isinstance(one, KnownHazard) for one in library.values()):
            raise ConfigError(
                f"KnownHazard cannot describe {name} here: it happens at visits, and also between them or at times "
                "that differ between subjects. Use a learner that is fitted."
            )
        subject, time = timeline.visits.subject, timeline.visits.start
        # A deviation comes before a drop-out at the same visit.
        has_deviated = (time == cohort.time[subject]) & cohort.deviated[subject] & ~stops[subject]
        for occasion, visits in risk_sets.by_occasion(np.flatnonzero((time > cohort.origin) & ~has_deviated)).items():
            if (stops[subject] & (time == cohort.time[subject]))[visits].any():
                risk_set = with_levels(risk_sets.at_visits(stops, visits))
                processes.append(Process(kind, f"{name} at {occasion}", risk_set, library, visits=visits))
    if is_between or not at_visit.any():
        processes.append(Process(kind, name, risk_sets.between_visits(stops), library))
    return processes


def with_levels(risk_set: RiskSet) -> RiskSet:
    """With a level for each time of a visit, which learners take as an offset.

    A visit's own rate of stopping would be noisy, and would mix its level with the histories of those who came. So the
    level is its stops over those that a proportional model expects, shrunk towards 1 as far as chance explains them.
    """
    sample = risk_set.sample
    if not sample.had_event.any():
        return risk_set
    relative = ProportionalHazard(ridge=2.0).fit(sample).relative(sample.features)
    observed, expected = sample.cell_events, sample.sum_at_risk(sample.weights * relative)
    expected = expected * observed.sum() / expected.sum()
    spread = (((observed - expected).square() - observed).sum() / expected.square().sum()).clamp_min(0)
    return replace(risk_set, sample=replace(sample, mass=(1 + spread * observed) / (1 + spread * expected)))


def _refuse_whole_rows(process: Process) -> None:
    for learner in process.library.values():
        if process.risk_set.sample.follow_up.starts_late and not learner.takes_spans:
            raise ConfigError(
                f"With delayed entry or visits a row is not at risk from time 0, and {type(learner).__name__} does "
                "not say that it allows for that. If it reads follow-up only through exposure(), events() and loss(), "
                "set takes_spans = True on its class."
            )
