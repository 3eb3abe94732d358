"""What a result says of the history that it used, and of the cost where windows are coarser than the visits."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.survival.study_design import counts_from_entry, recurrence_rows
from torchtmle.survival.timeline import Timeline


def describe_history(whole: Cohort, timeline: Timeline) -> dict[str, Any]:
    """Describe the visits, windows and deviations for a result's config. The keys are part of the stored format."""
    cohort = whole.as_given
    return {
        "covariates": list(cohort.history.values.columns),
        "visits": len(timeline.visits) - len(whole),
        "landmarks": timeline.starts.tolist(),
        "deviations": int(cohort.deviated.sum()),
        "visits_within_windows": int(np.sum(~np.isin(timeline.visits.start, timeline.starts))),
        **({"recurrences_within_windows": _recurrences_within(cohort, timeline)} if cohort.recurrent else {}),
    }


def _recurrences_within(cohort: Cohort, timeline: Timeline) -> int:
    """Count the recurrences that the event models do not see at once, because no window starts at them."""
    time = cohort.recurrences["time"]
    return int(np.sum(~time.isin(timeline.starts)))


def window_notes(cohort: Cohort, timeline: Timeline, horizon: float) -> list[str]:
    """Warn that double robustness is lost, if visits or recurrences fall within windows."""
    visits = timeline.visits
    inside = visits[~np.isin(visits.start, timeline.starts) & ~visits.among(recurrence_rows(cohort))]
    if not len(inside):
        return _about_counts(cohort, timeline, horizon)
    until = np.minimum(np.minimum(inside.until(), timeline.end_of_window(inside.start)), cohort.time[inside.subject])
    outdated = np.sum(until.clip(max=horizon) - inside.start) / np.sum(cohort.time.clip(max=horizon) - cohort.origin)
    return [
        f"{len(inside):,} visits fall within the {len(timeline.starts)} windows, so for {outdated:.0%} of follow-up "
        "the event models see outdated values, and they miss a change just before censoring. The estimate then "
        "leans on the weights: it is not doubly robust, and is right only if the models of treatment, drop-out and "
        "deviation are. A window at every time of a visit, by windows=, mends that."
    ]


def _about_counts(cohort: Cohort, timeline: Timeline, horizon: float) -> list[str]:
    time, censored = cohort.recurrences["time"], (cohort.status == 0) & (cohort.time < horizon)
    if not (censored.any() and (~time.isin(timeline.starts) & (time < horizon)).any()):
        return []
    seen = f"at the start of each of {len(timeline.starts)} windows" if len(timeline.starts) > 1 else "not at all"
    seen = "not at all, since those before a late entry are unknown" if counts_from_entry(cohort) else seen
    return [
        f"The model of drop-out is given each recurrence at once, and the event models {seen}. For drop-out that "
        "follows the events within a window, the estimate leans on the former."
    ]
