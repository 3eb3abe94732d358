"""From the user's table to a `Cohort`: find the columns, check them, and encode them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import ROW, Problems, as_numbers, named_columns, numbered, row_keys
from torchtmle.data.encoding import encode
from torchtmle.data.history import History
from torchtmle.data.labels import label_index
from torchtmle.data.notes import Note, Notes
from torchtmle.errors import DataError, check_choice, check_flag
from torchtmle.ingest import design
from torchtmle.ingest.audit.covariates import audit_covariates
from torchtmle.ingest.audit.immortal import immortal_time_doubts
from torchtmle.ingest.audit.records import AuditSample
from torchtmle.ingest.changes_of_arm import arms_over_time, with_switches, with_treatment_start
from torchtmle.ingest.dates import digits_as_days, looks_like_dates
from torchtmle.ingest.descriptions import read_labels
from torchtmle.ingest.entry import ever_at_risk, read_entry, tracking_entry
from torchtmle.ingest.long_table import by_subject_and_visit
from torchtmle.ingest.longitudinal import read_visit_values, with_history
from torchtmle.ingest.nonfatal import one_row_each, with_nonfatal
from torchtmle.ingest.outcomes import Outcome, read_completed, read_outcome, time_unit, unknown_doubts, unknown_statuses
from torchtmle.ingest.recurrences import read_recurrences, with_earlier_events, with_recurrences, without_recurrent
from torchtmle.ingest.roles import Request, Roles, attach_design, calendar_of, design_of, find_roles
from torchtmle.ingest.screening import refuse_missing, select_covariates
from torchtmle.ingest.selection import selection_doubts
from torchtmle.ingest.tables import as_frame, delayed_entry, join_tables, refuse_stacked_endpoints, stacked_imputations


def read_cohort(table: Any, request: Request) -> tuple[Cohort, list[str]]:
    """Check and encode the user's table. Returns the cohort, and those of its notes that deserve a warning."""
    check_choice("missing", request.missing, ["impute", "error"])
    check_flag("drop_incomplete", request.drop_incomplete)
    frame = as_frame(table, "frame")
    if request.join is not None:
        frame = join_tables(frame, request.join, request.id)
    frame, request = one_row_each(frame, request)
    # pandas would copy the attributes with every column that is read.
    attributes, frame.attrs = frame.attrs, {}
    keys, value_labels = row_keys(frame.index), attributes.get("value_labels", {})
    row_labels = frame.index
    were_intervals, frame = frame.index.name == ROW, numbered(frame)
    refuse_stacked_endpoints(frame)
    frame, request = with_treatment_start(frame, replace(request, switches=attributes.get("switches")))
    given, (frame, request) = frame, by_subject_and_visit(frame, request, keys)
    if frame is not given or were_intervals:
        keys = row_keys(pd.RangeIndex(len(frame)))
    problems, at_visits, recurrences = Problems(), None, None
    with problems.fatal():
        recurrences = with_nonfatal(frame, request, read_recurrences(frame, request), value_labels)
        frame, request, recurrences = without_recurrent(frame, request, recurrences)
        frame, recurrences = with_earlier_events(frame, request, recurrences)
    with problems.noted():
        at_visits, frame, request = read_visit_values(frame, request)
    if at_visits is None:
        # The subjects' own problems can still be found, without the names that may be those of visits.
        names = {role: getattr(request, role) for role in ("covariates", "exclude", "categorical", "settled")}
        request = replace(request, **{role: named_columns(frame, x) for role, x in names.items() if x is not None})
    with problems.fatal():
        roles = find_roles(frame, request, attach_design(frame, design_of(request), keys))
    doubts, unknown = list(attributes.get("doubts", [])), None
    if request.drop_incomplete:
        unknown = unknown_statuses(frame, roles.ends, roles.columns["event"], request.censored, value_labels)
        doubts += unknown_doubts(frame, unknown)
    with problems.noted():
        kept, weight, about_rows = design.choose_rows(frame, roles, unknown)
        if unknown is not None and not any(doubt.column in roles.columns["event"] for doubt in doubts):
            doubts += selection_doubts(
                frame, roles, request, design.incomplete_rows(frame, roles, unknown), value_labels
            )
        frame = frame if kept.all() else frame[kept]
    with problems.noted():
        outcome = read_outcome(frame, roles, request, value_labels)
        entries = read_entry(frame, roles, request, outcome.time)
        has_event = outcome.status > 0
        if recurrences is not None and not problems:
            has_event |= np.isin(np.flatnonzero(kept), recurrences.owner)
        at_risk, about_entry = ever_at_risk(outcome.time, entries, has_event, request.landmark)
        if not (at_risk.all() or problems):
            kept[kept], frame, weight = at_risk, frame[at_risk], weight[at_risk] / weight[at_risk].mean()
            outcome = read_outcome(frame, roles, request, value_labels)
    with problems.noted():
        baseline = frame[roles.columns["treatment"][0]]
        over_time = arms_over_time(baseline, request)
        arm, arms, about_arms = design.read_arms(baseline, over_time)
    with problems.noted():
        cluster, fold, stratum = (design.read_groups(frame, roles, role) for role in ("clusters", "folds", "strata"))
        design.refuse_repeated_ids(frame, roles, cluster)
    named = request.covariates is not None
    with problems.noted():
        covariates, left_out, about_types = select_covariates(frame, roles.candidates, roles.categorical, named)
        if named and request.missing == "error":
            refuse_missing(covariates)
    problems.refuse()
    assert at_visits is not None

    origin = float(request.landmark or 0)
    entry = entries[at_risk]
    if (entry > origin).any():
        about_entry.add(
            f"{np.sum(entry > origin)} subjects entered late. Estimates are averaged over the covariates of those "
            "who entered, and need all the models to be right."
        )
    # Where treatment begins later, a covariate must not give away who ever has it.
    audited = (
        arm
        if over_time is None
        else (arm != np.bincount(arm).argmax()) | frame.index.isin(getattr(request.switches, "row", []))
    )
    is_identified = "id" in roles.columns
    subjects = AuditSample(outcome.time, outcome.status, audited * 1, cluster, entry, is_identified)
    trusted = roles.settled + tracking_entry(covariates, entry)
    rejected, about_covariates = audit_covariates(covariates, frame[roles.others], subjects, named, trusted)
    covariates = covariates.drop(columns=list(rejected))
    if request.missing == "error":
        refuse_missing(covariates)
    covariates = covariates.reset_index(drop=True)
    encoding, matrix, about_encoding = encode(covariates)

    doubts += [
        *outcome.doubts,
        *stacked_imputations(frame),
        *([] if "entry" in roles.columns else delayed_entry(frame)),
    ]
    if over_time is None:
        doubts += immortal_time_doubts(_as_times(frame, roles, request), subjects, roles.names["treatment"], arms)
    doubts += about_covariates
    cautions = Notes(map(Note, [*outcome.cautions, *about_arms]))
    cautions += [Note(text, "routine") for text in _left_out_notes(left_out)]
    cautions += map(Note, [*_left_out_notes(rejected), *about_types])
    notes = Notes(Notes.from_content(attributes) + about_rows + about_entry + outcome.notes + cautions + about_encoding)
    if roles.settled:
        notes.add(f"Any doubts about {', '.join(map(repr, roles.settled))} were settled by the analyst.", "routine")
    ids = frame[roles.columns["id"][0]] if is_identified else None
    cohort = Cohort(
        time=outcome.time,
        status=outcome.status,
        event_times=_event_times(outcome, attributes.get("other_event_at"), frame.index),
        completed=read_completed(frame, roles, request, outcome, value_labels),
        entry=entry,
        origin=origin,
        history=History.at_baseline(outcome.time, outcome.status),
        arm=arm,
        weight=weight,
        cluster=cluster,
        fold=fold,
        stratum=stratum,
        kept=kept,
        row_key=keys,
        ids=row_labels[kept] if ids is None else pd.Index(ids),
        covariates=covariates,
        covariates_named=named,
        encoding=encoding,
        matrix=matrix,
        arms=arms,
        causes=outcome.causes,
        reference=arms[0 if request.reference is None else label_index(request.reference, arms, "arm")],
        column_of=roles.names,
        role_of=_role_of(frame, roles, covariates, left_out | rejected),
        labels=read_labels(frame, roles, covariates.columns, [getattr(request.visits, "attrs", {}), attributes]),
        time_unit=time_unit(frame, roles, request.time_unit or attributes.get("time_units", {}).get(roles.ends[0])),
        notes=notes,
        doubts=tuple(doubt for doubt in dict.fromkeys(doubts) if doubt.column not in roles.settled),
        settled=roles.settled,
    )
    cohort = with_recurrences(cohort, recurrences, ids, outcome.composites)
    cohort = with_switches(cohort, frame.index, request)
    return with_history(cohort, at_visits, frame, roles, request), cautions.texts()


def with_earlier_follow_up(cohort: Cohort, table: Any, request: Request) -> Cohort:
    """Keep beside a cohort with a landmark the one from time 0, if everybody was followed from then and it matters.

    Who reaches the landmark, and who still follows a strategy there, both depend on what happened before it. That
    matters if arms change, or if earlier drop-out may follow visits or events.
    """
    history = cohort.as_given.history
    has_changes = "deviation" in cohort.column_of or len(history.switches)
    has_history = history.time.any() or cohort.recurrent
    if not (cohort.origin and (has_changes or has_history)) or cohort.as_given.enters_late:
        return cohort
    try:
        whole = read_cohort(table, replace(request, landmark=None))[0]
    except DataError as error:
        return replace(
            cohort, notes=Notes([*cohort.notes, Note(f"The follow-up before the landmark cannot be used. {error}")])
        )
    history = whole.history
    first_record = np.append(history.time[history.time > 0], history.recurrences["time"]).min(initial=np.inf)
    left_at = history.full_time[history.full_status == 0]
    is_thinned = bool(((first_record <= left_at) & (left_at <= cohort.origin)).any())
    if whole.enters_late or not (has_changes or is_thinned):
        return cohort
    note = f"Each strategy was followed from time 0. Estimates are conditional on no event by time {cohort.origin:g}."
    whole = replace(whole, landmark=cohort.origin, notes=Notes([*whole.notes, Note(note)]))
    wider = cohort.with_early_deviations and replace(cohort.with_early_deviations, is_thinned=is_thinned)
    return replace(cohort, from_time_zero=whole, is_thinned=is_thinned, with_early_deviations=wider)


def _event_times(outcome: Outcome, other_event_at: dict[Any, float] | None, rows: pd.Index) -> np.ndarray | None:
    """The first time of each cause, [subject, cause], or None if only one event of each subject is known.

    Where intervals went on to another kind of event, its time stands for every cause but the one that came first.
    """
    if not other_event_at:
        return outcome.event_times
    is_first = outcome.status[:, None] == np.arange(1, len(outcome.causes) + 1)
    return np.where(
        is_first, outcome.time[:, None], pd.Series(other_event_at).reindex(rows, fill_value=np.inf).to_numpy()[:, None]
    )


def _as_times(frame: pd.DataFrame, roles: Roles, request: Request) -> dict[str, np.ndarray]:
    """The columns without a role that hold numbers or dates. Dates are on the scale of follow-up if that has any."""
    found, calendar = {}, calendar_of(frame, request)
    for name in roles.others:
        column = frame[name]
        if pd.api.types.is_any_real_numeric_dtype(column) or pd.api.types.is_timedelta64_dtype(column):
            found[str(name)] = digits_as_days(as_numbers(column))
        elif looks_like_dates(column):
            any_day = pd.Series(pd.Timestamp("2000"), index=column.index, name="any day")
            with suppress(DataError):
                found[str(name)] = (replace(calendar, start=any_day) if calendar.start is None else calendar).times(
                    column
                )
    return found


def _left_out_notes(left_out: dict[str, str]) -> list[str]:
    """Write a note for each column that was left out, or one for all if many share a reason."""
    notes = []
    for reason in dict.fromkeys(left_out.values()):
        names = [repr(name) for name in left_out if left_out[name] == reason]
        if len(names) > 2:
            notes.append(f"Column {names[0]} {reason} and was left out, as were {', '.join(names[1:])}.")
        else:
            notes += [f"Column {name} {reason} and was left out." for name in names]
    return notes


def _role_of(frame: pd.DataFrame, roles: Roles, covariates: pd.DataFrame, left_out: dict[str, str]) -> dict[str, str]:
    parts: dict[str, list[str]] = {str(name): [] for name in frame.columns}
    for role, names in roles.columns.items():
        for name in dict.fromkeys(names):
            parts[str(name)].append(role)
    for name in covariates.columns:
        parts[name].append("covariate")
    for name, reason in left_out.items():
        parts[name].append(f"left out: {reason}")
    excluded = set(map(str, roles.excluded))
    return {name: ", ".join(found) or ("excluded" if name in excluded else "not used") for name, found in parts.items()}
