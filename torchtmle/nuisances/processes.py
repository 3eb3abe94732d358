"""The counting processes that the first stage learns: what each one is, who is at risk of it, and by which learners.

The likelihood of the observed data is a product with one factor for each process: the events of each cause, censoring,
treatment at baseline and after it, and entry. So each factor can be fitted by itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import History, Rows
from torchtmle.errors import ConfigError
from torchtmle.learners import LogisticPropensity, MeanPropensity, ProportionalHazard
from torchtmle.learners.base import traits_of
from torchtmle.nuisances.library import Libraries, Library
from torchtmle.regimes.emulation import Clone, Regime
from torchtmle.regimes.strategies import FREE
from torchtmle.survival.risk_sets import RiskSet, RiskSets

# Among strategies, an arm that fewer subjects have at baseline gets its share as its propensity.
_LEAST_IN_ARM = 10


class Kind(Enum):
    # The cause-specific hazard while the subject keeps the current arm.
    EVENT = auto()
    # The cause-specific hazard whatever the arm does within the window, for a strategy that leaves the choice free.
    FREE_EVENT = auto()
    CENSORING = auto()
    # The arm at baseline; and with left truncation or a landmark, adherence to a strategy up to the entry.
    TREATMENT = auto()
    # Leaving the baseline arm, where follow-up ends at that.
    DEVIATION = auto()
    # A change to one arm, where follow-up goes on after it.
    CHANGE = auto()
    ENTRY = auto()


@dataclass(frozen=True, eq=False)
class Process:
    """One factor of the likelihood, with the rows and the learners to fit it. `name` appears in tables and notes.

    Attributes
    ----------
    mark
        For an event, the position of its cause. For a change of arm, the position of the new arm.
    at_visits
        Whether the process jumps only at visits, so that it has a probability at each and no hazard between them.
    regime
        The one strategy that the process concerns, if it does not concern them all.
    baseline
        For a propensity score: the cohort whose `arm` is the label to predict, the baseline arm or adherence at entry.
    """

    kind: Kind
    name: str
    risk_set: RiskSet
    library: Library
    mark: int = 0
    at_visits: bool = False
    regime: Clone | None = None
    baseline: Cohort | None = None

    @property
    def is_event(self) -> bool:
        return self.kind in (Kind.EVENT, Kind.FREE_EVENT)


def is_known(library: Library) -> bool:
    """Say whether a library holds a function that the user gives as the truth."""
    return any(traits_of(learner).is_known for learner in library.values())


def hazard_processes(risk_sets: RiskSets, libraries: Libraries) -> list[Process]:
    """Return the processes that end follow-up: the events of each cause, censoring, and any deviation."""
    cohort = risk_sets.cohort
    processes = _events(Kind.EVENT, "", risk_sets, risk_sets.events(), libraries)
    processes += _censoring(Kind.CENSORING, "censoring", cohort.dropped_out, risk_sets, libraries.censoring)
    if libraries.deviation is not None and not cohort.is_as_treated:
        processes += _censoring(Kind.DEVIATION, "deviation", cohort.deviated, risk_sets, libraries.deviation)
    return processes


def every_process(risk_sets: RiskSets, libraries: Libraries, regimes: list[Regime]) -> tuple[list[Process], list[str]]:
    """Return the processes that the `regimes` need, in the order of the result's tables, and any notes on them."""
    cohort, processes, notes = risk_sets.cohort, hazard_processes(risk_sets, libraries), list[str]()
    clones = [regime for regime in regimes if isinstance(regime, Clone)]
    if cohort.is_as_treated and any((x.adherence.assigned.arm != FREE).any() or x.adherence.forced for x in clones):
        if on_one_arm := risk_sets.events_on_one_arm():
            whole_windows, others = [one.risk_set for one in processes[: len(on_one_arm)]], processes[len(on_one_arm) :]
            processes = _events(Kind.EVENT, "", risk_sets, on_one_arm, libraries)
            if any((one.adherence.assigned.arm == FREE).any() for one in clones):
                processes += _events(Kind.FREE_EVENT, " under a free choice", risk_sets, whole_windows, libraries)
            processes += others
        processes += _changes_of_arm(risk_sets, libraries.deviation or {})
    for process in processes:
        _refuse_learners_without_spans(process)
    processes += _treatment("treatment", cohort.arm, risk_sets, libraries.propensity, None, notes)
    for clone in clones:
        if ((clone.adherence.left_at > 0) & (clone.cohort.arm == 1)).any():
            name, library = f"following {clone.adherence.name} at entry", {"LogisticPropensity": LogisticPropensity()}
            processes += _treatment(name, clone.cohort.arm, risk_sets, library, clone, notes)
    if libraries.entry is not None:
        processes.append(Process(Kind.ENTRY, "entry", risk_sets.entry(), libraries.entry))
    return processes, notes


def _events(
    kind: Kind, suffix: str, risk_sets: RiskSets, by_cause: list[RiskSet], libraries: Libraries
) -> list[Process]:
    return [
        Process(kind, f"event {risk_sets.cohort.causes[cause]}{suffix}", risk_set, library, cause)
        for cause, (risk_set, library) in enumerate(zip(by_cause, libraries.events, strict=True))
    ]


def _treatment(
    name: str, arm: np.ndarray, risk_sets: RiskSets, library: Library, regime: Clone | None, notes: list[str]
) -> list[Process]:
    """Return the process that classifies each subject's `arm`, or none if everybody has the same one."""
    cohort, (present, codes, sizes) = risk_sets.cohort, np.unique(arm, return_inverse=True, return_counts=True)
    if len(present) == 1:
        return []
    if cohort.is_as_treated or regime:
        if sizes.min() < _LEAST_IN_ARM and not is_known(library):
            notes.append(f"{name}: only {sizes.min()} subjects have one arm at first, so its share is its propensity.")
            library = {"MeanPropensity": MeanPropensity()}
        arms, history = [cohort.arms[one] for one in present], History.at_baseline(cohort.time, cohort.status)
        cohort = replace(cohort, arm=codes, arms=arms, history=history, is_as_treated=False)
    risk_set = replace(risk_sets, cohort=cohort).subjects()
    return [Process(Kind.TREATMENT, name, risk_set, library, regime=regime, baseline=cohort)]


def _censoring(kind: Kind, name: str, censored: np.ndarray, risk_sets: RiskSets, library: Library) -> list[Process]:
    """Return the processes by which the `censored` [subject] leave: at visits, between them, or both."""
    cohort, visits = risk_sets.cohort, risk_sets.timeline.visits
    at_visit = censored & risk_sets.timeline.censored_at_visit(cohort)
    any_between = bool((censored & ~at_visit & (cohort.time < risk_sets.grid.horizon)).any())
    processes = []
    if at_visit.any():
        if is_known(library) and (any_between or not np.isin(visits.start, [0, *risk_sets.visit_times]).all()):
            raise ConfigError(
                f"KnownHazard cannot describe {name} here: it happens at visits, and also between them or at times "
                "that differ between subjects. Use a learner that is fitted."
            )
        is_exit = visits.start == cohort.time[visits.subject]
        # A deviation comes before a drop-out at the same visit.
        has_deviated = is_exit & (cohort.deviated & ~censored)[visits.subject]
        happens = is_exit & censored[visits.subject]
        for occasion, chosen in risk_sets.by_occasion((visits.start > cohort.origin) & ~has_deviated).items():
            if happens[chosen].any():
                whole_name = f"{name} at {occasion}"
                trials = risk_sets.bernoulli_trials(whole_name, visits, chosen, happens[chosen])
                risk_set = _with_levels(trials)
                processes.append(Process(kind, whole_name, risk_set, library, at_visits=True))
    if any_between or not at_visit.any():
        processes.append(Process(kind, name, risk_sets.between_visits(name, censored), library))
    return processes


def _changes_of_arm(risk_sets: RiskSets, library: Library) -> list[Process]:
    """Return, for each arm that anybody changes to, the processes of that change: at visits, between them, or both."""
    cohort, visits, processes = risk_sets.cohort, risk_sets.timeline.visits, []
    switches = cohort.history.switches
    switches = switches[switches["time"].between(cohort.entry[switches["subject"]], risk_sets.grid.horizon, "neither")]
    changes = Rows.of(switches)
    before, after = (cohort.arm_at(visits.subject, visits.start, before) for before in (True, False))
    for arm in np.unique(switches["arm"]).tolist():
        name = f"change to {cohort.arms[arm]}"
        # The arms are tried in their order, so a subject who took an earlier one is not at risk of this one.
        at_risk = (visits.start > cohort.origin) & (before != arm) & ((after == before) | (after >= arm))
        for occasion, chosen in risk_sets.by_occasion(at_risk & (visits.start < cohort.time[visits.subject])).items():
            if visits[chosen[after[chosen] == arm]].among(changes).any():
                whole_name, happens = f"{name} at {occasion}", after[chosen] == arm
                risk_set = _with_levels(risk_sets.bernoulli_trials(whole_name, visits, chosen, happens))
                processes.append(Process(Kind.CHANGE, whole_name, risk_set, library, arm, at_visits=True))
        if not changes.among(visits)[switches["arm"] == arm].all():
            processes.append(Process(Kind.CHANGE, name, risk_sets.changes_between_visits(name, arm), library, arm))
    return processes


def _with_levels(risk_set: RiskSet) -> RiskSet:
    """Give each time of a visit a baseline level of its own, which learners take as an offset.

    A visit's crude rate would be noisy, and would mix its level with the histories of those who came. So the level is
    the observed count over the count that a proportional model expects, shrunk towards 1 by empirical Bayes.
    """
    sample = risk_set.sample
    if not sample.had_event.any():
        return risk_set
    relative = ProportionalHazard(ridge=2.0).fit(sample).relative(sample.features)
    observed, expected = sample.cell_events, sample.sum_at_risk(sample.weights * relative)
    expected = expected * observed.sum() / expected.sum()
    spread = (((observed - expected).square() - observed).sum() / expected.square().sum()).clamp_min(0)
    return replace(risk_set, sample=replace(sample, mass=(1 + spread * observed) / (1 + spread * expected)))


def _refuse_learners_without_spans(process: Process) -> None:
    for learner in process.library.values():
        if process.risk_set.sample.follow_up.starts_late and not learner.takes_spans:
            raise ConfigError(
                "With left truncation (delayed entry) or visits a row is not at risk from time 0, and "
                f"{type(learner).__name__} does not say that it allows for that. If it reads follow-up only through "
                "exposure(), events() and loss(), set takes_spans = True on its class."
            )
