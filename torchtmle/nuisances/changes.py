"""The process of treatment over time: who is at risk of which change of arm, at visits and between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchtmle.learners import KnownHazard, ProportionalHazard
from torchtmle.nuisances.library import Library
from torchtmle.nuisances.processes import Kind, Process, with_levels
from torchtmle.regimes.adherence import Adherence
from torchtmle.survival.follow_up import GOES_ON, FollowUp
from torchtmle.survival.risk_sets import RiskSet, RiskSets
from torchtmle.survival.timeline import Rows


def change_processes(risk_sets: RiskSets, library: Library) -> list[Process]:
    """For each arm that anybody changes to: a chance at each visit, a hazard between visits, or both."""
    cohort, visits, processes = risk_sets.cohort, risk_sets.timeline.visits, []
    switches = cohort.history.switches.query("time < @risk_sets.grid.horizon")
    switches = switches[switches["time"] > cohort.entry[switches["subject"]]]
    moments = Rows(switches["subject"].to_numpy(), switches["time"].to_numpy())
    before, after = (cohort.arm_at(visits.subject, visits.start, before) for before in (True, False))
    for arm in np.unique(switches["arm"]).tolist():
        name, at_visit = f"change to {cohort.arms[arm]}", moments.among(visits)[switches["arm"] == arm]
        # The arms are tried in their order, so one who took an earlier one is not at risk of this.
        could = (visits.start > cohort.origin) & (before != arm) & ((after == before) | (after >= arm))
        could &= visits.start < cohort.time[visits.subject]
        for occasion, chosen in risk_sets.by_occasion(np.flatnonzero(could)).items():
            if visits[chosen[after[chosen] == arm]].among(moments).any():
                risk_set = with_levels(risk_sets.at_moments(visits, chosen, after[chosen] == arm, before=True))
                processes.append(Process(Kind.CHANGE, f"{name} at {occasion}", risk_set, library, arm, chosen))
        if not at_visit.all():
            processes.append(Process(Kind.CHANGE, name, _between_visits(risk_sets, arm), library, arm))
    return processes


def _between_visits(risk_sets: RiskSets, arm: int) -> RiskSet:
    cohort, rows = risk_sets.cohort, risk_sets.pieces
    chosen = np.flatnonzero(cohort.arm_at(rows.subject, rows.start) != arm)
    ends = Rows(rows.subject, np.minimum(risk_sets.open_until(rows), cohort.time[rows.subject]))[chosen]
    changes = (cohort.arm_at(ends.subject, ends.start) == arm) & ~ends.among(risk_sets.timeline.visits)
    # An event comes first at one time, and takes its subject out of the risk set.
    has_event = (ends.start == cohort.time[ends.subject]) & (cohort.status[ends.subject] > 0)
    start = np.minimum(np.maximum(rows.start[chosen], cohort.entry[ends.subject]), ends.start)
    status = np.select([has_event, changes & (start < ends.start)], [1, 0], GOES_ON)
    follow_up = FollowUp.between(risk_sets.grid, start, ends.start, status, risk_sets.device)
    return risk_sets.of_rows(rows, follow_up, risk_sets.layout, chosen).for_status(0)


def stretch_process(risk_sets: RiskSets, adherence: Adherence, library: Library) -> tuple[Process, np.ndarray]:
    """The chance of changing in the last stretch, given the history before it; and [row] the case of each row."""
    cases = adherence.stretched
    order = np.lexsort([adherence.stretch_from, cases.subject])
    moments = Rows(cases.subject, adherence.stretch_from)[order]
    rows = risk_sets.timeline.visits.union(moments)
    chosen, changed = rows.latest(moments.subject, moments.start), np.isfinite(cases.changed_at[order])
    risk_set = replace(risk_sets, visit_times=np.array([risk_sets.grid.horizon])).at_moments(
        rows, chosen, changed, is_observed=risk_sets.cohort.entry[moments.subject] <= moments.start
    )
    if any(isinstance(one, KnownHazard) for one in library.values()):
        # It is conditional on living through the stretch, which no known hazard of treatment is.
        library = {"ProportionalHazard": ProportionalHazard(ridge=2.0)}
    return Process(Kind.STRETCH, f"change in the last stretch of {adherence.name}", risk_set, library), order


def events_on_one_arm(risk_sets: RiskSets) -> list[RiskSet] | None:
    """As `RiskSets.events`, with each row cut where its arm changes. None if no arm changes within a window."""
    cohort, rows = risk_sets.cohort, risk_sets.timeline.windows
    spells = cohort.spells
    change = Rows(spells["subject"].to_numpy(), spells["time"].to_numpy())
    change, end = change.until()[change.latest(rows.subject, rows.start)], risk_sets.timeline.end_of_window(rows.start)
    return risk_sets.events(np.minimum(change, end)) if (change < end.clip(max=risk_sets.grid.horizon)).any() else None
