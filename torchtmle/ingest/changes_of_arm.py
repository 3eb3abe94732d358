"""Changes of arm after baseline: a column of the times at which treatment starts, and the table of all changes.

At one time, a recorded start comes before an event. A start is a change to any arm but the reference. A return to the
reference arm, or a deviation that names no arm, is often recorded because of the event, and so does not count.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import find_column, refuse_rows
from torchtmle.data.labels import Label, factorize, find_label, matching_codes
from torchtmle.data.notes import Doubt, Note
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.design import KNOWN_ARMS
from torchtmle.ingest.roles import Request, Switches, calendar_of


def with_treatment_start(frame: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    """Put the baseline arm in the treatment column, and make each later start a change of arm and a deviation."""
    if request.treatment_start is None:
        return frame, request
    if request.deviation is not None:
        raise ConfigError("Give treatment_start or deviation, not both: a start after time 0 is a change of arm.")
    column = frame[find_column(frame, request.treatment_start, "treatment_start")]
    time, frame = calendar_of(frame, request).times(column), frame.copy(deep=False)
    if pd.api.types.is_bool_dtype(column) or (np.isin(time, (0, 1)).all() and KNOWN_ARMS.get() is None):
        remedy = "Give the time at which each subject started, and leave it empty for those who never did."
        refuse_rows(column, np.ones(len(column), dtype=bool), "is an indicator, not a time,", remedy)
    place = find_label(request.treatment, list(frame.columns))
    treatment, later = request.treatment if place is None else frame.columns[place], (time > 0) & np.isfinite(time)
    frame[treatment], frame[column.name] = (time <= 0) * 1, np.where(later, time, np.nan)
    switches = Switches(frame.index[later].to_numpy(), time[later], pd.Series(np.ones(later.sum(), dtype=int)))
    return frame, replace(request, treatment=treatment, deviation=column.name, switches=switches)


def arms_over_time(baseline: pd.Series, request: Request) -> list[Label] | None:
    """List every arm that anybody ever has, if fewer than two arms have two subjects at baseline; else None."""
    if request.treatment_start is not None:
        return [0, 1]
    if (switches := request.switches) is None or (np.bincount(factorize(baseline.dropna())[0]) >= 2).sum() >= 2:
        return None
    both = pd.concat([baseline, switches.arm]).dropna()
    return factorize(both[~pd.Index(matching_codes(both, spelling=True)[0]).duplicated()])[1]


def with_switches(cohort: Cohort, rows: pd.Index, request: Request) -> Cohort:
    """Add to the history the changes of arm during follow-up. `rows` are the subjects' labels in the table."""
    if (switches := request.switches) is None or not len(switches.time):
        return cohort
    subject, history, first = rows.get_indexer(switches.row), cohort.history, np.full(len(cohort), np.inf)
    time = snapped(without_rounding(switches.time), cohort.entry, cohort.time)
    np.minimum.at(first, subject[subject >= 0], time[subject >= 0])
    reference, given = matching_codes(pd.Series([cohort.reference]), switches.arm, spelling=True)
    at_exit = (subject >= 0) & (time == cohort.time[subject]) & (given != reference[0]) & (time > 0)
    # Once a start comes before an event at its time, those who start and are censored then were at risk of that event.
    at_exit &= (cohort.status[subject[at_exit]] > 0).any() and not exit_means_never(cohort, request, first)
    kept = ((subject >= 0) & (time < cohort.time[subject])) | at_exit
    own, given = matching_codes(pd.Series(cohort.arms), switches.arm[kept], spelling=True)
    later = switches.arm[kept][~np.isin(given, own) & ~pd.Index(given).duplicated()]
    codes = matching_codes(pd.Series([*cohort.arms, *later], dtype=object), switches.arm[kept], spelling=True)
    place = {code: index for index, code in reversed(list(enumerate(codes[0])))}
    table = pd.DataFrame(
        {"subject": subject[kept], "time": time[kept], "arm": np.array([place[x] for x in codes[1]], int)}
    )
    table = table.sort_values(["subject", "time"], ignore_index=True)
    later_arms = [factorize(pd.Series([label]))[1][0] for label in later]
    return replace(cohort, history=replace(history, switches=table, later_arms=later_arms))


def exit_means_never(cohort: Cohort, request: Request, start: np.ndarray) -> bool:
    """Say whether a column of starts writes never as the exit: it has no other never, and censored subjects have it."""
    has_never = ((start > cohort.time) & (cohort.arm == 0)).any()
    return (
        request.treatment_start is not None and not has_never and bool((start == cohort.time)[cohort.status == 0].any())
    )


def started_at_event(cohort: Cohort) -> np.ndarray:
    """Say whether each subject has a start at the very time of an event that ends follow-up."""
    switches, started = cohort.history.switches, np.zeros(len(cohort), dtype=bool)
    started[switches["subject"][switches["time"] == cohort.history.full_time[switches["subject"]]]] = True
    return started & (cohort.history.full_status > 0)


def starts_later(cohort: Cohort, request: Request) -> bool:
    """Say whether these are data on when treatment starts, and not on arms that are given at baseline."""
    on_reference = cohort.arm == cohort.arms.index(cohort.reference)
    starting = cohort.history.switches["subject"].unique()
    return request.treatment_start is not None or bool(on_reference[starting].sum() > 2 * np.sum(~on_reference))


def about_starts(cohort: Cohort, request: Request) -> tuple[list[Note], list[Doubt]]:
    """Count the starts that come with an event, and doubt a column in which 0 or the exit may stand for never."""
    column, notes, doubts = cohort.column_of.get("deviation", cohort.column_of["treatment"]), [], []
    waited, tied = cohort.arm == cohort.arms.index(cohort.reference), started_at_event(cohort).sum()
    waited[cohort.history.switches["subject"]] = False
    if tied:
        who = f"{tied:,} subjects" if tied > 1 else "1 subject"
        notes.append(Note(f"{who} started treatment at the very time of their event, and so had it when treated."))
    if tied >= 5 and not (waited & (cohort.status > 0)).any():
        evidence = (
            f"Nobody has an event before starting treatment, and {tied:,} subjects have one at the time of the start."
        )
        doubts.append(Doubt(column, evidence, "If those were never treated, leave their start empty."))
    if request.treatment_start is not None and np.mean(cohort.arm) > 0.1 and waited.mean() < 0.02:
        who = f"all but {waited.sum():,} subjects start" if waited.any() else "everybody starts"
        evidence = f"By {column!r} {who} treatment, {cohort.arm.sum():,} at time 0 or before it."
        remedy = "If 0 means never, or a negative code does, leave those cells empty."
        if not waited.any() and KNOWN_ARMS.get() is None:
            raise DataError(f"{evidence} {remedy}")
        doubts.append(Doubt(column, evidence, remedy))
    return notes, doubts
